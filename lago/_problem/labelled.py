"""Reads pandas objects by their labels, without importing pandas."""

import sys
from collections.abc import Sequence
from typing import Any

from lago._problem.axes import Axis, CategoricalAxis

Names = Sequence[str | None]


def is_labelled(given: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, (pandas.Series, pandas.DataFrame))


def _order(labels: list[Any], names: Names, argument: str) -> list[int]:
    """For each dimension, the place of its label. Unnamed ones take what is left, in order."""
    # What `Result.history` calls the unnamed ones.
    names = [f"X_{i}" if not name and f"X_{i}" in labels else name for i, name in enumerate(names)]
    named = [name for name in names if name]
    if not named or labels == names or not any(isinstance(label, str) for label in labels):
        return list(range(len(labels)))
    rest = [i for i, label in enumerate(labels) if label not in named]
    # `Result.history` also numbers a name that one of its own columns has.
    numbered = {f"{name}_{i}" for i, name in enumerate(names)} & {labels[i] for i in rest}
    is_clear = all(labels.count(name) == named.count(name) == 1 for name in named) and not numbered
    if not is_clear or len(names) - len(named) not in (0, len(rest)):
        raise ValueError(
            f"`{argument}` has the labels {labels}, which do not match the dimensions' names "
            f"{names} one to one. Rename them, or use `.to_numpy()` to go by position"
        )
    return [labels.index(name) if name else rest.pop(0) for name in names]


def _restored(value: Any, axis: Axis) -> Any:
    """pandas turns an integer beside floats into a float, and None into NaN."""
    if isinstance(axis, CategoricalAxis):
        is_missing = sys.modules["pandas"].isna(value) is True
        if is_missing and any(category is None for category in axis.categories):
            return None
        try:
            return axis.categories[axis.index(value)]
        except (ValueError, TypeError):
            return value
    is_whole = isinstance(value, float) and value.is_integer()
    return int(value) if is_whole and axis.is_whole else value


def read_points(given: Any, names: Names, axes: Sequence[Axis], argument: str) -> list[Any]:
    """A Series as a point, or a DataFrame as a list of them."""
    order = _order(list(given.axes[-1]), names, argument)
    rows = given.astype(object).to_numpy().reshape(-1, given.shape[-1] or 1)[:, order].tolist()
    if len(order) == len(axes):
        rows = [list(map(_restored, row, axes)) for row in rows]
    return list(rows if given.ndim == 2 or not rows else rows[0])


def in_order(derivative: Any, names: Names, reals: Sequence[int], argument: str) -> Any:
    """A derivative with its entries in the order of the dimensions, or of the Real ones."""
    for axis, labels in enumerate(map(list, derivative.axes)):
        if len(labels) > 1 and any(name in labels for name in names if name):
            wanted = names if len(labels) == len(names) else [names[i] for i in reals]
            derivative = derivative.take(_order(labels, wanted, argument), axis=axis)
    return derivative
