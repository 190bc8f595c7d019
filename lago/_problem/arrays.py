"""The one reading of every array that the user's functions return."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lago._core.records import Array
from lago._problem.labelled import is_labelled

GAPS = "NaN, masked or infinite at index"
_N_NAMED = 8


def as_floats(given: Any) -> Array:
    """A dense copy, with NaN for what is masked or missing. Raises TypeError or ValueError."""
    if given is None:
        raise TypeError
    if isinstance(given, LinearOperator):
        given = given @ np.eye(given.shape[1])
    elif hasattr(given, "toarray"):
        given = given.toarray()
    elif is_labelled(given):
        return np.array(given.to_numpy(float, na_value=np.nan))
    elif isinstance(given, list | tuple) and not all(isinstance(v, float | int) for v in given):
        # NumPy would drop the masks of the entries.
        return np.array([as_floats(np.nan if entry is None else entry) for entry in given])
    if np.ma.isMaskedArray(given):
        given = np.where(np.ma.getmaskarray(given), np.nan, np.ma.getdata(given))
    if np.iscomplexobj(given):
        if np.any(np.imag(given)):
            raise TypeError
        given = np.real(given)
    return np.array(given, dtype=float)


def named_gaps(values: Array) -> str:
    """Names the entries that are not finite, unless all are."""
    gaps = np.flatnonzero(~np.isfinite(values)).tolist()
    if len(gaps) in (0, len(values)):
        return ""
    more = f" and {len(gaps) - _N_NAMED} more" * (len(gaps) > _N_NAMED)
    return f"{GAPS} {', '.join(map(str, gaps[:_N_NAMED]))}{more}"
