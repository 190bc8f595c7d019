"""The bookkeeping of a run: steps going out, and results coming back in any order."""

from typing import Any

import numpy as np
from attrs import evolve

from lago._core.records import Derivative, Evaluation, Proposal
from lago._core.run import Run, Step


def issue(step: Step, run: Run) -> tuple[Step, Run]:
    if step.index is not None:
        run = evolve(run, requested=run.requested | {(step.index, step.wants)})
    return step, evolve(run, pending=(*run.pending, step), n_steps=run.n_steps + 1)


def candidate_step(run: Run, chosen: Proposal, global_: Proposal | None) -> tuple[Step, Run]:
    is_local = chosen is run.local
    step = Step(
        chosen.x,
        "local" if is_local else "global",
        region_number=len(run.starts),
        global_gain=np.nan if global_ is None else global_.gain,
        local_gain=np.nan if run.local is None else run.local.gain,
        radius=np.nan if run.region is None else run.region.radius,
        position=chosen.position if is_local else None,
    )
    return step, evolve(run, local=None) if is_local else run


def record(run: Run, step: Step | None, evaluation: Evaluation) -> Run:
    """The run after a value arrives: for `step`, or unasked."""
    index = len(run.history)
    # A late result for a region that has since moved is plain data.
    is_trial = step is not None and step in run.pending and _is_current_trial(step, run)
    run = evolve(settle(run, step), history=(*run.history, evaluation))
    if is_trial:
        return evolve(run, awaited=index, refined=run.refined | {index})
    return evolve(run, kept=kept_with(run, index))


def amend(run: Run, index: int, cost: float, **derivatives: Any) -> Run:
    """The run with a gradient or a Hessian added to an evaluation."""
    old = run.history[index]
    new = evolve(old, cost=old.cost + cost, **derivatives)
    return evolve(run, history=(*run.history[:index], new, *run.history[index + 1 :]))


def settle(run: Run, step: Step | None) -> Run:
    """The run with `step` answered."""
    return evolve(run, pending=tuple(other for other in run.pending if other is not step))


def withdraw(run: Run, step: Step) -> Run:
    """The run with `step` unanswered, and free to be made again."""
    return evolve(settle(run, step), requested=run.requested - {(step.index, step.wants)})


def without_region(run: Run) -> Run:
    """The run with no region, and its best point up for a new one."""
    kept = run.kept if run.awaited is None else kept_with(run, run.awaited)
    refined = run.refined - {run.best}
    return evolve(run, region=None, local=None, awaited=None, refined=refined, kept=kept)


def kept_with(run: Run, index: int) -> tuple[int, ...]:
    """The kept indices with one more. Of two exact values at one point, the lower one counts."""
    new = run.history[index]
    if new.failed or index in run.kept:
        return run.kept
    twins = np.flatnonzero((run.points == new.x).all(axis=1))
    if len(twins) == 1 or run.task.noise is not None:
        return (*run.kept, index)
    return (*(i for i in run.kept if i not in twins), int(twins[run.values[twins].argmin()]))


def may_request(run: Run, index: int, kind: Derivative) -> bool:
    """A derivative is asked for once, and only if the budget leaves a value to use it on."""
    price = run.task.gradient_cost if kind == "gradient" else 0.0
    fresh = (index, kind) not in run.requested and not run.history[index].failed
    return fresh and price + 1 <= run.budget_left


def is_busy(run: Run) -> bool:
    """Whether the region is waiting for a value or a derivative."""
    return run.awaited is not None or any(_is_current_trial(step, run) for step in run.pending)


def _is_current_trial(step: Step, run: Run) -> bool:
    return step.kind == "local" and step.region_number == len(run.starts) and run.region is not None
