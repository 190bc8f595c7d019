"""One evaluation on a worker, and what must survive the way there and back."""

import signal
import time
from collections.abc import Callable
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
from attrs import frozen
from scipy.sparse import issparse

from lago._problem.constraints import Function
from lago._problem.labelled import is_labelled
from lago._solve.parcels import Parcel, travels_well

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
    """Called with the sealed `args`, it returns the outcome, a `Failure` or a `Parcel`."""

    function: Callable[..., Any]
    x: Any
    catch: tuple[type[BaseException], ...]
    is_remote: bool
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
            if self.is_remote and not travels_well(error):
                return Parcel(error)
            raise


@frozen
class WithConstraints:
    """Calls the constraints straight after `function`, while a simulation remembers the point.

    Its last arguments are those of the constraints, so that Dask sees any futures among them.
    """

    function: Callable[..., Any]
    constraints: tuple[Function, ...]  # Without their `args`
    n_args: tuple[int, ...]
    wants_values: bool
    wants_jacobians: bool

    def __call__(self, x: list[Any], *args: Any) -> list[Any]:
        point = np.array(x, dtype=float if all(isinstance(v, Real) for v in x) else object)
        n_own = len(args) - sum(self.n_args)
        outcome = _detached(self.function(x, *args[:n_own]))

        def call(function: Callable[..., Any] | None, own: Any) -> Any:
            return None if function is None else _detached(function(point.copy(), *own))

        rest = iter(args[n_own:])
        owns = [list(islice(rest, n)) for n in self.n_args]
        pairs = list(zip(self.constraints, owns, strict=True))
        values = [call(c.fun, own) for c, own in pairs] if self.wants_values else None
        slopes = [call(c.jac, own) for c, own in pairs] if self.wants_jacobians else None
        return [outcome, values, slopes]


def _detached(outcome: Any) -> Any:
    """The objective may reuse its buffer before this result is collected."""
    if isinstance(outcome, tuple | list):
        return [_detached(part) for part in outcome]
    if isinstance(outcome, BaseException):
        return Failure.of(outcome)
    is_array = isinstance(outcome, np.ndarray) or is_labelled(outcome) or issparse(outcome)
    return outcome.copy() if is_array else outcome


def received(outcome: Any) -> Any:
    """The outcome as `tell` takes it."""
    if isinstance(outcome, list):
        return [received(part) for part in outcome]
    return outcome.as_exception() if isinstance(outcome, Failure) else outcome
