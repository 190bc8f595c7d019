"""Steps that give fitted models a point in the direction that they know least about."""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from lago._core.planes import null_space
from lago._core.records import Array, Task
from lago.local._checks import script
from lago.local._radius import retreated
from lago.local._region import DescentRegion, Probes, Script
from lago.local._steps.room import Room

# The points cover a direction if their unit vectors' squares along it sum to this.
_COVERED = 0.05
# A slope is probed if its error may cost this many times the planned gain, over that share of the
# step that the error may hide: short enough to show the slope, and not the curvature.
_COSTLY, _PROBE = 2.0, 0.2


def with_gap_filled(region: DescentRegion, task: Task) -> DescentRegion:
    """While there are too few points for a slope, and after a miss, which may be a gap's fault."""
    models, c = region.models, int(task.continuous.sum())
    if not (models.is_fitted.any() and region.radius > 0) or region.n_fills >= 2 * c:
        return region
    # A fit that starts among the design's points has none that are close.
    is_new = models.residuals and region.centre is region.first and not region.moves
    is_bare = len(region.neighbours) < c or (is_new and not region.is_alone)
    has_missed = region.misses and not region.n_fills and models.slope_errors is None
    return _filled(_widest_gap, region, task) if is_bare or has_missed else region


def with_slope_checked(region: DescentRegion, task: Task) -> DescentRegion:
    """Where the fit knows its own errors, they say when a point is worth more than the plan."""
    is_due = region.models.slope_errors is not None and region.n_fills < task.continuous.sum()
    return _filled(_costliest_doubt, region, task) if is_due else region


def _filled(
    choose: Callable[[Room], Array | None], region: DescentRegion, task: Task
) -> DescentRegion:
    room = Room(region, region.radius * region.frame.scale, task)
    if (gap := choose(room)) is None:
        return region
    sides = list(filter(room.permits, (room.nearest(side * gap) for side in (1, -1))))
    most = max((room.kept(side, gap) for side in sides), default=0.0)
    far = (side for side in sides if room.kept(side, gap) >= 0.7 * most > 0)
    step = max(far, key=region.gain, default=0 * gap)
    if not (np.abs(step) > region.shortest(task)).any():
        return region
    return script.started(_filling, evolve(region, n_fills=region.n_fills + 1), task, step)


def is_filling(region: DescentRegion) -> bool:
    return region.check is not None and region.check.script is _filling


def _filling(region: DescentRegion, task: Task, step: Array) -> Script[DescentRegion]:
    gain = region.plan.gain if region.plan else abs(region.centre.value)
    (point,) = yield Probes(step[None], gain, may_fail=True)
    if point.failed:
        return retreated(region, point, task)
    is_better = region.models.is_refused.all() and region.move_to(point).gain > 0
    moved = region.with_centre(point)
    return moved if is_better and moved.is_feasible else region.with_neighbour(point)


def _widest_gap(room: Room) -> Array | None:
    if not (basis := null_space(room.equalities)).size:
        return None
    z = room.in_ball(room.region.steps_to(room.region.neighbours))
    lengths = np.linalg.norm(z, axis=1, keepdims=True)
    # Unit vectors, fading beyond a few radii.
    ways = np.nan_to_num(z / np.maximum(lengths, 1e-3) / np.maximum(1, lengths / 4) ** 2) @ basis
    coverage, axes = np.linalg.eigh(ways.T @ ways)
    return None if coverage[0] > _COVERED else room.to_step @ basis @ axes[:, 0]


def _costliest_doubt(room: Room) -> Array | None:
    """A short step along which the slope's error may cost more than the planned step gains."""
    region, plan, errors = room.region, room.region.plan, room.region.models.slope_errors
    assert plan is not None and errors is not None
    gradient, hessian, z = region.gradient, region.hessian, room.in_ball(plan.step)
    is_sure = np.abs(gradient) > 2 * np.linalg.norm(errors, axis=1)
    held = np.diag(region.frame.held(gradient, region.centre) & is_sure)[:, room.task.continuous]
    to_step = room.to_step @ null_space(np.vstack([room.equalities, held]))
    if not (to_step.size and region.tolerance < plan.gain < np.inf and np.isfinite(errors).all()):
        return None
    # The region's edge acts as a further curvature.
    edge = max(-float((gradient + hessian @ plan.step) @ plan.step / (z @ z)), 0.0)
    curvatures, axes = np.linalg.eigh(to_step.T @ hessian @ to_step)
    least = 0.3 * np.linalg.norm(to_step.T @ errors, 2) + 1e-300
    ways = to_step @ axes / np.sqrt(np.maximum(np.abs(curvatures) + edge, least))
    directions, sizes, _ = np.linalg.svd(ways.T @ errors)
    gap = ways @ directions[:, 0] * sizes[0]
    gap *= _PROBE / max(1.0, float(np.linalg.norm(room.in_ball(gap))))
    return gap if sizes[0] ** 2 / 2 > _COSTLY * plan.gain else None
