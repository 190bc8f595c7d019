"""Keeps the models of all outputs up to date: by SR1 where there are slopes, and else by a fit."""

import numpy as np
from attrs import evolve

from lago._core.precision import scales_at
from lago._core.records import Array, Evaluation, Task
from lago.local._curvature import WALL, convex_sr1, guarded_sr1, meets_wall
from lago.local._fitted import fit_weights, nearest
from lago.local._residual_model import fit_model
from lago.local._sqp_region import SQPRegion

# This many updates may shrink a whole Hessian, which an early step may have overrated.
_SIZING_UPDATES = 6
# An output's norm falls to no less than this share of itself in one step.
_NORM_DECAY = 0.5


def modelled(region: SQPRegion, task: Task) -> SQPRegion:
    """With the centre's own slopes, and the models that have none fitted to the neighbours.

    A fit's objective gets its gradient and its Hessian from a model of the residuals.
    """
    centre, slopes, fitted = (
        region.centre,
        region.slopes_of(region.centre),
        region.fitted_rows(region.centre),
    )
    curvatures = np.concatenate([region.hessian[None], region.curvatures])
    neighbours, offsets = nearest(centre, region.neighbours, region.frame, task)
    # At a limit the slopes stay large, and a fit from zero would put part of them in the Hessian.
    moved = -region.step_to(region.neighbours[0])
    slopes[fitted] = (np.vstack([region.gradient, region.jacobian]) + curvatures @ moved)[fitted]
    if fitted.any() and neighbours and region.radius > 0:
        rows = np.array([[e.value, *region.outputs_of(e)] for e in (centre, *neighbours)])
        bends = (offsets @ curvatures[fitted] * offsets).sum(axis=2).T / 2
        rises, extents = (rows[1:] - rows[0])[:, fitted], region.radius * region.frame.scale
        turns, changes = fit_weights(offsets, extents, rises - offsets @ slopes[fitted].T, bends)
        slopes[fitted] += turns
        curvatures[fitted] += changes
    if centre.residuals is not None:
        model = fit_model(centre, neighbours, region.frame, task, region.noise)[0]
        slopes[0], _, curvatures[0] = model.expansion(np.zeros(task.n_dims))
    least = np.maximum(
        _NORM_DECAY * region.norms, 1e-9 * region.limits.scale[region.limits.n_linear :]
    )
    # An output whose slope vanishes is no farther from its limit for that.
    outputs, side = region.outputs_of(centre), scales_at(region.frame.position(centre), task).max()
    least = np.maximum(least, np.abs(outputs - np.clip(outputs, *region.bounds)) / side)
    norms = np.maximum(np.linalg.norm(slopes[1:] * region.frame.scale, axis=1), least)
    region = evolve(region, neighbours=(centre, *neighbours), norms=norms)
    region = evolve(region, gradient=slopes[0], jacobian=slopes[1:])
    return evolve(region, hessian=curvatures[0], curvatures=curvatures[1:])


def learned(region: SQPRegion, trial: Evaluation, task: Task) -> SQPRegion:
    """With the Hessians updated from the slopes at the centre and at a trial."""
    frame = region.frame
    step = region.step_to(trial) / frame.scale
    changes = _slope_changes(region, trial) * frame.scale
    hessians = np.concatenate([region.hessian[None], region.curvatures]) * frame.squares
    for row in np.flatnonzero(np.isfinite(changes).all(axis=1)):
        hessian, change = hessians[row], changes[row]
        measured, expected = float(step @ change), float(step @ hessian @ step)
        if row == 0 and not hessian.any() and measured > 0:
            hessian = np.diag(task.continuous * measured / (step @ step) / 2)
        elif region.n_updates < _SIZING_UPDATES and 0 < 1.2 * measured / (expected or np.inf) < 1:
            hessian = hessian * max(1.2 * measured / expected, 0.1)
        # A constraint may bend either way, but an objective that was seen to be convex stays so.
        updated = (guarded_sr1 if row else convex_sr1)(hessian, step, change)
        hessians[row] = updated if np.isfinite(updated).all() else hessians[row]
    hessians /= frame.squares
    region = evolve(region, hessian=hessians[0], curvatures=hessians[1:])
    return evolve(region, n_updates=region.n_updates + 1)


def _slope_changes(region: SQPRegion, trial: Evaluation) -> Array:
    """Of each output. At a wall they tell which variables met it, but not the curvature here."""
    ends, step = (region.centre, trial), region.step_to(trial)
    before, after = (region.slopes_of(e) for e in ends)
    rises = np.diff([[e.value, *region.outputs_of(e)] for e in ends], axis=0)[0]
    first, last, changes = before @ step, after @ step, after - before
    walls = meets_wall(rises, first, last)
    changes[walls] *= WALL * np.abs(first[walls] / last[walls])[:, None]
    return np.asarray(changes)
