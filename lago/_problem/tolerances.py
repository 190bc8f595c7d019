"""Reads a `constraint_tol` that has an entry for each constraint."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lago._core.checks import check_number
from lago._core.records import Array


def is_sequence(given: Any) -> bool:
    is_listed = isinstance(given, Sequence) and not isinstance(given, str | bytes)
    return is_listed or getattr(given, "ndim", 0) > 0


def read_tolerances(given: Any, sizes: list[int | None]) -> list[Array]:
    """For each constraint, one number or one for each value, and NaN for the default.

    A size is None if only an evaluation can show it.
    """
    if len(sizes) == 1 and len(given) > 1 and not any(map(is_sequence, given)):
        return [_read_entry("constraint_tol", given, 0, sizes[0])]
    if len(given) != len(sizes):
        raise ValueError(
            f"`constraint_tol` must be one number, or have an entry for each of the {len(sizes)} "
            f"in `constraints`, linear ones too; got {len(given)}"
        )
    return [
        _read_entry(f"constraint_tol[{i}]", entry, i, size)
        for i, (entry, size) in enumerate(zip(given, sizes, strict=True))
    ]


def _read_entry(name: str, entry: Any, position: int, size: int | None) -> Array:
    if not is_sequence(entry):
        return np.array([_read_number(name, entry)])
    numbers = np.array([_read_number(f"{name}[{i}]", each) for i, each in enumerate(entry)])
    check_size(numbers, size, f"`constraints[{position}]`")
    return numbers


def _read_number(name: str, given: Any) -> float:
    return np.nan if given is None else check_number(name, given)


def check_size(tolerances: Array, size: int | None, constraint: str) -> None:
    """As with SciPy's limits, one number stands for all."""
    n = len(tolerances)
    if n not in (1, size) and (size is not None or n == 0):
        has = "" if size is None else f", which has {size}"
        raise ValueError(f"`constraint_tol` has {n} numbers for the values of {constraint}{has}")
