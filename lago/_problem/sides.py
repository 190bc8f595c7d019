"""Tells the `(lows, highs)` of SciPy's fits from a list of two dimensions."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from lago._core.checks import warn
from lago._core.records import Array
from lago._problem.arrays import as_floats
from lago._problem.dimensions import is_number

_ADVICE = "For that, pass `scipy.optimize.Bounds(lows, highs)`"


def either_reading(dimensions: Any, x0: Any, is_fit: bool) -> Any:
    """`dimensions`, or as `Bounds` if `x0` fits only that reading. A doubt gets a warning."""
    starts = _starts(x0)
    if starts is not None and (dimensions is None or isinstance(dimensions, Bounds)):
        box = dimensions or Bounds()
        stands_for_all = np.size(box.lb) == np.size(box.ub) == 1
        return Bounds(np.resize(box.lb, starts.shape[1]), box.ub) if stands_for_all else box
    if (sides := _sides(dimensions, starts)) is None:
        return dimensions
    ours = [None if is_number(entry) else list(entry) for entry in dimensions]
    fits_theirs = starts is not None and starts.shape[1] == sides.shape[1]
    if starts is not None and not _holds(ours, starts):
        is_within = fits_theirs and ((sides[0] <= starts) & (starts <= sides[1])).all()
        return Bounds(*sides) if is_within or (fits_theirs and len(sides.T) != 2) else dimensions
    if starts is not None and not (fits_theirs and _holds(sides.T.tolist(), starts)):
        return dimensions
    theirs = f"SciPy's (lows, highs) would be {[tuple(pair) for pair in sides.T.tolist()]}"
    if not all(entry and (len(entry) > 2 or _is_pair(entry)) for entry in ours):
        raise ValueError(f"`dimensions` has invalid bounds as pairs. {theirs}. {_ADVICE}")
    if _looks_like_sides(dimensions, sides, is_fit):
        kind = "(low, high) pairs" if sides.shape[1] == 2 else "lists of categories"
        warn(
            f"`dimensions` is read as two {kind}, {ours[0]} and {ours[1]}. {theirs}. {_ADVICE}; "
            f"to keep this reading, pass a list of tuples or of `skopt.space` dimensions."
        )
    return dimensions


def _starts(x0: Any) -> Array | None:
    try:
        starts = np.atleast_2d(as_floats(x0))
    except (TypeError, ValueError):
        return None
    return starts if starts.size and starts.ndim == 2 else None


def _sides(dimensions: Any, starts: Array | None) -> Array | None:
    """(2, n), if the two entries can be lows and highs. One number stands for all."""
    is_listed = isinstance(dimensions, list | tuple) or (
        isinstance(dimensions, np.ndarray) and dimensions.ndim
    )
    if not (is_listed and len(dimensions) == 2):
        return None
    entries = [list(entry) if np.iterable(entry) else [entry] for entry in dimensions]
    if not all(entry and all(v is None or is_number(v) for v in entry) for entry in entries):
        return None
    is_bare = all(map(is_number, dimensions))
    if is_bare and starts is None:
        return None
    n = starts.shape[1] if is_bare and starts is not None else max(map(len, entries))
    if any(len(e) != n and not is_number(d) for e, d in zip(entries, dimensions, strict=True)):
        return None
    sides = np.array([np.broadcast_to(np.array(entry, dtype=float), n) for entry in entries])
    sides = np.where(np.isnan(sides), [[-np.inf], [np.inf]], sides)
    return sides if (sides[0] <= sides[1]).all() and (sides[0] < sides[1]).any() else None


def _is_pair(entry: list[Any]) -> bool:
    return len(entry) == 2 and (None in entry or entry[0] <= entry[1])


def _holds(entries: list[Any], starts: Array) -> bool:
    """Whether the points lie in these pairs, or among these categories."""

    def has(entry: list[Any] | None, value: float) -> bool:
        if entry is None or not _is_pair(entry):
            return entry is not None and len(entry) > 2 and value in entry
        return (entry[0] is None or entry[0] <= value) and (entry[1] is None or value <= entry[1])

    return len(entries) == starts.shape[1] and all(all(map(has, entries, x)) for x in starts)


def _looks_like_sides(dimensions: Any, sides: Array, is_fit: bool) -> bool:
    """Most boxes in two dimensions can be read both ways, so the way of writing must decide."""
    has_repeats = any(len(set(side)) < len(side) for side in sides.tolist())
    are_tuples = all(isinstance(entry, tuple) for entry in dimensions)
    if sides.shape[1] > 2:
        is_grid = not isinstance(dimensions, tuple) and (sides % 1 == 0).all()
        return is_fit or has_repeats or not is_grid
    if isinstance(dimensions, np.ndarray) or (isinstance(dimensions, list) and are_tuples):
        return False
    has_arrays = any(isinstance(entry, np.ndarray) for entry in dimensions)
    return is_fit or has_repeats or has_arrays or (isinstance(dimensions, tuple) and not are_tuples)
