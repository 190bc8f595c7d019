"""Quasi-Newton updates: each turns a Hessian, a step and the gradient's change into a Hessian."""

from collections.abc import Callable

import numpy as np

from lago._core.records import Array, Mask

Update = Callable[[Array, Array, Array], Array]
# A step meets a wall if the rise is this many times what the first slope explains, and the last
# slope that many times the mean one, as under a sixth power.
WALL, _WALL_POWER = 10, 6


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


def convex_sr1(hessian: Array, step: Array, change: Array, update: Update = sr1) -> Array:
    """`update`, or BFGS where that would turn indefinite though the step measured convexity."""
    updated = update(hessian, step, change)
    if not np.isfinite(updated).all():
        return hessian
    lowest, highest = np.linalg.eigvalsh(updated)[[0, -1]]
    is_belied = step @ change > 0 and lowest < -1e-12 * abs(highest)
    return damped_bfgs(hessian, step, change) if is_belied else updated


def guarded_sr1(hessians: Array, step: Array, changes: Array) -> Array:
    """SR1, or Powell's symmetric update, the least change, where SR1's would be far larger.

    It takes k outputs at once. Both add a·bᵀ and its transpose.
    """
    residuals = changes - hessians @ step
    sizes = np.abs(residuals).max(axis=1, keepdims=True)
    ways = residuals / np.where(sizes > 0, sizes, 1)
    along, dual = (ways @ step)[:, None], step / (step @ step)
    is_safe = np.abs(along) > 0.01 * np.linalg.norm(ways, axis=1)[:, None] * np.linalg.norm(step)
    a = sizes * np.where(is_safe, ways, ways - along / 2 * dual)
    b = np.where(is_safe, ways / np.where(is_safe, 2 * along, 1), dual)
    half = a[:, :, None] * b[:, None]
    return np.asarray(hessians + (half + half.swapaxes(1, 2)))


def meets_wall(rise: Array | float, first: Array | float, last: Array | float) -> Mask:
    """Whether a step's curvature lies at its far end. The slopes are times the step."""
    is_late = last * np.sign(rise) > _WALL_POWER * np.abs(rise)
    return np.asarray(is_late & (np.abs(rise) > WALL * np.abs(first)))


def with_guess_rescaled(
    updated: Array, before: Array, earlier: Array, step: Array, change: Array
) -> Array:
    """`updated`, with its curvature across all steps so far scaled by how `before` erred there.

    In many dimensions each step enters a new direction, and the guess for all of them is usually
    off by a like factor. The secant equations of the `earlier` steps and of `step` still hold.
    """
    measured, modelled = float(step @ change), float(step @ before @ step)
    guessed = float(step @ _across(before, earlier) @ step)
    if not (guessed > 0 and measured > 0):
        return updated
    error = (measured - modelled) / (guessed + 0.1 * abs(modelled))
    # One direction is weak evidence for all the others.
    factor = np.clip(1 + error, 0.5, 4) ** 0.3
    return np.asarray(updated + (factor - 1) * _across(updated, np.vstack([earlier, step])))


def _across(hessian: Array, steps: Array) -> Array:
    """The part that acts on none of the steps: a Schur complement."""
    basis = np.linalg.qr(steps.T)[0]
    pulls = hessian @ basis
    return np.asarray(hessian - pulls @ np.linalg.pinv(basis.T @ pulls, hermitian=True) @ pulls.T)
