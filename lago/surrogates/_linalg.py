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
    n, added = len(factor), len(corner)
    if added == 0:
        return np.asfortranarray(factor)
    whole = np.zeros((n + added, n + added), order="F")
    whole[:n, :n] = factor
    whole[n:, :n] = below = solve(factor, cross).T
    whole[n:, n:] = cholesky(corner - below @ below.T)
    return whole


def with_nugget(matrix: Array, nugget: float) -> Array:
    """Relative to each diagonal entry, since slopes and values differ in scale. In place."""
    np.fill_diagonal(matrix, matrix.diagonal() + nugget * matrix.diagonal())
    return matrix
