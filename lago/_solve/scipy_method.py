"""LAGO as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from lago._core.records import Array
from lago._results.result import Result
from lago._solve.minimize import lago_minimize


def _on_array(function: Callable[..., Any], x: list[float], *args: Any) -> Any:
    return function(np.array(x), *args)


def _pair(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    """SciPy reads the first two entries of any sequence."""
    outcome = fun(x, *args)
    is_array = isinstance(outcome, np.ndarray) and outcome.size > 1
    return list(outcome[:2]) if is_array or isinstance(outcome, tuple | list) else outcome


def _read_box(bounds: Any, size: int) -> Array:
    """A row for each variable. As in SciPy, one pair stands for all."""
    try:
        pairs = np.transpose([bounds.lb, bounds.ub]) if isinstance(bounds, Bounds) else bounds
        box = np.array(np.broadcast_to(np.array(pairs, dtype=float), (size, 2)))
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be one (low, high) pair, or one for each of the {size} entries of "
            f"`x0`; got {bounds!r}"
        ) from None
    if not np.isfinite(box).all() or (box[:, 0] > box[:, 1]).any():
        raise ValueError(f"`bounds` must be finite, with low <= high; got {bounds!r}")
    return box


def _notify(callback: Callable[..., Any], result: Result) -> bool:
    x = np.array(result.x)
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=Result(result, x=x))
        else:
            callback(x)
    except StopIteration:
        return True
    return False


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """Pass this as `method=` to `scipy.optimize.minimize`. Finite `bounds` are required.

    `options` are `lago_minimize`'s, and SciPy's `maxfev` and `disp` stand for `n_calls` and
    `verbose`. The functions get arrays, and the result's `x` is one. An `x0` outside the bounds
    is clipped to them.
    """
    if bounds is None:
        raise ValueError("`bounds` is required: LAGO searches a box")
    if hessp is not None:
        raise ValueError("`hessp` is not supported; pass `hess`")
    if "maxiter" in options:
        raise ValueError("`maxiter` is not supported; the budget is the option `n_calls`")
    for theirs, ours in (("maxfev", "n_calls"), ("disp", "verbose")):
        if theirs in options:
            if ours in options:
                raise ValueError(f"give `{theirs}` or `{ours}`, not both")
            options[ours] = options.pop(theirs)
    box = _read_box(bounds, np.size(x0))
    # SciPy splits jac=True into a pair with one cache, which misses on threads and on failures.
    if getattr(jac, "__self__", None) is fun and type(fun).__module__.startswith("scipy"):
        fun, jac = partial(_pair, jac.__self__.fun), True
    result = lago_minimize(
        partial(_on_array, fun),
        box,
        x0=np.clip(np.asarray(x0, dtype=float), box[:, 0], box[:, 1]),
        jac=partial(_on_array, jac) if callable(jac) else jac,
        hess=partial(_on_array, hess) if callable(hess) else hess,
        args=args,
        constraints=constraints,
        callback=callback and partial(_notify, callback),
        **options,
    )
    minima = [OptimizeResult(minimum, x=np.array(minimum.x)) for minimum in result.minima]
    return Result(result, x=np.array(result.x), minima=minima)
