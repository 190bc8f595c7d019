"""A trust region on a quadratic fitted to nearby values, for objectives without a gradient."""

import numpy as np
from attrs import evolve, frozen

from lago._interfaces import LocalProposer
from lago._posterior import Posterior
from lago._records import Array, Evaluation, Proposal, Region, Task
from lago._run import Run
from lago.local._quadratic import (
    MIN_STEP,
    ROUGH_STEP,
    QuadraticRegion,
    first_hessian,
    first_radius,
    max_radius,
    noise_of,
    spread_of,
)

# Prior variances of the model's terms, in units of the radius and of the Hessian's change. The
# gradient is all but free. Cubic terms, and a remainder of their size, blur the distant points.
_GRADIENT_VARIANCE = 1e4
_CUBIC_VARIANCE = 3e-4
_REMAINDER_SHARE = 0.01


@frozen(eq=False)
class _FittedRegion(QuadraticRegion):
    # A step that is owed to the model rather than chosen by it.
    errand: Proposal | None = None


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
        region = _FittedRegion(
            centre,
            first_radius(centre, posterior, run) * 0.5,
            gradient=np.zeros(len(centre.x)),
            hessian=first_hessian(posterior, centre.x, run.task),
            noise=noise_of(posterior, run.task),
            spread=spread_of(run),
            neighbours=run.history,
        )
        return _settled(_refitted(region, run.task), run.task)

    def propose(self, region: Region, task: Task) -> Proposal | None:
        assert isinstance(region, _FittedRegion)
        return region.errand or region.candidate(task)

    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        assert isinstance(region, _FittedRegion)
        centre = trial if trial.value < region.centre.value else region.centre
        if ended := region.ended_if_rough(trial):
            return ended

        step = trial.x - region.centre.x
        length, ratio = float(np.linalg.norm(step)), region.ratio(trial)
        new = evolve(
            region,
            centre=centre,
            errand=None,
            neighbours=(*region.neighbours, region.centre, trial),
        )
        if trial.failed:
            new = evolve(new, radius=length / 2, failures=region.failures + 1)
            return _settled(new, task)
        if region.errand is not None:
            tied = trial.value == region.centre.value
            new = evolve(new, misses=region.with_miss(trial)) if tied else new
            return _settled(_refitted(new, task), task)
        if ratio >= 0.1:
            radius = max(region.radius / 2, length * (2 if ratio > 0.7 else 1))
            radius = min(radius, 10 * length, max_radius(task))
            return _settled(
                _refitted(evolve(new, radius=radius, failures=0, misses=()), task), task
            )

        new = evolve(new, failures=region.failures + 1, misses=region.with_miss(trial))
        new = _refitted(evolve(new, radius=max(length, region.radius / 4) * 0.6), task)
        gain = region.gain(trial.x)
        if new.failures % 3 == 0 and centre is not trial and length > MIN_STEP:
            # Is it the model that is wrong, or the objective that is rough?
            tiny = min(1e-3, 0.9 * ROUGH_STEP / length)
            return evolve(new, errand=Proposal(centre.x + tiny * step, gain))
        gap = _widest_gap(new, task)
        return _settled(new, task) if gap is None else evolve(new, errand=Proposal(gap, gain))


def _refitted(region: _FittedRegion, task: Task) -> _FittedRegion:
    """With the nearest neighbours only, and the model through them."""
    d, centre = int(task.continuous.sum()), region.centre
    known = list(dict.fromkeys(e for e in region.neighbours if not e.failed))
    distances = task.distance(np.array([e.x for e in known]), centre.x)
    wanted = int(1.5 * min((d + 1) * (d + 2) // 2, 8 * d))
    nearest = [known[i] for i in np.argsort(distances) if 0 < distances[i] < np.inf][:wanted]
    if not nearest or region.radius == 0:
        return evolve(region, neighbours=(centre,))
    offsets = np.array([e.x for e in nearest]) - centre.x
    rises = np.array([e.value for e in nearest]) - centre.value
    z = offsets / region.radius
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
        gradient=_GRADIENT_VARIANCE * weights @ z / region.radius,
        hessian=region.hessian + 2 * (z.T * weights) @ z / region.radius**2,
    )


def _widest_gap(region: _FittedRegion, task: Task) -> Array | None:
    """A point in the direction that the close neighbours say least about, if that is little."""
    movable, centre = task.continuous, region.centre.x
    z = (np.array([e.x for e in region.neighbours]) - centre)[:, movable] / region.radius
    lengths = np.linalg.norm(z, axis=1, keepdims=True)
    # Unit vectors, fading beyond a few radii.
    directions = z / np.maximum(lengths, 1e-3) / np.maximum(1, lengths / 4) ** 2
    coverage, axes = np.linalg.eigh(directions.T @ directions)
    if coverage[0] > 0.05:
        return None
    direction = np.zeros(len(centre))
    direction[movable] = axes[:, 0] * region.radius
    sides = [np.clip(centre + sign * direction, 0, 1) for sign in (1, -1)]
    reach = [abs((x - centre) @ direction) for x in sides]
    return max(
        (x for x, r in zip(sides, reach, strict=True) if r >= 0.7 * max(reach)), key=region.gain
    )


def _settled(region: _FittedRegion, task: Task) -> _FittedRegion:
    """A model that promises nothing is believed only once its points surround the centre."""
    if region.radius <= MIN_STEP:
        return evolve(region, ended=True)
    if region.candidate(task) is not None:
        return region
    enough = len(region.neighbours) > task.continuous.sum()
    if not (enough and region.noise):
        close = evolve(region, radius=min(region.radius, ROUGH_STEP)) if enough else region
        if (gap := _widest_gap(close, task)) is not None:
            return evolve(close, errand=Proposal(gap, region.resolution))
    return evolve(region, radius=0.0, ended=True)
