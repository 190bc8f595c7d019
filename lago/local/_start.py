"""A new region: its radius and its first Hessian, from the surrogate and from the run."""

import math
from collections.abc import Callable

import numpy as np
from attrs import evolve

from lago._core.contracts import require
from lago._core.frame import Frame
from lago._core.limits import Limits
from lago._core.posterior import Posterior
from lago._core.precision import scales_at
from lago._core.records import Array, Ending, Evaluation, Task
from lago._core.run import Run
from lago.local._checks import script
from lago.local._checks.noise import glance
from lago.local._descent import settled
from lago.local._models.curvature import WALL
from lago.local._models.learning import N_NEAREST, refreshed
from lago.local._models.outputs import Models, slopes_of
from lago.local._region import DescentRegion, Probes, Script, Settings
from lago.local._steps.ball import half_diagonal
from lago.local._steps.room import Room

# A first step covers at most this share of the way to a better point, whose basin is known.
_TOWARDS_BETTER = 0.3
# First radii, as shares of half the box's diagonal: where nothing is known, and in a fit with a
# Jacobian and without.
_BLIND_RADIUS, _FIT_RADIUS = 0.1, {True: 0.4, False: 0.15}
# For a guess without a gradient: the first radius likewise, and the probes as a share of a side.
_GUESS_RADIUS, _FIRST_PROBE = 0.06, 0.03
# The calls left at which a look for noise pays. With fewer there is little to save, and with more
# the ten that a descent takes to reveal it are under a tenth.
_GLANCE_BUDGETS = (4, 100)
# A parameter is idle below this share of the residuals, and of what the busiest one does to them.
_IDLE = 0.03


def start(centre: Evaluation, posterior: Posterior, run: Run, how: Settings) -> DescentRegion:
    task, region = run.task, bare_region(centre, run.task, how)
    is_fit = how.uses_residuals and centre.residuals is not None
    # The surrogate takes much of a sum of squares for noise, so only a known one counts there.
    noise = np.append(noise_of(None if is_fit else posterior, task), region.multipliers)
    region = region.with_models(noise=noise)
    if run.is_gradient_wrong and how.uses_limits:
        region = region.with_models(slopes=0 * region.models.slopes)
        region = region.refusing(np.arange(len(noise)) == 0)
    ends = [run.history[d.centre] for d in run.descents if d.report.ending is Ending.CONVERGED]
    region = evolve(region, spread=run.spread, known_minima=tuple(ends))
    region = evolve(region, is_alone=run.guess is not None)
    if is_fit or region.models.is_fitted.any():
        region = evolve(region, neighbours=tuple(e for e in run.history if not e.failed))
    if _is_on_plateau(centre, run) and not how.uses_limits:
        return region.finished(Ending.FLAT)

    radius, side = first_radius(centre, posterior, run), float(region.sides[task.continuous].max())
    # The surrogate knows nothing at the scale of a variable whose box is wide.
    is_wide = bool((scales_at(region.frame.position(centre), task) < 1)[task.continuous].any())
    if how.uses_limits:
        region = evolve(region, radius=side * (radius if run.spread else _blind_radius(task)))
    elif (is_idle := _has_idle_variable(region, task, how)) or is_fit:
        radius = side * half_diagonal(task) * _FIT_RADIUS[how.uses_gradients]
        # In a ball the steepest variables take up the whole step. In a box each has its own room.
        frame = evolve(region.frame, corner=is_idle * float(task.continuous.sum()) ** 0.5)
        # A start off a plateau lies beside the better point that it is meant to leave.
        radius = radius if is_idle else _short_of_better(radius, centre, run)
        region = evolve(region, frame=frame, radius=radius)
    elif not how.uses_gradients:
        hessian = first_hessian(posterior, centre.x, task) * (not is_wide)
        radius = _GUESS_RADIUS * half_diagonal(task) if region.is_alone else radius / 2
        region = evolve(region.with_models(hessians=hessian[None]), radius=side * radius)
    else:
        hessian = _guessed_hessian(centre, posterior, run, how)
        region = evolve(region.with_models(hessians=hessian[None]), radius=radius)
        if is_wide or not (region.spread and hessian.any()):
            region = _blind(evolve(region, radius=side * _blind_radius(task)), task)
        elif not (run.ends or run.others) and 2 * len(run.kept) >= task.continuous.sum():
            # A later descent would be drawn to a known basin, and fewer points do harm.
            region = _with_head_start(region, run)

    if not (how.uses_gradients or how.uses_limits):
        is_first = len(run.starts) == 1 and task.noise is None and not is_fit
        glances = is_first and _GLANCE_BUDGETS[0] <= run.budget_left <= _GLANCE_BUDGETS[1]
        if region.is_alone:
            region = script.started(_first_slopes, region, task, glances)
        elif glances:
            region = script.started(glance, refreshed(region, task, how), task)
    return settled(region, task, how)


def _has_idle_variable(region: DescentRegion, task: Task, how: Settings) -> bool:
    """Whether one would barely matter over its whole range, by a Jacobian or a Hessian."""
    centre, most = region.centre, np.inf
    if how.uses_residuals and how.uses_gradients and centre.residual_jacobian is not None:
        slopes, most = np.linalg.norm(centre.residual_jacobian, axis=0), centre.value**0.5
    elif how.uses_hessian and how.guard_curvature and centre.hessian is not None:
        slopes = np.sqrt(np.abs(centre.hessian.diagonal()))
    else:
        return False
    changes = (slopes * region.sides)[task.continuous]
    return bool(changes.min() < _IDLE * min(most, changes.max()))


def bare_region(centre: Evaluation, task: Task, how: Settings) -> DescentRegion:
    """One that knows nothing but its centre."""
    limits = task.limits if how.uses_limits and task.limits else Limits.none()
    slopes, (frame, side) = slopes_of(centre, limits), Frame.around(centre, task)
    zeros, is_refused = np.zeros(len(slopes)), np.full(len(slopes), not how.uses_gradients)
    is_fitted = is_refused | np.isnan(slopes).any(axis=1)
    hessians = np.zeros((*slopes.shape, task.n_dims))
    slopes = np.where(is_fitted[:, None], 0.0, slopes)
    return DescentRegion(
        centre=centre,
        radius=0.0,
        frame=frame,
        limits=limits,
        models=Models(slopes, hessians, is_fitted, is_refused, zeros > 0, zeros, zeros),
        neighbours=(),
        multipliers=zeros[1:],
        norms=0.4 * limits.scale[limits.n_linear :] / side,
        first=centre,
        sides=side * frame.scale,
        spread=0.0,
    )


def carried_over(
    region: DescentRegion,
    moved: Callable[[Evaluation], Evaluation],
    stretch: Array,
    task: Task,
    how: Settings,
) -> DescentRegion:
    """The descent in a window `stretch` times as wide, of which its region keeps its share."""
    fresh, old = bare_region(moved(region.centre), task, how), region.models
    slopes, hessians = old.slopes * stretch, old.hessians * np.outer(stretch, stretch)
    models = evolve(old, slopes=slopes, hessians=hessians, correction=None, explored=())
    frame = evolve(region.frame, origin=task.origin, floor=region.frame.floor / stretch)
    # A descent that has come to rest against the edge has no radius left.
    least = fresh.sides.max() * _blind_radius(task) * bool(region.ended or region.check)
    fresh = evolve(fresh, frame=frame, models=models, radius=max(region.radius, float(least)))
    kept = "multipliers", "penalty", "spread", "is_alone", "n_noise_tests", "is_sliding"
    points = "neighbours", "inherited", "known_minima", "trail", "failed"
    changes = {name: getattr(region, name) for name in kept}
    changes |= {name: tuple(map(moved, getattr(region, name))) for name in points}
    report = evolve(region.report, ending=None)
    fresh = evolve(fresh, first=moved(region.first), report=report, **changes)
    return settled(fresh.under(task), task, how)


def first_radius(centre: Evaluation, posterior: Posterior, run: Run) -> float:
    """Half a lengthscale, but well short of any better point."""
    task = run.task
    lengthscale = (posterior.lengthscale * np.ones(task.n_dims))[task.continuous]
    radius = min(float(np.exp(np.log(lengthscale).mean())) / 2, half_diagonal(task))
    return _short_of_better(radius, centre, run)


def first_hessian(posterior: Posterior, x: Array, task: Task) -> Array:
    hessian = posterior.mean_hessian(x)
    require(
        np.shape(hessian) == (len(x),) * 2, posterior, "the mean's Hessian must have shape (d, d)"
    )
    hessian = np.where(task.continuous & task.continuous[:, None], hessian, 0.0)
    return hessian if np.isfinite(hessian).all() else np.zeros((len(x), len(x)))


def noise_of(posterior: Posterior | None, task: Task) -> float:
    """Its deviation: the one that the user gave, or else the surrogate's."""
    if isinstance(task.noise, float):
        return float(task.noise**0.5)
    return posterior.noise if posterior else 0.0


def _guessed_hessian(centre: Evaluation, posterior: Posterior, run: Run, how: Settings) -> Array:
    if how.uses_hessian and centre.hessian is not None:
        return centre.hessian
    task = run.task
    hessian = first_hessian(posterior, centre.x, task)
    if not how.guard_curvature:
        return hessian
    block = np.ix_(task.continuous, task.continuous)
    learnt = np.asarray(getattr(run.lowest_region, "hessian", np.nan))
    if run.is_blind and learnt.shape == hessian.shape and np.isfinite(learnt).all():
        # Basins tend to be alike, but a direction that was all but flat in one need not be.
        curvatures, axes = np.linalg.eigh(learnt[block])
        sizes = np.maximum(np.abs(curvatures), 0.1 * np.median(np.abs(curvatures)))
        hessian[block] = axes * sizes @ axes.T
        return hessian
    # From few points the mean gets the size of the curvature right, but not its sign or its
    # extremes: take the magnitudes, halfway to their geometric mean.
    curvatures, axes = np.linalg.eigh(hessian[block])
    roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-6 * np.abs(curvatures).max()))
    if len(run.kept) < len(roots):
        # From fewer points than directions, its differences between them are chance.
        roots[:] = np.sqrt(np.mean(roots**2))
    if roots.all():
        hessian[block] = axes * (roots * np.exp(np.log(roots).mean())) @ axes.T
    # A step too long wastes a value, and one too short a gradient as well. But a descent in
    # another basin must not overshoot it.
    return hessian / 2 if centre.value <= run.values.min(initial=np.inf) else hessian


def _with_head_start(region: DescentRegion, run: Run) -> DescentRegion:
    """With more room, and with the design's points that have a gradient and are on no wall."""
    centre, task = region.centre, run.task
    # From a few points a lengthscale may be far too short, and each growth takes a step.
    radius = _short_of_better(max(region.radius, _blind_radius(task)), centre, run)
    ceiling = centre.value + WALL * radius * math.hypot(*region.gradient)
    sloped = [e for e in run.history if e.gradient is not None and e.value < ceiling]
    inherited = region.frame.nearest(centre, sloped, N_NEAREST, task)
    return evolve(region, radius=radius, inherited=inherited)


def _first_slopes(region: DescentRegion, task: Task, glances: bool) -> Script[DescentRegion]:
    """One value along each coordinate, for a guess that has no gradient."""
    # A value that the user gave may have come from another version of the model.
    if glances and region.centre.kind != "told":
        region = yield from glance(region, task)
    if region.ended:
        return region
    room, centre = Room(region, _FIRST_PROBE * region.sides, task), region.centre
    steps = np.array([room.either_way(step) for step in room.to_step.T])
    answers = yield Probes(steps, abs(centre.value), may_fail=True)
    if not (points := tuple(point for point in answers if not point.failed)):
        return evolve(region, radius=region.radius / 10)
    rises, steps = region.changes_to(points)[:, 0], region.steps_to(points)
    if not rises.any():
        return region.finished(Ending.FLAT)
    region = region.with_models(slopes=((rises / np.square(steps).sum(axis=1)) @ steps)[None])
    spread = float(np.quantile(np.abs(rises[rises != 0]), 0.5, method="lower"))
    region = _blind(evolve(region, neighbours=points, spread=spread), task)
    return region.with_centre(points[rises.argmin()]) if rises.min() < 0 else region


def _blind(region: DescentRegion, task: Task) -> DescentRegion:
    """A first model from the centre alone, where the surrogate cannot know the curvature."""
    frame, centre = region.frame, region.centre
    if centre.hessian is not None:
        return region
    slope = math.hypot(*(region.gradient * frame.scale * ~frame.held(region.gradient, centre)))
    # Most objectives stay above zero, and a step that would take one below may leave its basin.
    length = np.clip(2 * abs(centre.value) / (slope or 1.0), 1e-4 * region.radius, region.radius)
    hessian = np.diag(task.continuous * slope / length) / frame.squares
    return region.with_models(hessians=hessian[None], is_blind=True)


def _short_of_better(radius: float, centre: Evaluation, run: Run) -> float:
    gaps = run.task.distance(run.points[run.scores < centre.value], centre.x)
    return float(np.min(_TOWARDS_BETTER * gaps[gaps > 0], initial=radius))


def _blind_radius(task: Task) -> float:
    return _BLIND_RADIUS * half_diagonal(task)


def _is_on_plateau(centre: Evaluation, run: Run) -> bool:
    """Whether several points share the centre's value to the last digit, and it has no slope."""
    apart = run.task.distance(run.points[run.values == centre.value], centre.x) > 0.01
    return apart.sum() >= 2 and not (centre.gradient is not None and centre.gradient.any())
