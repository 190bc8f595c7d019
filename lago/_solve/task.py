"""One evaluation on a worker, and what must survive the way there and back."""

import copy
import os
import signal
import time
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from attrs import field, frozen

from lago._problem.constraints import Function

# As `subprocess` reports a death by these signals, and as a shell does.
_STOP_CODES = [code for s in (signal.SIGINT, signal.SIGTERM) for code in (-s, 128 + s)]
_GRACE_SECONDS = 1.0


@frozen
class Failure:
    """A caught exception as plain text, since not every exception can be pickled."""

    name: str
    text: str
    by_signal: bool

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        by_signal = getattr(error, "returncode", None) in _STOP_CODES
        return cls(type(error).__name__, str(error), by_signal)

    def as_exception(self) -> Any:
        return type(self.name, (Exception,), {})(self.text)


@frozen
class _Sealed:
    content: Any


def seal(argument: Any) -> Any:
    """Dask reads a tuple as a call and a string as a key, but must see its own futures."""
    seen, left = set(), [argument]
    while left:
        item = left.pop()
        if type(item).__module__.startswith(("dask.", "distributed.")):
            return argument
        if isinstance(item, dict | list | tuple | set) and id(item) not in seen:
            seen.add(id(item))
            left += item.values() if isinstance(item, dict) else item
    return _Sealed(argument)


@frozen
class Evaluate:
    """The task: called with the sealed `args`, it returns the outcome or a `Failure`."""

    function: Callable[..., Any]
    x: Any
    catch: tuple[type[BaseException], ...]
    home: int = field(factory=os.getpid)
    __name__ = "lago"  # Dask groups tasks by it.

    def __call__(self, *sealed: Any) -> Any:
        args = [a.content if isinstance(a, _Sealed) else a for a in sealed]
        # Only the worker can tell the objective's errors from the executor's.
        try:
            return _detached(self.function(self.x, *args))
        except self.catch as error:
            failure = Failure.of(error)
            if failure.by_signal:
                # A scheduler signals a job's processes one by one, and ours may be next.
                time.sleep(_GRACE_SECONDS)
            return failure
        except Exception as error:
            if os.getpid() == self.home or _can_be_rebuilt(error):
                raise
            state = {name: _or_repr(value) for name, value in vars(error).items()}
            parcel = _Parcel(type(error), tuple(map(_or_repr, error.args)), state)
            parcel.__traceback__ = error.__traceback__
        raise parcel  # Out here it has no `__context__`, which tblib would pickle too.


@frozen
class WithConstraints:
    """Calls the constraints straight after `function`, while a simulation remembers the point."""

    function: Callable[..., Any]
    constraints: tuple[Function, ...]
    wants_values: bool
    wants_jacobians: bool

    def __call__(self, x: list[Any], *args: Any) -> list[Any]:
        point = np.array(x, dtype=float if all(isinstance(v, Real) for v in x) else object)
        outcome = _detached(self.function(x, *args))

        def call(function: Callable[..., Any] | None, args: tuple[Any, ...]) -> Any:
            return None if function is None else _detached(function(point.copy(), *args))

        values = [call(c.fun, c.args) for c in self.constraints] if self.wants_values else None
        slopes = [call(c.jac, c.args) for c in self.constraints] if self.wants_jacobians else None
        return [outcome, values, slopes]


def _detached(outcome: Any) -> Any:
    """The objective may reuse its buffer before this result is collected."""
    if isinstance(outcome, tuple | list):
        return [_detached(part) for part in outcome]
    if isinstance(outcome, BaseException):
        return Failure.of(outcome)
    return outcome.copy() if isinstance(outcome, np.ndarray) else outcome


def received(outcome: Any) -> Any:
    """The outcome as `tell` takes it."""
    if isinstance(outcome, list):
        return [received(part) for part in outcome]
    return outcome.as_exception() if isinstance(outcome, Failure) else outcome


class _Parcel(Exception):
    """Unpickles as the exception it stands for, which itself would break a process pool."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, self.args


def _rebuild(kind: type[Exception], args: tuple[Any, ...], state: dict[str, Any]) -> Exception:
    try:
        error = kind.__new__(kind, *args)
        error.args = args
    except Exception:
        error = Exception(f"{kind.__name__}: {args}")
    vars(error).update(state)
    return error


def _can_be_rebuilt(item: Any) -> bool:
    # Unlike `pickle`, this allows for the classes that Dask and loky send by value.
    try:
        copy.deepcopy(item)
    except Exception:
        return False
    return True


def _or_repr(item: Any) -> Any:
    return item if _can_be_rebuilt(item) else repr(item)
