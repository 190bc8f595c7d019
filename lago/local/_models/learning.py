"""Keeps each output's model in step with the evaluations, by whatever that output comes with."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from lago._core.frame import bends_in_ball, to_steps
from lago._core.precision import lengths_of, scales_at
from lago._core.records import EPSILON, Array, Evaluation, Mask, Task
from lago.local._models import fitted
from lago.local._models.correction import fit_correction
from lago.local._models.curvature import meets_wall
from lago.local._models.logarithms import LINEAR, straightest
from lago.local._models.outputs import Models, slopes_of
from lago.local._models.residuals import fit_model
from lago.local._models.secant import with_secant
from lago.local._radius import shaped_by
from lago.local._region import DescentRegion, Settings

# At least this many of the nearest points are kept, as witnesses for the verdict.
N_NEAREST = 10
# A trial that rises this many times as far as predicted has left the models' world.
_WILD, _WILD_UNDER_LIMITS = 1e6, 1e3
# A constraint's norm falls to no less than this share of itself in one step.
_NORM_DECAY = 0.5
# In a box-shaped region, as a share of the cube.
_LONG_STEP = 0.1


def learned(
    region: DescentRegion, trial: Evaluation, is_accepted: bool, task: Task, how: Settings
) -> DescentRegion:
    """With the trial as the centre or as a neighbour, and with what its slopes say."""
    is_telling = trial.gradient is not None and not is_wild(region, trial)
    other = region.centre if is_accepted else trial
    region = region.with_centre(trial) if is_accepted else region.with_neighbour(trial)
    return with_secant(region, other, task, how) if is_telling else region


def is_wild(region: DescentRegion, trial: Evaluation) -> bool:
    """Whether a trial is so far out of scale that it says nothing of the centre's curvature."""
    if len(region.multipliers):
        return region.move_to(trial).ratio < -_WILD_UNDER_LIMITS
    step, rise = region.step_to(trial), trial.value - region.centre.value
    slope = float(region.gradient @ step)
    there = 0.0 if trial.gradient is None else float(trial.gradient @ step)
    is_wall = meets_wall(rise, slope, there) or abs(there) > _WILD * (abs(slope) + rise)
    return bool(rise > 0 and is_wall) or rise > _WILD * abs(slope)


def refreshed(region: DescentRegion, task: Task, how: Settings) -> DescentRegion:
    """With the centre's own derivatives, and all that is fitted fitted to the nearest points."""
    centre, frame, old = region.centre, region.frame, region.models
    given, c = slopes_of(centre, region.limits), int(task.continuous.sum())
    is_fitted = old.is_refused | np.isnan(given).any(axis=1)
    if task.has_probes:
        # Probes that are too short for a constraint's digits see no slope at all.
        varies = region.changes_to(region.neighbours)[:, 1:].any(axis=0)
        is_fitted[1:] |= varies & ~given[1:].any(axis=1)
    n_kept = max(N_NEAREST, how.n_correcting, 3 * fitted.n_points(c) // 2 * bool(is_fitted.any()))
    near = frame.nearest(centre, region.neighbours, n_kept, task)
    slopes, hessians = np.where(is_fitted[:, None], old.slopes, given), old.hessians.copy()

    # Among plateaus and walls, points a long step away say nothing of the bend here.
    is_roaming = (
        frame.corner and not is_fitted[0] and any(m.length > _LONG_STEP for m in region.moves[-1:])
    )
    rows, residuals, correction, logarithms = is_fitted.copy(), None, None, LINEAR
    if how.uses_residuals and centre.residuals is not None:
        if not region.is_limited:
            logarithms = straightest(centre, near, frame, task, is_fitted[0])
        seen = () if is_roaming else logarithms.seen(near, centre, frame)
        residuals = fit_model(centre, seen, frame, task, old.noise[0], not is_fitted[0])
        rows[0], (slopes[0], gauss, hessians[0]) = False, residuals.expansion(0 * centre.x)
        hessians[0] -= np.diag(slopes[0] * logarithms.rates)
    elif how.uses_hessian and centre.hessian is not None and not is_fitted[0]:
        hessians[0] = centre.hessian
    if (
        how.n_correcting
        and not is_roaming
        and not (old.noise[0] or old.is_doubted[0] or is_fitted[0])
    ):
        n, inherited = how.n_correcting, region.inherited
        known = frame.nearest(centre, near + inherited, n, task) if inherited else near[:n]
        data = hessians[0], known, task.continuous, frame, old.correction
        correction = fit_correction(centre, *data) if known and old.is_finite else None
    models = evolve(old, slopes=slopes, hessians=hessians, is_fitted=is_fitted, depths=0.0)
    models = evolve(models, residuals=residuals, correction=correction, slope_errors=None)
    models = evolve(models, logarithms=logarithms)
    region = evolve(region, models=models, neighbours=near)
    if rows.any() and near:
        region = evolve(region, models=_with_fits(region, rows, task))
    # A new shape would open new gaps.
    if residuals and not region.n_fills and (len(near) >= c or not is_fitted[0]):
        region = shaped_by(region, np.sqrt(gauss.diagonal()), task)
    region = without_inert_slopes(region)
    return _with_norms(with_rounding(region, task, is_measured=not is_fitted[0]), task)


def _with_fits(region: DescentRegion, rows: Mask, task: Task) -> Models:
    models, points = region.models, (region.centre, *region.neighbours)
    slopes, hessians, depths = models.slopes.copy(), models.hessians.copy(), np.zeros(len(rows))
    fit = _fit(region, points, rows, task)
    slopes[rows], hessians[rows] = fit.slopes, fit.hessians
    if not len(region.multipliers):
        models = evolve(models, correction=fit.beyond, slope_errors=fit.slope_errors)

    # A constraint that gives its excess, and 0 wherever it holds, is fitted to the excesses.
    low, high = (np.append(0, side) for side in region.limits.nonlinear)
    values = region.values + region.changes_to(points)
    is_beyond, is_at = (values < low) | (values > high), (values == low) | (values == high)
    is_clipped = rows & (low < high) & (is_beyond | is_at).all(axis=0) & (is_at.sum(axis=0) > 1)
    for row in np.flatnonzero(is_clipped & (is_beyond.sum(axis=0) > task.continuous.sum())):
        beyond = [point for point, is_so in zip(points, is_beyond[:, row], strict=True) if is_so]
        fit = _fit(region, beyond, np.arange(len(rows)) == row, task)
        way = region.step_to(beyond[0])
        slopes[row], hessians[row] = fit.slopes[0] - fit.hessians[0] @ way, fit.hessians[0]
        here = values[is_beyond[:, row], row][0] - (slopes[row] + fit.slopes[0]) @ way / 2
        depths[row] = (np.clip(here, low[row], high[row]) - values[0, row]) * is_at[0, row]
    return evolve(models, slopes=slopes, hessians=hessians, depths=depths)


def _fit(region: DescentRegion, points: Sequence[Evaluation], rows: Mask, task: Task) -> fitted.Fit:
    """Around the first point. The fit itself sees the region as a ball."""
    models, scale = region.models, region.frame.scale
    there, back = to_steps(scale, task), to_steps(1 / scale, task)
    old = fitted.Fit(models.slopes[rows] @ there, bends_in_ball(models.hessians[rows], scale, task))
    shape, changes = there.T @ models.lagrangian(region.weights) @ there, region.changes_to(points)
    offsets, rises = region.frame.offsets(points[1:], points[0]) @ back, changes[1:] - changes[0]
    new = fitted.refitted(old, shape, offsets, rises[:, rows], models.noise[rows])
    beyond = new.beyond and evolve(new.beyond, metric=back @ new.beyond.metric)
    errors = None if new.slope_errors is None else back @ new.slope_errors
    is_whole = task.continuous.all()
    hessians = new.hessians / region.frame.squares if is_whole else back @ new.hessians @ back.T
    return fitted.Fit(new.slopes @ back.T, hessians, beyond, errors)


def without_inert_slopes(region: DescentRegion) -> DescentRegion:
    """A constraint that only rounding moves, as one that follows from linear ones, has no slope.

    Its changes are tiny, and have only a few bits, which those of one in tiny units have not.
    """
    if not (len(region.norms) and region.neighbours):
        return region
    models, changes = region.models, region.changes_to(region.neighbours)
    sizes = np.maximum(np.abs(region.values), 1)
    is_rounding = (np.abs(changes) < 1e-12 * sizes) & (np.frexp(changes)[0] * 2**12 % 1 == 0)
    is_faint = np.abs(models.slopes) @ region.frame.sizes(region.centre) < 1e-6 * sizes
    moves = ~(is_rounding.all(axis=0) & (models.is_fitted | is_faint))[:, None]
    moves[0] = True
    if moves.all():
        return region
    hessians = np.where(moves[:, None], models.hessians, 0)
    return region.with_models(slopes=np.where(moves, models.slopes, 0), hessians=hessians)


def with_rounding(region: DescentRegion, task: Task, is_measured: bool = True) -> DescentRegion:
    """An output is rounded itself, and so are the variables that it is computed from."""
    position = region.frame.position(region.centre)
    grain = np.maximum(EPSILON * np.abs(position), task.spacing(position))
    of_variables: Array = np.abs(region.models.slopes) @ grain
    of_variables[~np.isfinite(of_variables)] = 0
    if not is_measured:
        # Fitted slopes may be far too steep, and must not excuse anything.
        of_variables[0] = min(of_variables[0], 1e-12 * abs(region.centre.value))
    return region.with_models(rounding=2 * EPSILON * np.abs(region.values) + of_variables)


def _with_norms(region: DescentRegion, task: Task) -> DescentRegion:
    if not len(region.norms):
        return region
    frame, limits, outputs = region.frame, region.limits, region.values[1:]
    side = scales_at(frame.position(region.centre), task).max()
    scale = limits.scale[limits.n_linear :]
    least = np.clip(_NORM_DECAY * region.norms, 1e-9 * scale, 100 * scale / side)
    # An output whose slope vanishes is no farther from its limit for that.
    least = np.maximum(least, np.abs(outputs - np.clip(outputs, *region.bounds)) / side)
    return evolve(region, norms=np.fmax(lengths_of(region.models.slopes[1:] * frame.scale), least))
