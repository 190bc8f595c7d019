"""Reads what a `space_constraint` returns."""

from collections.abc import Iterator
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

_ADVICE = (
    "For a signed slack or several, pass `constraints=`, or compare it, as in `slack >= 0`; "
    "join several tests with `all`"
)


def is_plain(verdict: Any) -> bool:
    return isinstance(verdict, bool | np.bool_)


def read_verdict(verdict: Any, point: list[Any]) -> bool:
    """Its truth, unless Python would call true what may well mean "no"."""
    if is_plain(verdict):
        return bool(verdict)
    entry = verdict.tolist() if hasattr(verdict, "tolist") else verdict
    while isinstance(entry, list | tuple) and len(entry) == 1:
        entry = entry[0]
    is_several = isinstance(entry, list | tuple | Iterator) and bool(entry)
    if is_several or (isinstance(entry, Real | Decimal) and not float(entry) >= 0):
        raise ValueError(
            f"`space_constraint` must return True or False, but gave {verdict!r} at {point}. "
            f"{_ADVICE}"
        )
    return bool(entry)
