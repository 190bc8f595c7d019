"""Brings an exception home from a worker, even one that is frozen or does not pickle."""

import pickle
import sys
import traceback
from contextlib import suppress
from typing import Any

from attrs import frozen


def _dumps(item: Any) -> bytes | None:
    """None unless it can be read again. Dask and loky send more than `pickle` does, by value."""
    names = "pickle", "cloudpickle", "joblib.externals.cloudpickle"
    for module in filter(None, map(sys.modules.get, names)):
        with suppress(Exception):
            pickle.loads(data := module.dumps(item))
            return bytes(data)
    return None


def travels_well(error: BaseException) -> bool:
    """Whether any executor can raise it again, which sets its traceback and its cause."""
    try:
        copy = pickle.loads(pickle.dumps(error))
        copy.__traceback__ = copy.__cause__ = None
        return type(copy) is type(error) and str(copy) == str(error)
    except Exception:
        return False


def add_note(error: BaseException, note: str) -> None:
    """As the method does, but past a frozen class's guard."""
    vars(error).setdefault("__notes__", []).append(note)


@frozen
class Parcel:
    """An outcome that stands for an exception. What does not pickle of it arrives as its repr."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        def packed(item: Any) -> bytes:
            return _dumps(item) or pickle.dumps(repr(item))

        error, kinds = self.error, type(self.error).__mro__
        slots = [name for kind in kinds for name in vars(kind).get("__slots__", ())]
        slots += ["errno", "strerror", "filename"] * isinstance(error, OSError)
        state = {
            n: v for n in slots if n[:2] != "__" and (v := getattr(error, n, None)) is not None
        }
        state = {name: packed(value) for name, value in (state | vars(error)).items()}
        where = "".join(traceback.format_exception(error)).rstrip()
        known = [data for data in map(_dumps, kinds) if data]
        return _unpacked, (known, list(map(packed, error.args)), state, where)


def _unpacked(kinds: list[bytes], args: list[bytes], state: dict[str, bytes], where: str) -> Parcel:
    values, error = tuple(map(pickle.loads, args)), Exception()
    # Its own class, or else the nearest base class that is known here.
    for kind in kinds:
        with suppress(Exception):
            error = (found := pickle.loads(kind)).__new__(found, *values)
            break
    for name, value in ({n: pickle.loads(v) for n, v in state.items()} | {"args": values}).items():
        with suppress(AttributeError):
            object.__setattr__(error, name, value)
    add_note(error, f"On the worker:\n{where}")
    return Parcel(error)
