"""What a quadratic model misses at the nearest earlier points, as a polynomial of degree five.

One secant pair cannot see a valley bend, but several values and gradients can. The polynomial is
the mean of a Gaussian process on the quadratic's errors, with the kernel k(z·z') = Σ wₚ (z·z')ᵖ.
It has no constant or linear term, so the centre keeps its value and its gradient. What no
polynomial explains counts as noise that grows with distance, as Taylor's remainder does.

z is an offset from the centre along the c continuous coordinates, in a metric halfway between the
cube's and the Hessian's. Each of the n points has a row for its value, and c rows for its slopes.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product

import numpy as np
from attrs import frozen

from lago._core.frame import Frame
from lago._core.records import Array, Evaluation, Mask
from lago.local._models.regression import Regression, regress

_DEGREES = np.arange(6)
_WEIGHTS = np.array([0, 0, 1, 1, 0.3, 0.03])
# How far the quadratic holds: wₚ is divided by this to the power 2p. The likelihood picks one.
REACHES = (1.0, 0.3, 0.1, 0.03, 0.01)
# The weight of the remainder, which grows as a quartic term. The likelihood may leave it out.
_REMAINDER = 0.1
_NUGGET = 1e-9
# Takes a polynomial's coefficients to those of itself and its first three derivatives.
_DERIVATIVES = np.array([np.linalg.matrix_power(np.diag(_DEGREES[1:], 1), j) for j in range(4)])

Choice = tuple[int, int]  # Which reach, and whether there is a remainder


def kernel(weights: Array, products: Array) -> Array:
    """k and its first three derivatives, (4, ...)."""
    powers = np.vander(products.ravel(), len(_DEGREES), increasing=True)
    return np.asarray(_DERIVATIVES @ weights @ powers.T).reshape(4, *products.shape)


@frozen(eq=False)
class Correction:
    metric: Array  # From a step to z, (d, c)
    points: Array  # (n, c)
    weights: Array
    by_value: Array  # (n,)
    by_slope: Array  # (n, c)
    choice: Choice | None = None

    @property
    def is_determined(self) -> bool:
        """Whether it has twice as many rows as quadratic and cubic terms."""
        n, c = self.points.shape
        return bool(n * (c + 1) >= 2 * (math.comb(c + 3, 3) - c - 1))

    def at(self, step: Array) -> tuple[float, Array, Array]:
        """The polynomial's value, gradient and Hessian."""
        z, points = step @ self.metric, self.points
        k = kernel(self.weights, points @ z)
        value, slope, bend = self.by_value * k[:3] + self.by_slope @ z * k[1:]
        mixed = self.by_slope.T * k[2] @ points
        gradient = slope @ points + k[1] @ self.by_slope
        hessian = points.T * bend @ points + mixed + mixed.T
        return float(value.sum()), self.metric @ gradient, self.metric @ hessian @ self.metric.T


def fit_correction(
    centre: Evaluation,
    hessian: Array,
    others: Sequence[Evaluation],
    movable: Mask,
    frame: Frame,
    last: Correction | None = None,
) -> Correction | None:
    """None if the quadratic has no usable error, or the numbers overflow."""
    assert centre.gradient is not None
    curvatures, axes = np.linalg.eigh((hessian * frame.squares)[movable][:, movable])
    sizes = np.maximum(np.abs(curvatures) / (np.abs(curvatures).max() or 1.0), 1e-8)
    stretch = (sizes / np.exp(np.log(sizes).mean())) ** 0.25
    metric = np.zeros((len(movable), len(stretch)))
    metric[movable] = axes * stretch
    metric, for_slopes = metric / frame.scale[:, None], metric * frame.scale[:, None] / stretch**2

    steps = frame.offsets(others, centre)
    rises = np.array([e.value for e in others]) - centre.value
    linear, quadratic = steps @ centre.gradient, (steps @ hessian * steps).sum(axis=1) / 2
    value_errors = rises - linear - quadratic
    gradients = np.array([centre.gradient if e.gradient is None else e.gradient for e in others])
    slope_errors = (gradients - centre.gradient - steps @ hessian) @ for_slopes
    # A value far out of scale with the model is a cliff or a penalty, not curvature.
    smooth = np.abs(value_errors) < 1e3 * (np.abs(linear) + np.abs(quadratic))
    has_value = smooth & (np.abs(rises) > 1e5 * np.finfo(float).eps * abs(centre.value))
    has_slopes = smooth & [e.gradient is not None for e in others]
    value_errors, slope_errors = value_errors[has_value], slope_errors[has_slopes]
    size = np.abs(np.append(value_errors, slope_errors)).max(initial=0)
    if not 0 < size < np.inf:
        return None

    # Slopes across the points' span are independent of all else, so the rows need not grow with c.
    z = steps @ metric
    span = np.linalg.qr(z.T)[0] if len(z) < len(stretch) else np.eye(len(stretch))
    within = slope_errors @ span
    across = (slope_errors - within @ span.T) / size
    n_across = len(stretch) - span.shape[1] if has_slopes.any() else 0
    rows = np.concatenate([has_value, np.repeat(has_slopes, span.shape[1])])
    errors = np.append(value_errors, within)[:, None] / size
    sloped, lengths = z[has_slopes], np.linalg.norm(z, axis=1)
    of_slopes = 16 * lengths**6
    remainder = np.append(lengths**8, np.repeat(of_slopes, span.shape[1]))[rows]

    # A given Hessian needs no mending, unless it lacks a part, as the Fisher information does.
    terms, within_span = (_DEGREES > 2) | (not _is_whole(centre, others[0], steps[0])), z @ span

    @cache
    def covariances(reach: float) -> Array:
        whole = covariance_of(within_span, weights_for(reach) * terms)
        return whole if rows.all() else whole[np.ix_(rows, rows)]

    @cache
    def fit(choice: Choice) -> tuple[float, Regression | None, Regression | None]:
        """The likelihood's loss, and the regressions within the span and across it."""
        reach, other = REACHES[choice[0]], None
        blur = choice[1] * _REMAINDER / reach**8
        found = regress(covariances(reach), errors, blur=blur * remainder, nugget=_NUGGET)
        if found and n_across:
            covariance = kernel(weights_for(reach) * terms, sloped @ sloped.T)[1]
            other = regress(covariance, across, blur=blur * of_slopes[has_slopes], nugget=_NUGGET)
        if not found or (n_across and not other):
            return np.inf, None, None
        squares = found.squares.sum() + (other.squares.sum() if other else 0.0)
        loss = (len(errors) + n_across * len(across)) * np.log(squares) + found.volume
        # Where the points cannot tell, as a single value cannot, the longer reach wins.
        loss += (n_across * other.volume if other else 0.0) - np.log(reach) / 2
        return loss if np.isfinite(loss) else np.inf, found, other

    choice = _least(lambda choice: fit(choice)[0], last.choice if last else None)
    loss, found, other = fit(choice)
    if found is None or loss == np.inf:
        return None
    solution = np.zeros(len(rows))
    solution[rows] = size * found.weights[:, 0]
    by_slope = solution[len(z) :].reshape(len(z), -1) @ span.T
    by_slope[has_slopes] += size * other.weights if other else 0.0
    weights = weights_for(REACHES[choice[0]]) * terms
    return Correction(metric, z, weights, solution[: len(z)], by_slope, choice)


def _is_whole(centre: Evaluation, other: Evaluation, step: Array) -> bool:
    """Whether given Hessians account for the change in the gradient, as far as can be told."""
    if centre.hessian is None or other.hessian is None or other.gradient is None:
        return centre.hessian is not None
    assert centre.gradient is not None
    missed = other.gradient - centre.gradient - (centre.hessian + other.hessian) @ step / 2
    return bool(
        np.linalg.norm(missed) <= np.linalg.norm((other.hessian - centre.hessian) @ step) / 2
    )


def _least(loss: Callable[[Choice], float], start: Choice | None) -> Choice:
    """The best choice seldom moves far in one step, so it is sought downhill from the last."""
    choices = list(product(range(len(REACHES)), (0, 1)))
    if start is None:
        return min(choices, key=loss)
    near = (c for c in choices if abs(c[0] - start[0]) + abs(c[1] - start[1]) <= 1)
    return _least(loss, best) if loss(best := min(near, key=loss)) < loss(start) else start


def weights_for(reach: float) -> Array:
    return np.asarray(_WEIGHTS / reach ** (2 * _DEGREES))


def covariance_of(z: Array, weights: Array) -> Array:
    """Between all rows: the values, then each point's slopes."""
    n, c = z.shape
    k = kernel(weights, z @ z.T)
    covariance = np.empty((n + n * c,) * 2)
    covariance[:n, :n], covariance[:n, n:] = k[0], (k[1][:, :, None] * z[:, None]).reshape(n, -1)
    slopes = (k[2][:, None] * z.T)[..., None] * z[:, None, None]
    np.einsum("iaja->ija", slopes)[...] += k[1][..., None]
    covariance[n:, :n], covariance[n:, n:] = covariance[:n, n:].T, slopes.reshape(n * c, -1)
    return covariance
