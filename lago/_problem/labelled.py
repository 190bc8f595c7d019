"""Reads pandas objects by their labels, without importing pandas."""

import math
import sys
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from attrs import frozen

from lago._problem.axes import Axis, CategoricalAxis

Names = Sequence[str | None]


@frozen
class _Labelled:
    """A derivative with the labels along each of its axes. It is far cheaper than a Series."""

    entries: Any
    labels: list[list[Any]]


def is_labelled(given: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, (pandas.Series, pandas.DataFrame))


def _entries(table: Any) -> Any:
    if all(dtype == np.float64 for dtype in np.ravel(table.dtypes)):
        return table.to_numpy()
    return np.where(table.isna().to_numpy(), math.nan, table.to_numpy(dtype=object))


def unlabelled(given: Any) -> Any:
    """A Series or a DataFrame as lists, with NaN for what is missing. Anything else as it is."""
    return _entries(given).tolist() if is_labelled(given) else given


def rows(given: Any, keep_labels: bool) -> list[Any]:
    """One entry for each point, by position."""
    if keep_labels and is_labelled(given) and given.ndim == 2:
        labels = [list(given.columns)]
        return [_Labelled(row, labels) for row in _entries(given)]
    return list(unlabelled(given))


def labels_of(given: Any) -> list[Any] | None:
    """Of the rows of a pandas object, if they tell its rows apart."""
    return list(given.index) if is_labelled(given) and given.index.is_unique else None


def by_rows(given: Any, labels: list[Any] | None) -> Any:
    """A pandas object with its rows in the order of `labels`, if it has just those."""
    own = labels_of(given)
    if own is None or labels is None or own == labels:
        return given
    # As text, which is how a journal holds them.
    places = {str(label): place for place, label in enumerate(own)}
    order = [places.get(str(label), -1) for label in labels]
    return given.iloc[order] if sorted(order) == list(range(len(own))) else given


def check_rows(**tables: Any) -> None:
    """Aligning would be a guess too: a fresh index 0, 1, ... may belong to shuffled points."""
    indexes = [(name, table.index) for name, table in tables.items() if is_labelled(table)]
    for (one, first), (other, second) in combinations(indexes, 2):
        if list(first) != list(second) and set(first) == set(second):
            raise ValueError(
                f"`{one}` and `{other}` have the same row labels in different orders. Use "
                f"`{other}.loc[{one}.index]` to go by label, or `.to_numpy()` to go by position"
            )


def _completed(names: Names, labels: list[Any]) -> Names:
    """With what `Result.history` calls the unnamed ones, if the labels do so too."""
    return [f"X_{i}" if not name and f"X_{i}" in labels else name for i, name in enumerate(names)]


def _order(labels: list[Any], names: Names, argument: str) -> list[int]:
    """For each dimension, the place of its label. Unnamed ones take what is left, in order."""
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
    labels = list(given.axes[-1])
    order = _order(labels, _completed(names, labels), argument)
    points = given.astype(object).to_numpy().reshape(-1, given.shape[-1] or 1)[:, order].tolist()
    if len(order) == len(axes):
        points = [list(map(_restored, point, axes)) for point in points]
    return list(points if given.ndim == 2 or not points else points[0])


def in_order(
    given: Any, names: Names, reals: Sequence[int], argument: str, rows_too: bool = True
) -> Any:
    """A derivative in the order of the dimensions, or of the Real ones, if its labels name any.

    The rows of a Jacobian are outputs, even if they are named as the dimensions are.
    """
    if is_labelled(given):
        given = _Labelled(_entries(given), [list(axis) for axis in given.axes])
    if isinstance(given, list | tuple) and any(map(is_labelled, given)):
        return [in_order(row, names, reals, argument) for row in given]
    if not isinstance(given, _Labelled):
        return given
    entries = given.entries
    for axis, labels in list(enumerate(given.labels))[not rows_too :]:
        known = _completed(names, labels)
        is_title = len(labels) == 1 < entries.size  # Of a gradient's only row or column
        if not is_title and any(name in labels for name in known if name):
            wanted = known if len(labels) >= len(known) else [known[i] for i in reals]
            entries = entries.take(_order(labels, wanted, argument), axis)
    return entries
