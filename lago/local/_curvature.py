"""Quasi-Newton updates: each turns a Hessian, a step and the gradient's change into a Hessian."""

import numpy as np

from lago._core.records import Array


def sr1(hessian: Array, step: Array, change: Array) -> Array:
    """The symmetric rank-one update, skipped where its denominator is negligible."""
    residual = change - hessian @ step
    size = np.abs(residual).max()
    # The paper's ≥ would divide 0 by 0 on an exact quadratic.
    if size == 0:
        return hessian
    direction = residual / size
    if abs(direction @ step) <= 1e-8 * np.linalg.norm(step) * np.linalg.norm(direction):
        return hessian
    return np.asarray(hessian + size / (direction @ step) * np.outer(direction, direction))


def damped_bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """The BFGS update with Powell's damping, which keeps the Hessian positive definite."""
    curvatures, axes = np.linalg.eigh(hessian)
    if curvatures[0] <= 0:
        # A region's first Hessian comes from the surrogate and may be indefinite, or zero.
        floor = 1e-6 * np.abs(curvatures).max() or np.abs(change).max() / np.abs(step).max()
        if floor == 0:
            return hessian
        hessian = axes * np.maximum(np.abs(curvatures), floor) @ axes.T
    expected = hessian @ step
    modelled, measured = step @ expected, step @ change
    if measured < 0.2 * modelled:
        weight = 0.8 * modelled / (modelled - measured)
        change = weight * change + (1 - weight) * expected
    added = np.outer(change / (step @ change), change)
    return np.asarray(hessian + added - np.outer(expected / modelled, expected))
