"""Cholesky factors, through LAPACK directly: SciPy's checks cost more than a small solve."""

import numpy as np
from scipy.linalg import lapack

from lago._core.records import Array


def cholesky(matrix: Array) -> Array:
    factor, info = lapack.dpotrf(matrix, lower=True, clean=True)
    if info != 0 or not np.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return np.asarray(factor)


def solve(factor: Array, right: Array, transposed: bool = False) -> Array:
    """L⁻¹ right, or L⁻ᵀ right."""
    return np.asarray(lapack.dtrtrs(factor, right, lower=True, trans=int(transposed))[0])


def inverse(factor: Array) -> Array:
    """(L Lᵀ)⁻¹."""
    lower = lapack.dpotri(factor, lower=True)[0]
    whole = np.add(lower, lower.T, order="C")
    np.fill_diagonal(whole, lower.diagonal())
    return np.asarray(whole)


def extend(factor: Array, cross: Array, corner: Array) -> Array:
    """The factor of [[L Lᵀ, cross], [crossᵀ, corner]], in O(n²) per new row."""
    if len(corner) == 0:
        return np.asfortranarray(factor)
    below = solve(factor, cross).T
    return stacked(factor, below, cholesky(corner - below @ below.T))


def stacked(top: Array, below: Array, corner: Array) -> Array:
    """[[top, 0], [below, corner]], in LAPACK's order."""
    n = len(top)
    whole = np.zeros((n + len(corner),) * 2, order="F")
    whole[:n, :n], whole[n:, :n], whole[n:, n:] = top, below, corner
    return whole


def with_nugget(matrix: Array, nugget: float) -> Array:
    """Relative to each diagonal entry, since slopes and values differ in scale. In place."""
    np.fill_diagonal(matrix, matrix.diagonal() + nugget * matrix.diagonal())
    return matrix
