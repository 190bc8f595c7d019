"""Values and derivatives that come as pandas objects, read without importing pandas."""

import math
from typing import Any

import numpy as np
from attrs import frozen

from lago._problem.space import Space


@frozen
class _Labelled:
    """A derivative with the labels along each of its axes."""

    entries: Any
    labels: list[list[Any]]


def _is_table(given: Any) -> bool:
    return hasattr(given, "iloc") and hasattr(given, "to_numpy")


def _entries(table: Any) -> Any:
    return np.where(table.isna().to_numpy(), math.nan, table.to_numpy(dtype=object))


def unlabelled(given: Any) -> Any:
    """A Series or a DataFrame as lists, with NaN for what is missing. Anything else as it is."""
    return _entries(given).tolist() if _is_table(given) else given


def rows(given: Any, keep_labels: bool) -> list[Any]:
    """One entry for each point, by position."""
    if keep_labels and _is_table(given) and given.ndim == 2:
        labels = [list(given.columns)]
        return [_Labelled(row, labels) for row in _entries(given)]
    return list(unlabelled(given))


def in_order_of(space: Space, given: Any, name: str) -> Any:
    """A derivative whose labels name dimensions, in their order. Other labels mean nothing."""
    if _is_table(given):
        given = _Labelled(_entries(given), [list(axis) for axis in given.axes])
    if not isinstance(given, _Labelled):
        return given
    entries, names = given.entries, [d.name for d in space.skopt.dimensions]
    for axis, labels in enumerate(given.labels):
        if any(label in names for label in labels):
            wanted = names if len(labels) >= len(names) else [names[i] for i in space.reals]
            if any(labels.count(label) != 1 for label in wanted):
                raise ValueError(f"`{name}` has the labels {labels}, but needs {wanted}, once each")
            entries = entries.take([labels.index(label) for label in wanted], axis)
    return entries
