"""The Hessian of an output that comes with slopes: quasi-Newton updates, and their safeguards."""

import numpy as np

from lago._core.records import Array, Evaluation, Indices, Task
from lago.local._models.curvature import (
    WALL,
    convex_sr1,
    guarded_sr1,
    meets_wall,
    with_guess_rescaled,
)
from lago.local._models.outputs import slopes_of
from lago.local._region import DescentRegion, Settings

# The cubic may change a measured curvature by this share, and so never its sign.
_MAX_SHIFT = 0.7
# A first step sees mostly the highest curvatures. The others are taken to be this share of it.
_BLIND_SIZING = 0.5
# The first Hessian is a guess. This many updates may shrink all of it, not just one direction.
_SIZING_UPDATES = 6
# This many may rescale the part of it that no step has explored, while it has so many directions.
_RESCALING_UPDATES, _UNEXPLORED = 30, 5
# Along a step that counts for this, the cubic changes the curvature by at most this share.
_QUADRATIC = 0.1
# Hessians are updated so many numbers at a time, which stay in the processor's cache.
_CACHE = 15_000


def with_secant(
    region: DescentRegion, other: Evaluation, task: Task, how: Settings
) -> DescentRegion:
    """With the Hessians updated from the slopes at the centre and at another point."""
    models, frame, ends = region.models, region.frame, (region.centre, other)
    here, there = (slopes_of(point, region.limits) * frame.scale for point in ends)
    step, rises = region.step_to(other) / frame.scale, region.changes_to([other])[0]
    # At a wall the slopes tell which variables met it, but not the curvature here.
    changes, walls = there - here, meets_wall(rises, here @ step, there @ step)
    changes[walls] *= WALL * np.abs((here @ step)[walls] / (there @ step)[walls])[:, None]

    hessians = models.hessians.copy()
    learns = np.isfinite(changes).all(axis=1) & ~models.is_refused

    def keep(rows: Indices, updated: Array) -> None:
        is_finite = np.isfinite(updated := updated / frame.squares).all(axis=(1, 2))
        hessians[rows[is_finite]] = updated[is_finite]

    if learns[0]:
        hessian, change = hessians[0] * frame.squares, changes[0]
        if how.guard_curvature and step @ change != 0:
            shift = 0.0 if walls[0] else 6 * rises[0] - 3 * (here[0] + there[0]) @ step
            hessian = _of_objective(region, hessian, step, change, shift, task, how)
        else:
            hessian = how.curvature(hessian, step, change)
        keep(np.array([0]), hessian[None])
    # A constraint may bend either way, but an objective seen to be convex stays so.
    constraints = 1 + np.flatnonzero(learns[1:])
    for rows in np.array_split(constraints, 1 + len(constraints) * len(step) ** 2 // _CACHE):
        sized = _sized(region, hessians[rows] * frame.squares, step, changes[rows])
        keep(rows, guarded_sr1(sized, step, changes[rows]))
    is_early = models.n_updates < min(_RESCALING_UPDATES, task.continuous.sum() - _UNEXPLORED)
    explored = (*models.explored, step * frame.scale) if is_early else models.explored
    return region.with_models(
        hessians=hessians, n_updates=models.n_updates + 1, explored=explored, is_blind=False
    )


def _of_objective(
    region: DescentRegion,
    hessian: Array,
    step: Array,
    change: Array,
    shift: float,
    task: Task,
    how: Settings,
) -> Array:
    models = region.models
    # The change gives the curvature halfway along the step. The cubic through both values and
    # slopes shifts that to the centre, unless noise or rounding has swamped the values.
    if (
        abs(shift) > max(5e3 * models.rounding[0], 100 * region.errors[0])
        and not models.is_doubted[0]
    ):
        change = change * (1 + np.clip(shift / (step @ change), -_MAX_SHIFT, _MAX_SHIFT))
    measured, modelled = float(step @ change), float(step @ hessian @ step)
    if not hessian.any() and measured > 0:
        hessian = np.diag(task.continuous * _BLIND_SIZING * measured / (step @ step))
    elif models.is_blind and modelled > 0:
        hessian = hessian * (_BLIND_SIZING * abs(measured) / modelled)
    elif modelled > 0:
        hessian = _sized(region, hessian, step, change)
    updated = convex_sr1(hessian, step, change, how.curvature)
    # A step that met a wall says nothing of the other directions.
    is_typical = abs(shift) <= _QUADRATIC * measured and np.isfinite(updated).all()
    if is_typical and 0 < len(models.explored) == models.n_updates:
        earlier = np.array(models.explored) / region.frame.scale
        return with_guess_rescaled(updated, hessian, earlier, step, change)
    return updated


def _sized(region: DescentRegion, hessian: Array, step: Array, change: Array) -> Array:
    """Of one output, or of several."""
    if region.models.n_updates >= _SIZING_UPDATES:
        return hessian
    modelled = step @ hessian @ step
    # Not quite all the way, which would make SR1's denominator zero.
    share = 1.2 * (change @ step) / np.where(modelled != 0, modelled, np.inf)
    factors = np.where((share > 0) & (share < 1), np.maximum(share, 0.1), 1.0)
    return np.asarray(hessian * factors[..., None, None])
