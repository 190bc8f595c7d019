"""What a quadratic model misses at the nearest earlier points, as a polynomial of degree five.

One secant pair cannot see a valley bend, but several values and gradients can. The polynomial is
the mean of a Gaussian process on the quadratic's errors, with the kernel k(z·z') = Σ wₚ (z·z')ᵖ.
It has no constant or linear term, so the centre keeps its value and its gradient. What no
polynomial explains counts as noise that grows with distance, as Taylor's remainder does.

z is an offset from the centre along the c continuous coordinates, in a metric halfway between the
cube's and the Hessian's. Each of the n points has a row for its value, and c rows for its slopes.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from lago._core.records import Array, Evaluation, Mask

_DEGREES = np.arange(6)
_WEIGHTS = np.array([0, 0, 1, 1, 0.3, 0.03])
# How far the quadratic holds: wₚ is divided by this to the power 2p. The likelihood picks one.
REACHES = (1.0, 0.3, 0.1, 0.03, 0.01)
# The weight of the remainder, which grows as a quartic term. The likelihood may leave it out.
_REMAINDER = 0.1
_NUGGET = 1e-9
# Takes a polynomial's coefficients to those of itself and its first three derivatives.
_DERIVATIVES = np.array([np.linalg.matrix_power(np.diag(_DEGREES[1:], 1), j) for j in range(4)])


def kernel(weights: Array, products: Array) -> Array:
    """k and its first three derivatives, (4, ...)."""
    return np.asarray(np.inner(_DERIVATIVES @ weights, products[..., None] ** _DEGREES))


@frozen(eq=False)
class Correction:
    metric: Array  # From a step to z, (d, c)
    points: Array  # (n, c)
    weights: Array
    by_value: Array  # (n,)
    by_slope: Array  # (n, c)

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
    centre: Evaluation, hessian: Array, others: Sequence[Evaluation], movable: Mask
) -> Correction | None:
    """None if the quadratic has no usable error, or the numbers overflow."""
    assert centre.gradient is not None
    curvatures, axes = np.linalg.eigh(hessian[movable][:, movable])
    sizes = np.maximum(np.abs(curvatures) / (np.abs(curvatures).max() or 1.0), 1e-8)
    stretch = (sizes / np.exp(np.log(sizes).mean())) ** 0.25
    metric = np.zeros((len(movable), len(stretch)))
    metric[movable] = axes * stretch

    steps = np.array([e.x for e in others]) - centre.x
    rises = np.array([e.value for e in others]) - centre.value
    linear, quadratic = steps @ centre.gradient, (steps @ hessian * steps).sum(axis=1) / 2
    value_errors = rises - linear - quadratic
    gradients = np.array([centre.gradient if e.gradient is None else e.gradient for e in others])
    slope_errors = (gradients - centre.gradient - steps @ hessian) @ metric / stretch**2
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
    sloped = z[has_slopes]

    def fits(reach: float) -> Iterator[tuple[float, Correction]]:
        """Without the remainder and with it, each after its loss."""
        # The user's own Hessian needs no mending.
        weights = weights_for(reach) * ((_DEGREES > 2) | (centre.hessian is None))
        covariance = covariance_of(z @ span, weights)[rows][:, rows]
        blur = np.diag(_remainder(z, span.shape[1], reach)[rows])
        across_covariance = kernel(weights, sloped @ sloped.T)[1]
        across_blur = np.diag(_remainder(sloped, 1, reach)[len(sloped) :])
        for share in (0, 1):
            squares, volume, solved = _solve(covariance + share * blur, errors)
            solution = np.zeros(len(rows))
            solution[rows] = size * solved[:, 0]
            by_slope = solution[len(z) :].reshape(len(z), -1) @ span.T
            if n_across:
                more = _solve(across_covariance + share * across_blur, across)
                squares, volume = squares + more[0], volume + n_across * more[1]
                by_slope[has_slopes] += size * more[2]
            loss = (len(errors) + n_across * len(across)) * np.log(squares) + volume
            # Where the points cannot tell, as a single value cannot, the longer reach wins.
            loss = loss - np.log(reach) / 2 if 0 < squares < np.inf else np.inf
            yield loss, Correction(metric, z, weights, solution[: len(z)], by_slope)

    options = (option for reach in REACHES for option in fits(reach))
    loss, correction = min(options, key=lambda option: option[0])
    return correction if loss < np.inf else None


def weights_for(reach: float) -> Array:
    return np.asarray(_WEIGHTS / reach ** (2 * _DEGREES))


def _remainder(z: Array, n_slopes: int, reach: float) -> Array:
    """Its variance in the values, then in so many slopes at each point."""
    lengths = np.linalg.norm(z, axis=1)
    variances = np.append(lengths**8, np.repeat(16 * lengths**6, n_slopes))
    return np.asarray(variances * _REMAINDER / reach**8)


def covariance_of(z: Array, weights: Array) -> Array:
    """Between all rows: the values, then each point's slopes."""
    n, c = z.shape
    k = kernel(weights, z @ z.T)
    mixed = (k[1][:, :, None] * z[:, None]).reshape(n, n * c)
    slopes = (k[2][:, None] * z.T)[..., None] * z[:, None, None]
    slopes[:, range(c), :, range(c)] += k[1]
    return np.vstack([np.hstack([k[0], mixed]), np.hstack([mixed.T, slopes.reshape(n * c, -1)])])


def _solve(covariance: Array, errors: Array) -> tuple[float, float, Array]:
    """The whitened errors' sum of squares, the log determinant, and covariance⁻¹ · errors."""
    scale = np.sqrt(covariance.diagonal())[:, None]
    matrix = covariance / scale / scale.T + _NUGGET * np.eye(len(scale))
    factor, solution, failed = lapack.dposv(matrix, errors / scale)
    if failed:
        return np.inf, 0.0, errors
    volume = 2 * np.log(factor.diagonal() * scale[:, 0]).sum()
    return float(np.vdot(errors / scale, solution)), float(volume), solution / scale
