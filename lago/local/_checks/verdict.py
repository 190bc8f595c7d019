"""Whether the centre is a local minimum, by evaluations that could have shown that it is not.

One function serves every kind of problem. Where slopes are given and believed, the descent's own
last steps are usually proof enough. Otherwise a survey measures what the models had guessed. A
centre that is refuted leaves the descent with those measurements, and it goes on.
"""

import numpy as np
from attrs import evolve

from lago._core.records import Array, Ending, Mask, Task
from lago.local._checks import reading
from lago.local._checks.audit import inquiry
from lago.local._checks.footing import Footing
from lago.local._checks.noise import measured_noise
from lago.local._checks.proof import foresees_gain, unproven
from lago.local._checks.survey import RISE, Survey, adopted, directions, first_lengths, survey
from lago.local._radius import with_extents
from lago.local._region import DescentRegion, Probes, Script

# A survey is repeated along the axes that it has measured, while a valley lies between its own.
# Each resolves one that is some thirty times narrower.
_N_SURVEYS = 6
# With noise the tolerance is wide, and a valley may hold this many times a coordinate's gain.
_VALLEY = 100
# A gain of this many tolerances is let go, once a step has tried for it in vain.
_TRIED = 5
# As a share of the variables: a minimum this near, and of the same value, is the same.
_SAME = 1e-6
# A curvature this many times the models' shows that their axes mean nothing.
_UNFORESEEN = 1e6


def verdict(region: DescentRegion, task: Task, is_crawling: bool = False) -> Script[DescentRegion]:
    """The region ended, or with models that are worth following."""
    models, n_fruitless = region.models, _n_fruitless(region)
    if ending := _dead_end(region):
        return region.finished(ending)
    if models.is_doubted.any() and not region.is_feasible:
        return _going_on(region.refusing(models.is_doubted))
    is_puzzling = len(region.refuted_at) > 1 or (region.failures and not region.is_feasible)
    is_due = not is_crawling and (n_fruitless or (is_puzzling and not models.noise.any()))
    # The surrogate takes for noise whatever it cannot follow, and that must excuse nothing.
    is_guessed = models.noise[0] and not (region.n_noise_tests or isinstance(task.noise, float))
    if is_due or (is_guessed and not region.is_swamped):
        region = yield from measured_noise(region, task)
    if region.is_swamped:
        return region.finished(Ending.ROUGH)
    if not region.is_feasible:
        return _afresh(region)

    footing = Footing(region, task)
    if models.residuals and region.centre.value <= 10 * region.cancellation:
        return reading.converged(footing)  # A perfect fit
    if (np.abs(region.steps_to(region.twins)) <= _SAME * region.scales).all(axis=1).any():
        return reading.converged(footing).reporting(blur=0.0)  # It has had its verdict.
    # A flat valley may join it to an earlier minimum of the same value.
    is_twin = bool(region.twins) and len(footing.left) <= reading.MAX_TWINS
    is_thorough = bool(region.refuted_at) or is_crawling or is_twin or _is_symmetric(region, task)
    axes, leaves = np.ones(len(footing.left), dtype=bool), np.ones(len(footing.forces), dtype=bool)
    if footing.has_slopes:
        is_noisy, witnesses = footing.region.is_noisy, region.neighbours
        tolerance = footing.tolerance / (_VALLEY if is_noisy else 1)
        doubtful, leaves = unproven(footing, witnesses, tolerance)
        if doubtful.any() and not is_thorough:
            # One step along every coordinate, and away from every limit.
            lengths = footing.to_step @ first_lengths(footing, footing.to_step.T)[0]
            witnesses += yield Probes(footing.generic(lengths)[None], tolerance, wants_slopes=True)
            doubtful, leaves = unproven(footing, witnesses, tolerance)
        if not (is_thorough or foresees_gain(footing)):
            if not doubtful.any():
                return reading.converged(footing)
            axes = doubtful | is_noisy
    return (yield from _surveyed(footing, axes, leaves, is_thorough or footing.region.is_noisy))


def is_proven(region: DescentRegion, task: Task) -> bool:
    """The same verdict, where no further evaluation is to be had."""
    footing = Footing(region, task)
    if not (region.is_feasible and region.models.is_trusted[footing.matters].all()):
        return False
    return not unproven(footing, region.neighbours, footing.tolerance)[0].any()


def _surveyed(
    before: Footing, axes: Mask, leaves: Mask, is_thorough: bool, n_left: int = _N_SURVEYS
) -> Script[DescentRegion]:
    """The verdict by a survey along the coordinates `axes`, and away from the sides `leaves`."""
    region, task = before.region, before.task
    ways, sides = directions(before, axes, leaves | (not before.has_slopes))
    if not len(ways):
        return reading.converged(before)
    if (found := (yield from survey(before, ways, sides, is_thorough))) is None:
        return (yield from verdict(_going_on(region), task))
    if inquired := (yield from _if_slopes_are_belied(before, found)):
        return inquired
    if not np.isfinite(found.slopes[:, before.matters]).all() or np.isinf(found.bends).any():
        return region.finished(Ending.STALLED)
    if found.is_flat.all() and axes.all() and not before.holds.any():
        return region.finished(Ending.ROUGH if region.report.noise else Ending.FLAT)

    if n_left > 1 and _has_lost_axes(before, found, is_thorough or before.has_slopes):
        plain = region.with_models(hessians=region.models.hessians * np.eye(task.n_dims))
        return (yield from _surveyed(Footing(plain, task), axes, leaves, True, n_left - 1))

    # What was measured takes the models' place, and may change which limits hold.
    after, has_tried = Footing(adopted(before, found), task), _n_fruitless(region) > 0
    tolerance = after.tolerance * (_TRIED if has_tried else 1)
    is_minimum, is_resolved, way = reading.bottom(after, found, tolerance)
    if has_tried and not (is_minimum and is_resolved):
        is_minimum = is_resolved = yield from reading.is_vain(after, way, tolerance)
    if not is_minimum or reading.lowest(before, found.points)[1] > after.tolerance:
        return _refuted(after, found, way)

    # The probes' lengths came from the tolerance, and that from slopes that were guessed.
    is_apt = after.tolerance >= before.tolerance / 100
    if n_left > 1 and not (is_apt and is_resolved):
        leaves = np.ones(len(after.forces), dtype=bool)
        return (yield from _surveyed(after, axes, leaves, is_thorough, n_left - 1))
    if not is_apt:
        return _refuted(after, found, way)

    # Parabolas along single directions know nothing of kinks, nor of variables that act together.
    if not (after.has_slopes or (yield from reading.is_smooth(after, found))):
        return region.finished(Ending.KINKED) if region.refuted_at else _refuted(after, found, way)
    points = yield from reading.across(before, found)
    if points and reading.lowest(after, points)[1] > after.tolerance:
        return _refuted(after, evolve(found, points=points), way)
    return reading.converged(after)


def _has_lost_axes(footing: Footing, found: Survey, knows_interplay: bool) -> bool:
    """Whether a steep variable, which the models took for flat, has cut probes short.

    Several such probes measure that variable again and again, and nothing of the others. And
    a valley may lie between even one and the rest, unless their interplay was measured.
    """
    z, matters = footing.in_ball(found.steps), footing.matters
    measured = footing.weights[matters] @ found.bends[matters].diagonal(axis1=1, axis2=2)
    is_cut = found.is_bent & (
        measured > _UNFORESEEN * np.abs((z @ footing.hessian * z).sum(axis=1))
    )
    is_cut &= measured > footing.tolerance
    n_measured = len(set(np.abs(z[is_cut]).argmax(axis=1))) if knows_interplay else 0
    return n_measured < int(is_cut.sum())


def _if_slopes_are_belied(footing: Footing, found: Survey) -> Script[DescentRegion | None]:
    """The region after an inquiry. Unless noise explains the values, the slopes prove nothing."""
    region = footing.region
    off = np.where(footing.matters, np.abs(found.mismatches * footing.weights), 0)
    if not (is_suspect := ~(np.atleast_2d(off) <= 10 * footing.tolerance).all(axis=0)).any():
        return None
    step = found.steps[np.nan_to_num(off).max(axis=1).argmax()]
    tested = yield from inquiry(region, footing.task, step, np.where(is_suspect, np.inf, 0.0))
    is_explained = (tested.models.noise > 2 * region.errors).any() | tested.models.is_fitted
    return tested.with_models(is_doubted=tested.models.is_doubted | (is_suspect & ~is_explained))


def _refuted(footing: Footing, found: Survey, way: Array) -> DescentRegion:
    """To go on from the lowest probe, in a region that has room for the way to the bottom."""
    region, (point, gain) = _going_on(footing.region), reading.lowest(footing, found.points)
    rise, shape = RISE * footing.tolerance + 1e-300, np.linalg.norm(found.steps, axis=0)
    if gain > rise and region.can_move_to(point):
        region = region.with_centre(point)
    multiple = max(3, 1.5 * float(np.linalg.norm(way[shape > 0] / shape[shape > 0])))
    is_saddle = np.linalg.eigvalsh(np.nan_to_num(found.bends[0]))[0] < -gain < 0
    if is_saddle or not region.models.is_fitted.any():
        multiple = max(multiple, (0.01 * (region.height + abs(region.merit)) / rise) ** 0.5)
    others = np.maximum(region.radius * region.frame.scale, 1e-6 * footing.extents)
    return with_extents(region, np.where(shape > 0, shape * multiple, others), footing.task)


def _afresh(region: DescentRegion) -> DescentRegion:
    """Short of the limits with no step left, the models may be at fault."""
    hessians = np.zeros_like(region.models.hessians)
    fresh = region.with_models(hessians=hessians, n_updates=0, explored=())
    radius = 0.01 * float(region.frame.sizes(region.centre).max())
    return evolve(_going_on(fresh), radius=max(radius, region.radius * bool(region.n_idle)))


def _going_on(region: DescentRegion) -> DescentRegion:
    refuted_at = (*region.refuted_at, region.centre.value)
    return evolve(region, refuted_at=refuted_at, failures=0, moves=(), n_fills=0)


def _n_fruitless(region: DescentRegion) -> int:
    return sum(abs(value - region.centre.value) <= region.tolerance for value in region.refuted_at)


def _dead_end(region: DescentRegion) -> Ending | None:
    """Why no verdict is worth its evaluations, if that is so."""
    if region.plan and region.plan.is_at_failures:
        return Ending.BLOCKED
    if not np.isfinite(region.models.slopes[~region.models.is_fitted]).all():
        return Ending.STALLED
    steepest = np.abs(region.hessian).max() + np.abs(region.gradient).max()
    if region.models.residuals and steepest <= region.tolerance < region.centre.value:
        return Ending.FLAT
    if _n_fruitless(region) < (1 if region.n_idle else 2):
        return None
    if not region.is_feasible:
        return Ending.INFEASIBLE
    gaps = np.abs(region.steps_to(region.failed) / region.sides).max(axis=1)
    return Ending.BLOCKED if (gaps < 1e-5).any() else Ending.STALLED


def _is_symmetric(region: DescentRegion, task: Task) -> bool:
    """Whether symmetry has kept the steps from a guess in a subspace, where saddles attract."""
    if not region.is_alone or region.models.is_fitted.any():
        return False
    is_inside = (region.centre.x > 0) & (region.centre.x < 1)
    free = task.continuous & (is_inside | (not region.gradient.any()))
    steps = (region.steps_to(region.neighbours) / region.frame.sizes(region.centre))[:, free]
    # Rounding breaks the symmetry of the very shortest steps.
    steps = steps[(np.abs(steps) > 1e-8).any(axis=1)]
    ways = steps / np.abs(steps).max(axis=1, keepdims=True, initial=0)
    n_allowed = min(len(ways), free.sum() - (region.limits.low == region.limits.high).sum())
    return bool(np.linalg.matrix_rank(ways, 1e-6) < n_allowed if ways.size else free.any())
