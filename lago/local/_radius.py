"""The size and shape of the region, after a step and after a failed evaluation."""

import numpy as np
from attrs import evolve

from lago._core.records import Array, Evaluation, Task
from lago.local._region import GOOD, POOR, DescentRegion, Move, Settings
from lago.local._steps.ball import half_diagonal

# The next radius over the step's length: after a good step, a poor one (least and most), one
# whose value says nothing, and a blind first one, which was short out of caution alone.
_GROWTH, _SHRINK, _RETREAT, _BLIND_GROWTH = 3, (0.1, 0.5), 0.3, 10
# The region stays a ball until the curvatures call for extents that differ by this factor.
_MAX_MISFIT, _MAX_STRETCH = 100, 10
# A fit's extents follow this power of the Jacobian's columns, between a ball in the box (0) and
# Moré's scaling (1), and take no column to be shorter than this share of the longest.
_SCALING, _SHORTEST_COLUMN = 0.75, 1e-3
# Fewer failures in a descent may be mere overshoots. As many more beside the last make an edge.
_EDGE_FAILURES = 4
# At an edge, the region shrinks after this many failures in a row for each variable.
_EDGE_PATIENCE = 4


def resized(
    before: DescentRegion,
    region: DescentRegion,
    trial: Evaluation,
    ratio: float,
    task: Task,
    how: Settings,
) -> DescentRegion:
    radius = _next_radius(before, trial, region.moves[-1], ratio, how)
    if len(region.failed) >= _EDGE_FAILURES and not region.is_sliding:
        region = evolve(region, failed=())  # They were scattered.
    if ratio >= POOR and len(region.limits.low):
        # In a wide box a variable's own size stands for its range, and may grow.
        sides = np.clip(10 * np.abs(region.frame.position(region.centre)), region.sides, 1.0)
        if (sides > 2 * region.sides).any():
            extents = radius * region.frame.scale * sides / region.sides
            return with_extents(evolve(region, sides=sides), extents, task)
    if ratio < POOR or region.models.residuals or region.frame.corner or region.is_limited:
        return evolve(region, radius=min(radius, _max_radius(region, task)))
    # Longer along the coordinates whose curvature is far the lowest.
    extents = radius * region.frame.scale * task.continuous
    roots = np.sqrt(np.abs(region.hessian.diagonal())) * extents
    stretch = np.clip(roots.max() / np.maximum(_MAX_MISFIT * roots, 1e-300), 1, _MAX_STRETCH)
    return with_extents(region, extents * np.fmax(stretch, 1), task)


def _next_radius(
    region: DescentRegion, trial: Evaluation, move: Move, ratio: float, how: Settings
) -> float:
    radius, length = region.radius, move.length
    if not how.thrifty:
        is_good = ratio > GOOD and length > 0.8 * radius
        return 2 * radius if is_good else radius / 2 if ratio < POOR else radius
    if ratio >= POOR and region.plan and region.plan.is_at_failures:
        # The plane before the failures holds only near them.
        if length > 0.9 * radius and not region.failures:
            return 1.5 * radius
        return radius if length > radius / 10 else radius / 2
    if region.models.is_fitted.any():
        # A fitted model's miss may be its points' fault, and it holds only near them.
        if ratio < POOR:
            return max(length, radius / 4) * (0.25 if ratio < -10 else 0.5)
        return max(radius / 2, length * (2.5 if ratio > 0.7 else 1))
    if region.models.residuals or region.frame.corner:
        if ratio < POOR:
            return 0.4 * length
        if region.frame.corner:
            return max(radius, 2 * length) if ratio > 0.6 else radius
        return max(radius, 2.5 * length) if ratio > 0.7 else max(radius / 2, length)
    if ratio >= POOR:
        growth = _BLIND_GROWTH if region.models.is_blind else _GROWTH
        return max(radius, growth * length) if ratio > GOOD else radius
    if len(region.multipliers):
        return length * (0.2 if ratio < -3 else 0.4)
    # To the bottom of the parabola through the two values and the centre's slope.
    slope = region.gain_by(region.models.slopes @ region.step_to(trial))
    excess = slope - move.gain
    return length * float(
        np.clip(slope / (2 * excess) if 0 < excess < np.inf else _RETREAT, *_SHRINK)
    )


def retreated(region: DescentRegion, trial: Evaluation, task: Task) -> DescentRegion:
    """After a trial that failed or was ruled out: smaller, unless there is an edge to follow."""
    length = min(region.length(region.step_to(trial)), region.radius)
    if not (task.permits(trial.x) or region.is_sliding):
        return evolve(region, is_sliding=True)
    region = evolve(region, failures=region.failures + 1, failed=(*region.failed, trial))
    if region.is_sliding:
        # Each failure turns the plane before them, so the region need not shrink.
        is_patient = region.failures % (_EDGE_PATIENCE * task.continuous.sum()) > 0
        is_turning = is_patient and task.permits(trial.x)
        return evolve(region, radius=region.radius if is_turning else length / 2)
    if len(region.failed) < _EDGE_FAILURES:
        return evolve(region, radius=length * (0.5 if region.models.is_fitted.any() else _RETREAT))
    return evolve(region, radius=0.99 * length, is_sliding=len(region.failed) >= 2 * _EDGE_FAILURES)


def shaped_by(region: DescentRegion, columns: Array, task: Task) -> DescentRegion:
    """A fit's region with the same volume, in the shape that these lengths of its columns ask."""
    # A box says nothing of the scale of a parameter that is tiny, and matters all the same.
    centre = region.centre
    lengths = np.abs(region.frame.position(centre)) + abs(centre.value) ** 0.5 / columns
    sides = np.fmin(region.ranges, 1e4 * lengths + 1e-140)
    columns, extents = columns * sides, region.radius * region.frame.scale
    if not 0 < columns.max() < np.inf:
        return region
    power = 0 if region.frame.corner else _SCALING
    shape = sides / np.maximum(columns / columns.max(), _SHORTEST_COLUMN) ** power
    # An axis that the cube cuts short must not hold the others back.
    is_cut = extents > max(0.99 * _max_radius(region, task), extents[task.continuous].min())
    same_volume = np.exp(np.log(extents / shape)[task.continuous & ~is_cut].mean())
    return with_extents(region, same_volume * shape, task)


def with_extents(region: DescentRegion, extents: Array, task: Task) -> DescentRegion:
    """The region as an ellipsoid with these half-axes, as far as the cube allows."""
    extents = np.clip(extents, 1e-140, _max_radius(region, task))
    radius = float(extents[task.continuous].max())
    return evolve(region, radius=radius, frame=region.frame.with_extents(extents, task))


def _max_radius(region: DescentRegion, task: Task) -> float:
    """Half the diagonal leaves room for global steps, of which a guess's descent has none."""
    return half_diagonal(task) * (2 if region.is_alone else 1)
