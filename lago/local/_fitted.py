"""The region of a descent without a gradient: a quadratic fitted to the nearest values."""

from collections.abc import Iterable

import numpy as np
from attrs import evolve, frozen

from lago._core.records import Array, Evaluation, Task
from lago.local._frame import Frame
from lago.local._region import QuadraticRegion

# Prior variances of the model's terms, in units of the radius and of the Hessian's change. The
# gradient is all but free. Cubic terms, and a remainder of their size, blur the distant points.
_GRADIENT_VARIANCE = 1e4
_CUBIC_VARIANCE = 3e-4
_REMAINDER_SHARE = 0.01
# A value this many times as steep as most is a cliff or a penalty, not curvature.
_CLIFF = 1e4
# The points cover a direction if their unit vectors' squares along it sum to this.
_COVERED = 0.05
# No smooth function is this many times as steep over a short step as over far longer ones.
_NOISY_SLOPE = 30
# Thresholds of ρ, the decrease achieved over the decrease predicted.
POOR, _GOOD = 0.1, 0.7


@frozen(eq=False)
class FittedRegion(QuadraticRegion):
    handed_over: bool = False  # From a gradient that led no further

    def noise_shown_by(self, trial: Evaluation, task: Task) -> float:
        """The size of the noise or of the steps that this trial reveals, or 0.

        A smooth function changes in proportion to a very short step. Noise changes as much as
        over a far longer one, and a stepped function not at all.
        """
        if trial.failed:
            return 0.0
        *earlier, new = misses = self.with_miss(trial)
        if new.change == 0:
            # One tie can be a step to the mirror image.
            ties = [miss for miss in misses if miss.change == 0]
            if len(ties) < 2:
                return 0.0
            return max(max(tie.promise, self.spread * tie.length**2) for tie in ties)
        longer = sorted(
            (m for m in earlier if m.length >= 100 * new.length), key=lambda m: m.length
        )
        slope = max((m.change / m.length for m in longer[:3]), default=np.inf)
        is_short = self.shortness(self.step_to(trial), task) >= 1
        return new.change if is_short and new.change > _NOISY_SLOPE * slope * new.length else 0.0


def nearest(
    centre: Evaluation, others: Iterable[Evaluation], frame: Frame, task: Task, wanted: int = 0
) -> tuple[list[Evaluation], Array]:
    """The points that a model is fitted to, by default a quadratic, and the steps to them."""
    d = int(task.continuous.sum())
    known = list(dict.fromkeys(e for e in others if not e.failed))
    offsets = np.reshape([frame.offset(e, centre) for e in known], (len(known), task.n_dims))
    distances = task.distance(offsets, np.zeros(task.n_dims), frame.scale)
    wanted = wanted or int(1.5 * min((d + 1) * (d + 2) // 2, 8 * d))
    chosen = [i for i in np.argsort(distances) if 0 < distances[i] < np.inf][:wanted]
    return [known[i] for i in chosen], offsets[chosen]


def fit_weights(
    offsets: Array, extents: Array | float, rises: Array, bends: Array
) -> tuple[Array, Array]:
    """The gradients of k models, and their Hessians' least changes.

    `rises` (n, k) are the changes over the n `offsets`, of which the old Hessians explain `bends`.
    """
    z = offsets / extents
    products = z @ z.T
    squares = products.diagonal()
    cubic = products**3 + np.diag(_REMAINDER_SHARE * squares**3)
    covariance = _GRADIENT_VARIANCE * products + products**2 + _CUBIC_VARIANCE * cubic
    steepness = np.abs(rises[:, 0]) / np.maximum(squares, np.sqrt(squares))
    limit = _CLIFF * np.quantile(steepness, 0.3) if steepness.all() else np.finfo(float).max
    scale = ((steepness <= limit) / np.sqrt(covariance.diagonal()))[:, None]
    matrix = covariance * scale.T * scale + 1e-13 * np.eye(len(z))
    weights = (scale * np.linalg.solve(matrix, scale * (rises - bends))).T
    changes = 2 * (z.T * weights[:, None]) @ z / np.outer(extents, extents)
    return _GRADIENT_VARIANCE * weights @ z / extents, changes


def refitted(region: FittedRegion, task: Task) -> FittedRegion:
    """With the nearest neighbours only, and the model through them."""
    centre = region.centre
    neighbours, offsets = nearest(centre, region.neighbours, region.frame, task)
    if not neighbours or region.radius == 0:
        return evolve(region, neighbours=(centre,))
    rises = np.array([e.value for e in neighbours]) - centre.value
    bends = (offsets @ region.hessian * offsets).sum(axis=1) / 2
    extents = region.radius * region.frame.scale
    # Slopes that a bound holds stay large. A fit from zero would put part of them in the Hessian.
    old = region.gradient - region.hessian @ region.step_to(region.neighbours[0])
    held = old * region.frame.held(old, centre)
    rises = rises - offsets @ held
    (rest,), (change,) = fit_weights(offsets, extents, rises[:, None], bends[:, None])
    gradient, hessian = held + rest, region.hessian + change
    return evolve(region, neighbours=(centre, *neighbours), gradient=gradient, hessian=hessian)


def fitted_radius(radius: float, length: float, ratio: float) -> float:
    """After a step. A fitted model's miss may be its points' fault, and it holds only near them."""
    if not ratio >= POOR:
        return 0.6 * max(length, radius / 4)
    return min(max(radius / 2, length * (2 if ratio > _GOOD else 1)), 10 * length)


def least_covered(region: QuadraticRegion, basis: Array, task: Task) -> Array | None:
    """The direction in this span that the close neighbours say least about, if that is little."""
    extents = region.radius * region.frame.scale
    z = (np.array([region.step_to(e) for e in region.neighbours]) / extents)[:, task.continuous]
    lengths = np.linalg.norm(z, axis=1, keepdims=True)
    # Unit vectors, fading beyond a few radii.
    directions = z / np.maximum(lengths, 1e-3) / np.maximum(1, lengths / 4) ** 2 @ basis
    coverage, axes = np.linalg.eigh(directions.T @ directions)
    return None if coverage[0] > _COVERED else basis @ axes[:, 0]


def widest_gap(region: QuadraticRegion, task: Task) -> Array | None:
    """A step in the direction that is least covered, if any is."""
    movable, extents = task.continuous, region.radius * region.frame.scale
    if (gap := least_covered(region, np.eye(movable.sum()), task)) is None:
        return None
    direction = np.zeros(task.n_dims)
    direction[movable] = gap
    room = region.frame.room(region.centre)
    sides = [np.clip(sign * direction * extents, *room) for sign in (1, -1)]
    reach = [abs(step / extents @ direction) for step in sides]
    step = max(
        (x for x, r in zip(sides, reach, strict=True) if r >= 0.7 * max(reach)), key=region.gain
    )
    return step if region.frame.resolves(step, region.centre, task) else None
