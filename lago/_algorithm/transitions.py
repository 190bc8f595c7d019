"""The bookkeeping of a run: steps going out, and results coming back in any order."""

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
    is_trial = is_awaited(run, step)
    run = evolve(settle(run, step), history=(*run.history, evaluation))
    if is_trial:
        return evolve(run, awaited=index, refined=run.refined | {index})
    return evolve(run, kept=kept_with(run, index))


def is_awaited(run: Run, step: Step | None) -> bool:
    """Whether the region waits for this value. A late one, after it has moved, is plain data."""
    return step is not None and step in run.pending and _is_current_trial(step, run)


def revised(run: Run, changes: dict[int, Evaluation]) -> Run:
    """The run with these entries of its history replaced or, as plain data, added, in one pass."""
    n_old = len(run.history)
    history = [changes.get(index, old) for index, old in enumerate(run.history)]
    history += [new for index, new in changes.items() if index >= n_old]
    run = evolve(run, history=history)
    if len(history) == n_old:
        return run
    # As `kept_with`, for each new one in turn.
    kept, twins_at = dict.fromkeys(run.kept), dict[bytes, list[int]]()
    for index, x in enumerate(run.points + 0.0):
        twins = twins_at.setdefault(x.tobytes(), [])
        twins.append(index)
        if index < n_old or history[index].failed:
            continue
        if run.task.noise is None:
            for twin in twins:
                kept.pop(twin, None)
            twins[:] = [min(twins, key=run.values.item)]
        kept[twins[-1]] = None
    return evolve(run, kept=tuple(kept))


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
