"""How finely points and values can be told apart, and whether a point is a minimum by that."""

from collections.abc import Iterable

import numpy as np

from lago._core.records import EPSILON, Array, Evaluation, Mask, Task

# A variable below this share of its range has bounds that say nothing of its scale.
_WIDE = 1e-4
# A minimum may leave this many resolutions to gain, or shortest steps to go: the curvature that
# it is judged by is only a lower bound, and a long computation rounds more than once.
SLACK = 1e3
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


def position_of(evaluation: Evaluation, origin: Array) -> Array:
    return evaluation.x - origin if evaluation.position is None else evaluation.position


def sizes_at(position: Array, floor: Array) -> Array:
    """The variables' magnitudes, as shares of their ranges."""
    return np.maximum(np.abs(position), floor)


def scales_at(position: Array, task: Task) -> Array:
    """The side of a sensible box: the cube's, but ten times the variable where that is wide."""
    sizes = sizes_at(position, task.unit)
    return np.where(sizes < _WIDE, 10 * sizes, 1.0)


def rounding_of(value: float) -> float:
    """The error of a value. One that fills single precision and no more was computed in it."""
    mantissa = float(np.frexp(value)[0])
    is_single = (mantissa * 2**24).is_integer() and not (mantissa * 2**12).is_integer()
    return abs(value) * (_SINGLE_EPSILON if is_single else 2 * EPSILON)


def tolerance_at(value: float, noise: float) -> float:
    """The gain that may be left at a minimum."""
    return max(SLACK * 2 * EPSILON * abs(value), 2 * rounding_of(value), 2 * noise)


def doubtful_axes(
    centre: Evaluation, others: Iterable[Evaluation], task: Task, gain: float, steps: Array
) -> Mask:
    """The coordinates along which the gradients do not rule out more than `gain` and `steps`.

    A model's curvature may be a guess. But on a convex quadratic, a step s that changes the
    gradient by y proves a curvature of at least yᵢ²/(s·y) along each coordinate i.
    """
    assert centre.gradient is not None
    slopes, proven = centre.gradient, np.zeros(len(centre.x))
    for other in others:
        if other.gradient is not None:
            step = position_of(other, task.origin) - position_of(centre, task.origin)
            change = other.gradient - slopes
            # A quadratic's values show the same bend. A steep wall's, or a wild trial's, do not.
            by_values = 2 * (other.value - centre.value - float(slopes @ step))
            if 0 < (bend := float(step @ change)) <= 3 * by_values + gain:
                proven = np.maximum(proven, change * (change / bend))
    room = np.where(slopes > 0, centre.x, 1 - centre.x)
    to_bottom = np.abs(slopes) / np.maximum(proven, 1e-300)
    held = (room == 0) & (slopes != 0)
    level = (proven > 0) & ((to_bottom <= steps) | (np.abs(slopes) * to_bottom / 2 <= gain))
    return np.asarray(task.continuous & ~held & ~level)


def has_secant_step(
    centre: Evaluation, others: Iterable[Evaluation], task: Task, gain: float, steps: Array
) -> bool:
    """Whether the gradients point to more than `gain` and `steps` along some valley."""
    assert centre.gradient is not None
    free = task.continuous & (centre.x > 0) & (centre.x < 1)
    sloped = [e for e in others if e.gradient is not None]
    if not (sloped and free.any()):
        return False
    moves = np.array([position_of(e, task.origin) for e in sloped]) - position_of(
        centre, task.origin
    )
    changes = np.array([e.gradient for e in sloped]) - centre.gradient
    if not np.isfinite(changes).all():
        return True
    # The smallest weights favour no pair for its length.
    sizes = np.abs(changes[:, free]).max(axis=1, keepdims=True) + 1e-300
    weights = np.linalg.lstsq((changes[:, free] / sizes).T, -centre.gradient[free], 1e-12)[0]
    step = weights @ (moves / sizes) * free
    return bool((np.abs(step) > steps).any() and abs(centre.gradient @ step) / 2 > gain)
