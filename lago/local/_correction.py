"""What a quadratic model misses at a descent's earlier points, as a polynomial of degree five.

One secant pair cannot see a valley bend, but several values and gradients can. The polynomial is
the mean of a Gaussian process on the quadratic's errors, with the kernel k(z·z') = Σ wₚ (z·z')ᵖ.
It has no constant or linear term, so the centre keeps its value and its gradient.

z is an offset from the centre along the c continuous coordinates, in a metric halfway between the
cube's and the Hessian's. Each of the n points has a row for its value, and c rows for its slopes.
"""

import math
from collections.abc import Sequence

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from lago._core.records import Array, Evaluation, Mask

_DEGREES = np.arange(6)
_WEIGHTS = np.array([0, 0, 1, 1, 0.3, 0.03])
# How far the quadratic holds: wₚ is divided by this to the power 2p. The likelihood picks one.
_REACHES = np.array([1.0, 0.3, 0.1, 0.03, 0.01])
_NUGGET = 1e-9
# Takes a polynomial's coefficients to those of itself and its first three derivatives.
_DERIVATIVES = np.array([np.linalg.matrix_power(np.diag(_DEGREES[1:], 1), j) for j in range(4)])


def _kernel(weights: Array, products: Array) -> Array:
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
        k = _kernel(self.weights, points @ z)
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
    rows = np.concatenate([has_value, np.repeat(has_slopes, len(stretch))])
    errors = np.concatenate([value_errors, slope_errors.ravel()])[rows]
    if not (errors.any() and np.isfinite(errors).all()):
        return None

    z = steps @ metric
    # The user's own Hessian needs no mending.
    weights = _WEIGHTS if centre.hessian is None else _WEIGHTS * (_DEGREES > 2)
    options = weights / _REACHES[:, None] ** (2 * _DEGREES)
    losses, solutions = zip(
        *(_solve(_covariance(z, option)[rows][:, rows], errors) for option in options), strict=True
    )
    # Where the points cannot tell, as a single value cannot, the longer reach wins.
    best = int(np.argmin(losses - np.log(_REACHES) / 2))
    if losses[best] == np.inf:
        return None
    solution = np.zeros(len(rows))
    solution[rows] = solutions[best]
    by_value, by_slope = np.split(solution, [len(z)])
    return Correction(metric, z, options[best], by_value, by_slope.reshape(z.shape))


def _covariance(z: Array, weights: Array) -> Array:
    """Between all rows: the values, then each point's slopes."""
    n, c = z.shape
    k = _kernel(weights, z @ z.T)
    mixed = (k[1][:, :, None] * z[:, None]).reshape(n, n * c)
    slopes = np.einsum("ab,ij->aibj", k[1], np.eye(c)) + np.einsum("ab,bi,aj->aibj", k[2], z, z)
    return np.vstack([np.hstack([k[0], mixed]), np.hstack([mixed.T, slopes.reshape(n * c, -1)])])


def _solve(covariance: Array, errors: Array) -> tuple[float, Array]:
    """The likelihood's loss at the best signal variance, and covariance⁻¹ · errors."""
    scale, size = np.sqrt(covariance.diagonal()), np.abs(errors).max()
    matrix = covariance / scale / scale[:, None] + _NUGGET * np.eye(len(scale))
    targets = errors / size / scale
    factor, solution, failed = lapack.dposv(matrix, targets)
    if failed or not 0 < targets @ solution < np.inf:
        return np.inf, errors
    loss = len(errors) * np.log(targets @ solution) + 2 * np.log(factor.diagonal() * scale).sum()
    return float(loss), solution / scale * size
