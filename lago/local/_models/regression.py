"""The regression that all fitted models share: Gaussian errors, with a linear term that is free."""

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from lago._core.records import Array

# The points say nothing of a slope that they span by less than this share.
UNSEEN = 1e-7


@frozen(eq=False)
class Regression:
    """Of k outputs on n rows.

    Attributes:
        weights: The covariance's inverse times what the slopes leave, (n, k).
        squares: The whitened sums of squares of that, (k,), with `n_spare` degrees of freedom.
        volume: The logarithm of the determinant that goes with them in the likelihood.
        slopes: (c, k), and 0 along what the points do not span.
        root: Of their covariance, (c, rank), for errors of size 1.
    """

    weights: Array
    squares: Array
    volume: float
    n_spare: int
    slopes: Array
    root: Array


def regress(
    covariance: Array, errors: Array, z: Array | None = None, *, blur: Array, nugget: float
) -> Regression | None:
    """With a free slope in the offsets `z`, if given. None if the numbers are not fit for it.

    `blur` is added to the variances, and then `nugget` as a share of them.
    """
    scale, c = (covariance.diagonal() + blur)[:, None] ** -0.5, 0 if z is None else z.shape[1]
    matrix = covariance * (scale * scale.T)
    matrix.flat[:: len(matrix) + 1] = 1 + nugget
    factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
    columns = errors if z is None else np.hstack([z, errors])
    white = lapack.dtrtrs(factor, columns * scale, lower=1)[0]
    if failed or not np.isfinite(white).all():
        return None
    volume, left = 2 * np.log(factor.diagonal() / scale[:, 0]).sum(), white[:, c:]
    root, slopes = np.zeros((0, 0)), left[:0]
    if z is not None:
        basis, sizes, axes = np.linalg.svd(white[:, :c], full_matrices=False)
        rank = np.linalg.matrix_rank(z / np.linalg.norm(z, axis=1, keepdims=True), UNSEEN)
        root, explained = axes[:rank].T / sizes[:rank], basis[:, :rank].T @ left
        slopes, left = root @ explained, left - basis[:, :rank] @ explained
        volume += 2 * np.log(sizes[:rank]).sum()
    weights = lapack.dtrtrs(factor, left, lower=1, trans=1)[0] * scale
    squares, n_spare = (left * left).sum(axis=0), len(left) - root.shape[1]
    return Regression(weights, squares, float(volume), n_spare, slopes, root)
