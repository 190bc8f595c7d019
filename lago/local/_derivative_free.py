"""A trust region on a quadratic fitted to nearby values, for objectives without a gradient."""

from typing import TypeVar

import numpy as np
from attrs import evolve, frozen

from lago._interfaces import LocalProposer
from lago._posterior import Posterior
from lago._precision import scales_at
from lago._records import Array, Ending, Evaluation, Proposal, Region, Task
from lago._run import Run
from lago.local._frame import Frame
from lago.local._noise import NoiseGlance, NoiseTest
from lago.local._quadratic import (
    ROUGH_STEP,
    Check,
    QuadraticRegion,
    first_hessian,
    first_radius,
    is_on_plateau,
    noise_of,
    spread_of,
)
from lago.local._survey import ValueSurvey

Fitted = TypeVar("Fitted", bound=QuadraticRegion)

# Prior variances of the model's terms, in units of the radius and of the Hessian's change. The
# gradient is all but free. Cubic terms, and a remainder of their size, blur the distant points.
_GRADIENT_VARIANCE = 1e4
_CUBIC_VARIANCE = 3e-4
_REMAINDER_SHARE = 0.01
# After this many misses in a row the model needs more than a smaller radius.
_PATIENCE = 8
# The calls left at which a look for noise pays. With fewer there is little to save, and with more
# the ten that a descent takes to reveal it are under a tenth.
_GLANCE_BUDGETS = (4, 100)
# A curvature below this share of the highest is lost in the fit's error.
_HIDDEN = 1e-5


@frozen(eq=False)
class _FittedRegion(QuadraticRegion):
    """A region whose model comes from values alone."""


FittedRegion = _FittedRegion


@frozen
class DerivativeFreeTrustRegion(LocalProposer):
    """A trust region that needs values only. It is the default when there is no gradient.

    The model is the quadratic through the nearest evaluations whose Hessian changes least, as in
    Powell's methods, but distant points count for less. After a poor step it first fills a gap
    among those points, if there is one, and only then shrinks.
    """

    @property
    def needs_gradient(self) -> bool:
        return False

    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        task = run.task
        frame, side = Frame.around(centre, task)
        region = FittedRegion(
            centre,
            first_radius(centre, posterior, run) * 0.5 * side,
            gradient=np.zeros(len(centre.x)),
            # The surrogate knows nothing at the scale of a variable whose box is wide.
            hessian=first_hessian(posterior, centre.x, task) * (not frame.is_wide(centre, task)),
            noise=noise_of(posterior, task),
            spread=spread_of(run),
            neighbours=run.history,
            frame=frame,
            top=centre.value,
        )
        if is_on_plateau(centre, run):
            return evolve(region, radius=0.0).finished(Ending.FLAT, task)
        region = _refitted(region, task)
        is_first = len(run.starts) == 1 and task.noise is None and region.spread > 0
        if is_first and _GLANCE_BUDGETS[0] <= run.budget_left <= _GLANCE_BUDGETS[1]:
            return region.with_check(NoiseGlance.of(region, task))
        return _settled(region, task)

    def propose(self, region: Region, task: Task) -> Proposal | None:
        assert isinstance(region, FittedRegion)
        return region.candidate(task)

    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        assert isinstance(region, FittedRegion)
        if isinstance(region.check, NoiseGlance | NoiseTest | ValueSurvey):
            return _settled(region.check.after(region, trial, task), task)
        centre = trial if trial.value < region.centre.value else region.centre
        if (noise := region.noise_shown_by(trial, task)) > region.resolution:
            moved = evolve(region, centre=centre, check=None)
            # Slight noise is worth measuring properly.
            noisy = moved.with_noise(noise)
            return _surveyed(noisy if noisy.is_swamped else moved, task)

        step = region.step_to(trial)
        length, ratio = region.frame.length(step), region.ratio(trial)
        neighbours = (*region.neighbours, region.centre, trial)
        new = evolve(region, centre=centre, check=None, neighbours=neighbours)
        if trial.failed:
            new = evolve(new, radius=length / 2, failures=region.failures + 1)
            return (
                new.finished(Ending.BLOCKED, task) if new.is_cornered(task) else _settled(new, task)
            )
        if region.check is not None:
            tied = trial.value == region.centre.value
            new = evolve(new, misses=region.with_miss(trial)) if tied else new
            return _settled(_refitted(new, task), task)
        if ratio >= 0.1:
            radius = min(max(region.radius / 2, length * (2 if ratio > 0.7 else 1)), 10 * length)
            new = evolve(new, failures=0, misses=()).stretched(radius, task)
            return _settled(_refitted(new, task), task)

        new = evolve(new, failures=region.failures + 1, misses=region.with_miss(trial))
        new = _refitted(evolve(new, radius=max(length, region.radius / 4) * 0.6), task)
        gain = region.gain(step)
        if (region.noise and gain <= region.tolerance) or (
            new.failures == _PATIENCE and not new.verdict()
        ):
            return _surveyed(new, task)
        if new.failures % 3 == 0 and centre is not trial and not region.noise:
            # Is it the model that is wrong, or the objective that is rough?
            tiny = min(1e-3, 0.9 * region.shortness(step, task)) * step
            if region.frame.resolves(tiny, centre, task):
                return new.with_check(Check(tiny, gain))
        gap = _widest_gap(new, task)
        return _settled(new, task) if gap is None else new.with_check(Check(gap, gain))


def handed_over(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    """The region of a gradient that leads no further, to go on by its values."""
    names = ("gradient", "hessian", "noise", "spread", "frame", "top", "report")
    kept = {name: getattr(region, name) for name in names}
    fitted = FittedRegion(region.centre, region.radius, handed_over=True, **kept)
    return _surveyed(evolve(fitted, misses=region.misses), task)


def _refitted(region: Fitted, task: Task) -> Fitted:
    """With the nearest neighbours only, and the model through them."""
    d, centre, frame = int(task.continuous.sum()), region.centre, region.frame
    known = list(dict.fromkeys(e for e in region.neighbours if not e.failed))
    offsets = np.array([region.step_to(e) for e in known])
    distances = task.distance(offsets, np.zeros(task.n_dims), frame.scale)
    wanted = int(1.5 * min((d + 1) * (d + 2) // 2, 8 * d))
    chosen = [i for i in np.argsort(distances) if 0 < distances[i] < np.inf][:wanted]
    if not chosen or region.radius == 0:
        return evolve(region, neighbours=(centre,))
    nearest, offsets, extents = (
        [known[i] for i in chosen],
        offsets[chosen],
        region.radius * frame.scale,
    )
    rises = np.array([e.value for e in nearest]) - centre.value
    z = offsets / extents
    products = z @ z.T
    squares = products.diagonal()
    cubic = products**3 + np.diag(_REMAINDER_SHARE * squares**3)
    covariance = _GRADIENT_VARIANCE * products + products**2 + _CUBIC_VARIANCE * cubic
    # A value far out of scale with the others is a cliff or a penalty, not curvature.
    steepness = np.abs(rises) / np.maximum(squares, np.sqrt(squares))
    usable = (
        steepness <= 1e4 * np.quantile(steepness, 0.3) if steepness.all() else steepness < np.inf
    )
    scale = usable / np.sqrt(covariance.diagonal())
    residuals = rises - (offsets @ region.hessian * offsets).sum(axis=1) / 2
    matrix = covariance * scale * scale[:, None] + 1e-13 * np.eye(len(z))
    weights = scale * np.linalg.solve(matrix, scale * residuals)
    return evolve(
        region,
        neighbours=(centre, *nearest),
        gradient=_GRADIENT_VARIANCE * weights @ z / extents,
        hessian=region.hessian + 2 * (z.T * weights) @ z / np.outer(extents, extents),
    )


def _widest_gap(region: QuadraticRegion, task: Task) -> Array | None:
    """A step in the direction that the close neighbours say least about, if that is little."""
    movable, extents = task.continuous, region.radius * region.frame.scale
    z = (np.array([region.step_to(e) for e in region.neighbours]) / extents)[:, movable]
    lengths = np.linalg.norm(z, axis=1, keepdims=True)
    # Unit vectors, fading beyond a few radii.
    directions = z / np.maximum(lengths, 1e-3) / np.maximum(1, lengths / 4) ** 2
    coverage, axes = np.linalg.eigh(directions.T @ directions)
    if coverage[0] > 0.05:
        return None
    direction = np.zeros(task.n_dims)
    direction[movable] = axes[:, 0]
    room = region.frame.room(region.centre)
    sides = [np.clip(sign * direction * extents, *room) for sign in (1, -1)]
    reach = [abs(step / extents @ direction) for step in sides]
    step = max(
        (x for x, r in zip(sides, reach, strict=True) if r >= 0.7 * max(reach)), key=region.gain
    )
    return step if region.frame.resolves(step, region.centre, task) else None


def _settled(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    """A model that promises nothing is believed only once it has been put to the test."""
    if region.ended or region.candidate(task) is not None:
        return region
    if region.noise or region.settled_at is not None:
        return _surveyed(region, task)
    curvatures = _free_curvatures(region, task)
    lowest = float(curvatures.min(initial=np.inf))
    if len(region.neighbours) > task.continuous.sum():
        # Far enough out to show in the values, and near enough for a quadratic to be exact.
        visible = (200 * region.tolerance / lowest) ** 0.5 if lowest > 0 else 0.0
        region = evolve(region, radius=min(max(region.radius, visible), _reach(region, task)))
    if (gap := _widest_gap(region, task)) is not None:
        return region.with_check(Check(gap, 0.0))
    rise = lowest * region.radius**2 / 2
    is_bowl = lowest > _HIDDEN * curvatures.max(initial=0) and rise > region.tolerance
    if is_bowl and _misfit(region) <= 0.1 * rise:
        return evolve(region, radius=0.0).finished(Ending.CONVERGED, task)
    return _surveyed(region, task)


def _free_curvatures(region: QuadraticRegion, task: Task) -> Array:
    """The Hessian's eigenvalues in the frame, along the coordinates that no bound holds."""
    lower, upper = region.frame.room(region.centre)
    free = task.continuous & (np.where(region.gradient > 0, lower, upper) != 0)
    hessian = (region.hessian * region.frame.squares)[free][:, free]
    return np.linalg.eigvalsh(hessian) if np.isfinite(hessian).all() else np.zeros(1)


def _reach(region: QuadraticRegion, task: Task) -> float:
    """The radius that is very short along every coordinate."""
    frame = region.frame
    sides = scales_at(frame.position(region.centre), task)
    sides = np.minimum(sides, 1e3 * frame.sizes(region.centre))
    return ROUGH_STEP * float((sides / frame.scale)[task.continuous].min())


def _misfit(region: QuadraticRegion) -> float:
    """The model's largest error at the neighbours within two radii."""
    steps = [(e, region.step_to(e)) for e in region.neighbours]
    return max(
        abs(e.value - region.centre.value + region.gain(step))
        for e, step in steps
        if region.frame.length(step) <= 2 * region.radius
    )


def _surveyed(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    if region.is_swamped:
        return evolve(region, radius=0.0).finished(Ending.ROUGH, task)
    if ending := region.verdict():
        return evolve(region, radius=0.0).finished(ending, task)
    return region.with_check(NoiseTest.of(region, task, region.last_promise, _with_survey))


def _with_survey(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    return region.with_check(ValueSurvey.of(region, task, region.last_promise))
