"""The bookkeeping of a run: steps going out, and results coming back in any order."""

import numpy as np
from attrs import evolve

from lago._algorithm import lanes
from lago._core.records import Derivative, Evaluation, Proposal
from lago._core.run import Run
from lago._core.steps import Step


def issue(step: Step, run: Run) -> tuple[Step, Run]:
    if step.index is not None:
        run = evolve(run, requested=run.requested | {(step.index, step.wants)})
    return step, evolve(with_pending(run, step), n_steps=run.n_steps + 1)


def with_pending(run: Run, step: Step) -> Run:
    n_workers = max(run.n_workers, len(run.pending) + 1)
    return evolve(run, pending=(*run.pending, step), n_workers=n_workers)


def candidate_step(run: Run, chosen: Proposal, global_: Proposal | None) -> tuple[Step, Run]:
    is_local = chosen is run.local
    step = Step(
        chosen.x,
        "local" if is_local else "global",
        region_number=run.track.number * is_local,
        global_gain=np.nan if global_ is None else global_.gain,
        local_gain=np.nan if run.local is None else run.local.gain,
        radius=np.nan if run.region is None else run.region.radius,
        position=chosen.position if is_local else None,
    )
    return step, evolve(run, local=None) if is_local else run


def record(run: Run, step: Step | None, evaluation: Evaluation) -> Run:
    """The run after a value arrives: for `step`, or unasked."""
    index, is_local = len(run.history), is_awaited(run, step)
    run = evolve(settle(run, step), history=(*run.history, evaluation))
    if not (step and is_local):
        return evolve(run, kept=kept_with(run, index))

    def arrived(run: Run) -> Run:
        track = evolve(run.track, trials=(*run.track.trials, index))
        if step.is_aside:
            return evolve(run, track=evolve(track, asides=(*track.asides, (step, index))))
        return evolve(run, track=track, awaited=index)

    return lanes.in_turn(evolve(run, refined=run.refined | {index}), step.region_number, arrived)


def is_awaited(run: Run, step: Step | None) -> bool:
    """Whether a region waits for this value. A late one, after it is gone, is plain data."""
    if step is None or step.kind != "local" or step not in run.pending:
        return False
    lane = lanes.numbered(run, step.region_number)
    return lane is not None and lane.region is not None and not lane.region.ended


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
    """The run with no region in its turn, and its best point up for a new one."""
    kept = run.kept if run.awaited is None else kept_with(run, run.awaited)
    is_taken = any(run.best in lane.track.visited for lane in run.others)
    refined = run.refined if is_taken else run.refined - {run.best}
    return evolve(run, region=None, local=None, awaited=None, refined=refined, kept=kept)


def without_regions(run: Run) -> Run:
    return without_region(lanes.keeping(lanes.with_leader(run), []))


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
    own = (s for s in run.pending if s.kind == "local" and s.region_number == run.track.number)
    return run.awaited is not None or (run.region is not None and any(not s.is_aside for s in own))
