"""What spare workers do for a descent: its probes side by side, other lengths of its step, and
points around that step's end, from which the models learn several directions at once.
"""

import numpy as np
from attrs import evolve

from lago._core.precision import lengths_of
from lago._core.records import Array, Evaluation, Proposal, Task
from lago.local import _descent
from lago.local._models.learning import is_wild
from lago.local._models.secant import with_secant
from lago.local._region import ACCEPT, DescentRegion, Settings
from lago.local._steps.gaps import is_filling
from lago.local._steps.planning import planned
from lago.local._steps.room import Room

# The other radii to plan for, as multiples of the step's length.
_LENGTHS = (3.0, 0.4)
# How far around the step's end the points lie, as a share of the step: for slopes, and for values.
_FOR_SLOPES, _FOR_VALUES = 0.05, 0.3
# A step that promises less than this many tolerances is one of the last, and needs no help.
_NEARLY_DONE = 1e3


def are_welcome(region: DescentRegion) -> bool:
    """A check must not be disturbed, unless it only fills a gap."""
    return region.check is None or is_filling(region)


def wants_slopes(region: DescentRegion) -> bool:
    if region.models.is_refused.all():
        return False
    return region.check is None or region.check.probes.wants_slopes


def aside(region: DescentRegion, task: Task, rank: int, serial: int) -> Proposal | None:
    check, plan, models = region.check, region.plan, region.models
    if check and not is_filling(region):
        later = check.probes.steps[len(check.batch) + 1 :]
        return region.frame.place(later[rank], region.centre, 0.0) if rank < len(later) else None
    is_fitted = bool(models.is_fitted.any())
    if (task.has_probes and not is_fitted) or region.is_sliding or region.is_noisy:
        return None
    step = plan.step if plan and plan.is_worthwhile else check.probes.steps[0] if check else None
    if step is None or not (is_fitted or region.gain(step) > _NEARLY_DONE * region.tolerance):
        return None
    # A Jacobian or a Hessian leaves no curvature to learn.
    is_known = models.residuals or region.centre.hessian is not None
    n_around = int(task.continuous.sum()) * (3 if is_fitted else 0 if is_known else 1)
    if rank < len(_LENGTHS):
        step = _resized(region, step, _LENGTHS[rank], task)
    elif rank < len(_LENGTHS) + n_around:
        step = _around(region, step, _FOR_VALUES if is_fitted else _FOR_SLOPES, serial, task)
    else:
        return None
    return region.frame.place(step, region.centre, max(region.gain(step), 0.0))


def _resized(region: DescentRegion, step: Array, factor: float, task: Task) -> Array:
    length = region.length(step)
    if factor > 1 and length < 0.9 * region.radius:
        # The models see no farther, but they often fall short.
        return Room(region, region.radius * region.frame.scale, task).nearest(factor**0.5 * step)
    plan = planned(evolve(region, radius=factor * length), task).plan
    return step if plan is None else plan.step


def _around(region: DescentRegion, step: Array, share: float, serial: int, task: Task) -> Array:
    """The directions take turns, and are conjugate as far as the models know."""
    room = Room(region, region.frame.length(step) * region.frame.scale, task)
    hessian = room.to_step.T @ region.models.lagrangian(region.weights) @ room.to_step
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))
    sizes = np.maximum(np.abs(curvatures) / (np.abs(curvatures).max() or 1.0), 1e-4)
    roots, c = np.sqrt(sizes), len(sizes)
    turn = np.linalg.qr(np.random.default_rng(serial // c).normal(size=(c, c)))[0]
    way = axes / roots @ axes.T @ turn[:, serial % c]
    length = float(lengths_of(roots * (room.in_ball(step) @ axes)))
    return room.nearest(step + room.to_step @ way * share * min(length, 2 / lengths_of(way)))


def update(
    region: DescentRegion, trial: Evaluation, asides: list[Evaluation], task: Task, how: Settings
) -> DescentRegion:
    """The best of the points counts as the trial, and the models learn from the rest."""
    points, before = [point for point in (trial, *asides) if not point.failed], region
    if region.check:
        # It only fills a gap, as any of them does.
        region = evolve(region, check=None)
    movable = [point for point in points if region.can_move_to(point)]
    best = max(movable, key=lambda point: region.move_to(point).gain, default=trial)
    move = region.move_to(best)
    if not move.ratio > ACCEPT:
        if before.check or move.gain > 0:
            region = _informed(region, before, trial, points, task, how)
            moved = region.with_centre(best) if move.gain > 0 else region
            return _descent.settled(moved, task, how)
        best = min(
            points, key=lambda point: region.frame.length(region.step_to(point)), default=trial
        )
        best = best if region.move_to(best).promise > 0 else trial
    rest = [point for point in points if point is not best]
    return _descent.update(
        region, best, task, how, lambda after: _informed(after, before, trial, rest, task, how)
    )


def _informed(
    region: DescentRegion,
    before: DescentRegion,
    trial: Evaluation,
    points: list[Evaluation],
    task: Task,
    how: Settings,
) -> DescentRegion:
    """A point with slopes close beside the trial or the old centre gives a curvature there."""
    anchors = [before.centre] + [trial] * (not trial.failed and not is_wild(before, trial))
    reach = 4 * _FOR_SLOPES * before.frame.length(before.step_to(trial))
    for point in points:
        gaps = [region.frame.length(gap) for gap in region.frame.offsets(anchors, point)]
        anchor = anchors[int(np.argmin(gaps))]
        is_close = 0 < min(gaps) < reach * (1 if anchor is trial else 5)
        has_slopes = anchor.gradient is not None and point.gradient is not None
        if is_close and has_slopes:
            there = with_secant(evolve(region, centre=anchor), point, task, how)
            region = evolve(there, centre=region.centre)
        if region.models.is_fitted.any() or not (is_close and has_slopes):
            region = region.with_neighbour(point)
    return region
