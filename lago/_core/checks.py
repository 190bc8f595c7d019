"""Checks of arguments, with messages that name them."""

import inspect
import math
import pickle
import warnings
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

MAX_EVALUATIONS = 20_000


class LagoWarning(UserWarning):
    """The objective or an option is probably not what its author meant. The run goes on."""


class _UnusedWarning(LagoWarning, OptimizeWarning):  # type: ignore[misc]
    """SciPy's users may filter either kind."""


def warn(message: str, category: type[Warning] = LagoWarning) -> None:
    """A warning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("lago.", "scipy.optimize.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unused(message: str) -> None:
    """Of something that one of SciPy's methods takes, and that LAGO can do without."""
    warn(message, _UnusedWarning)


def takes(function: Callable[..., Any], n_arguments: int) -> bool:
    """Whether it can be called with so many, as far as its signature says."""
    try:
        inspect.signature(function).bind(*[None] * n_arguments)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def check_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, got {value!r}")
    number = float(value)
    if not (low <= number <= high and math.isfinite(number)):
        limits = f">= {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"Expected `{name}` {limits}, got {value}")
    return number


def check_count(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    if not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer, got {value!r}")
    return int(check_number(name, value, low, high))


def check_choice(name: str, value: Any, choices: Collection[Any], advice: str = "") -> None:
    if isinstance(value, np.ndarray) or value not in list(choices):
        message = f"expected `{name}` to be in {list(choices)}, got {value!r}. {advice}"
        raise ValueError(message.strip())


Validator = Callable[[Any, Any, Any], object]


def number(low: float = 0.0, high: float = math.inf) -> Validator:
    return lambda _, attribute, value: check_number(attribute.name, value, low, high)


def count(low: int = 0) -> Validator:
    return lambda _, attribute, value: check_count(attribute.name, value, low)


def choice(*choices: Any) -> Validator:
    return lambda _, attribute, value: check_choice(attribute.name, value, choices)


def instance(kind: type) -> Validator:
    def check(_: Any, attribute: Any, value: Any) -> None:
        if not isinstance(value, kind):
            raise TypeError(f"`{attribute.name}` must be a {kind.__name__} object, got {value!r}")

    return check


def pickles(item: Any) -> bool:
    try:
        pickle.dumps(item)
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return False
    return True
