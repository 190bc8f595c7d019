"""How finely points and values can be told apart."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

from lago._core.records import EPSILON, Array, Evaluation, Mask, Task

# A variable below this share of its range has bounds that say nothing of its scale.
_WIDE = 1e-4
# As a share of the cube. A step that also keeps a constraint may end this far short of a side.
_ON_SIDE = 1e-7
# A minimum may leave this many resolutions to gain, or shortest steps to go: the curvature that
# it is judged by is only a lower bound, and a long computation rounds more than once.
SLACK = 1e3
# The shortest step worth taking, as a share of the variable.
FINEST = 1e-13
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
_MANY = 1000
_P = ParamSpec("_P")
_R = TypeVar("_R")


def quietly(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """An objective may return 1e308. What overflows from it is checked where it matters."""

    @wraps(method)
    def quiet(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return method(*args, **kwargs)

    return quiet


def position_of(evaluation: Evaluation, origin: Array) -> Array:
    return evaluation.x - origin if evaluation.position is None else evaluation.position


def sizes_at(position: Array, floor: Array | float) -> Array:
    """The variables' magnitudes, as shares of their ranges."""
    return np.maximum(np.abs(position), floor)


def scales_at(position: Array, task: Task) -> Array:
    """The side of a sensible box: the cube's, but ten times the variable where that is wide."""
    sizes = sizes_at(position, task.unit)
    return np.where(sizes < _WIDE, 10 * sizes, 1.0)


def at_window(x: Array, task: Task) -> Mask:
    """The open sides, (2, d), that a point lies on."""
    return task.open_sides & (np.array([x, 1 - x]) <= _ON_SIDE)


def lengths_of(vectors: Array) -> Array:
    """Along the last axis. Their squares may overflow, which the slower way avoids."""
    if vectors.ndim == 2 and len(vectors) > _MANY:
        with np.errstate(all="ignore"):
            lengths: Array = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
        is_extreme = ~((lengths > 1e-140) & (lengths < 1e140))
        lengths[is_extreme] = np.hypot.reduce(vectors[is_extreme], axis=-1, initial=0.0)
        return lengths
    return np.asarray(np.hypot.reduce(vectors, axis=-1, initial=0.0))


def rounding_of(value: float) -> float:
    """The error of a value. One that fills single precision and no more was computed in it."""
    mantissa = float(np.frexp(value)[0])
    is_single = (mantissa * 2**24).is_integer() and not (mantissa * 2**12).is_integer()
    return abs(value) * (SINGLE_EPSILON if is_single else 2 * EPSILON)


def is_single(values: Array) -> Mask:
    """For each column, whether its values fill single precision and no more."""
    if not (np.frexp(values[-1])[0] * 2**24 % 1 == 0).any():
        return np.zeros(values.shape[1:], dtype=bool)
    digits = np.frexp(values)[0] * 2**24
    fill = (digits % 2**8 != 0) & ((values % 1 != 0) | (np.abs(values) > 2**24))
    return np.asarray((digits % 1 == 0).all(axis=0) & (fill.sum(axis=0) >= 2))


def tolerance_at(value: float, noise: float) -> float:
    """The gain that may be left at a minimum."""
    return max(SLACK * 2 * EPSILON * abs(value), 2 * rounding_of(value), 2 * noise)


def vanishes(value: float, slopes: Array, bends: Array, sizes: Array) -> bool:
    """Whether a value is 0, for all that a millionth of any one of these lengths changes it."""
    steps = 1e-6 * sizes
    return bool((abs(value) <= steps * (np.abs(slopes) + np.abs(bends) * steps)).all())
