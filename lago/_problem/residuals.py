"""Reads a fit's residuals and their Jacobian, and folds very many into a sketch.

A sketch adds up every `SKETCH_SIZE`th residual with random signs, which keeps the length of any
change in them to a few percent. That is all that a model's curvature needs, while the value and the
gradient stay exact.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from lago._core.checks import check_choice, check_number, warn
from lago._core.losses import LOSSES, Loss
from lago._core.records import SKETCH_SIZE, Array
from lago._problem.arrays import as_floats


def read_loss(
    least_squares: Any, loss: Any, f_scale: Any, absolute_sigma: Any = False
) -> Loss | None:
    check_choice("least_squares", least_squares, [False, True])
    check_choice("loss", loss, LOSSES)
    check_choice("absolute_sigma", absolute_sigma, [False, True])
    if absolute_sigma and not least_squares:
        raise ValueError("`absolute_sigma` has no use without least_squares=True")
    chosen = Loss(loss, check_number("f_scale", f_scale, 1e-150, 1e150))
    if not least_squares and chosen != Loss():
        raise ValueError("`loss` and `f_scale` have no use without least_squares=True")
    if loss == "linear" and f_scale != 1:
        warn("`f_scale` has no effect on loss='linear'")
    return chosen if least_squares else None


def _real_array(given: Any, what: str) -> Array:
    try:
        if isinstance(given, str | bytes):
            raise TypeError
        return as_floats(given)
    except (TypeError, ValueError):
        raise ValueError(f"{what} as an array of real numbers, got {given!r:.300}") from None


def read_residuals(given: Any) -> Array:
    residuals = _real_array(given, "`func` must return the residuals")
    if not residuals.size:
        raise ValueError("`func` must return at least one residual")
    return residuals.ravel()


def is_broadcast(given: Any) -> bool:
    """Whether the residuals are n × n differences between a row and a column, however weighed."""
    shape: tuple[int, ...] = getattr(given, "shape", ())
    if len(shape) != 2 or not shape[0] == shape[1] > 2:
        return False
    every = max(shape[0] // 20, 1)
    return bool(np.linalg.matrix_rank(as_floats(given)[::every, ::every]) <= 2)


def read_jacobian(given: Any, n_residuals: int, n_dims: int, reals: list[int]) -> Array:
    """With a column for each dimension, and 0 in those that are not Real."""
    matrix = _real_array(given, "`jac` must give the Jacobian")
    shape = matrix.shape
    if matrix.ndim != 2:
        # Residuals may have any shape, and a single row or column may come bare.
        has_columns = matrix.ndim > 2 or (matrix.ndim == n_residuals == 1)
        matrix = matrix.reshape(-1, max(shape[-1], 1) if has_columns else 1)
    if len(matrix) != n_residuals or matrix.shape[1] not in (n_dims, len(reals)):
        raise ValueError(
            f"`jac` must give shape {(n_residuals, n_dims)}, a row for each residual, got {shape}"
        )
    full = np.zeros((n_residuals, n_dims))
    full[:, reals] = matrix[:, reals] if matrix.shape[1] == n_dims else matrix
    return full


@lru_cache(1)
def _signs(n: int) -> Array:
    # Journals hold sketches, and only the legacy generator promises the same stream for ever.
    return 2.0 * np.random.RandomState(0).randint(2, size=n) - 1


def _folded(rows: Array) -> Array:
    signed = (rows.T * _signs(len(rows))).T
    n_whole = len(rows) - len(rows) % SKETCH_SIZE
    folded: Array = signed[:n_whole].reshape(-1, SKETCH_SIZE, *rows.shape[1:]).sum(axis=0)
    folded[: len(rows) - n_whole] += signed[n_whole:]
    return folded


def sketch_of(residuals: Array, loss: Loss) -> Array:
    """The residuals themselves if they are few. A robust loss comes before the folding."""
    if len(residuals) < SKETCH_SIZE:
        return residuals
    return _folded(np.sqrt(loss.weights(residuals)[0]) * residuals)


def slopes_of(jacobian: Array, residuals: Array | None, sketch: Array, loss: Loss) -> Array:
    """Rows for the gradient, the sketch's Jacobian and, if it is folded, a root of JᵀJ."""
    if residuals is None:
        # They were let go, so this is only the start of a descent, which needs no precision.
        rows = _folded(jacobian)
        gradient = 2 * sketch @ rows
    else:
        shares, weights, _ = loss.weights(residuals)
        gradient, rows = 2 * (weights * residuals) @ jacobian, jacobian
        if len(jacobian) < SKETCH_SIZE:
            return np.vstack([gradient, rows])
        rows = _folded((weights / np.sqrt(shares))[:, None] * jacobian)
    return np.vstack([gradient, rows, np.linalg.qr(np.nan_to_num(jacobian), mode="r")])
