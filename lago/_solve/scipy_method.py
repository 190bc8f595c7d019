"""LAGO as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from lago._orders.result import Result
from lago._solve.minimize import lago_minimize


def _on_array(function: Callable[..., Any], x: list[float], *args: Any) -> Any:
    return function(np.array(x), *args)


def _both(fun: Callable[..., Any], jac: Callable[..., Any], x: Any, *args: Any) -> tuple[Any, Any]:
    return fun(x.copy(), *args), jac(x, *args)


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
    `verbose`. The functions get arrays, and the result's `x` is one.
    """
    if bounds is None:
        raise ValueError("`bounds` is required: LAGO searches a box")
    if hessp is not None:
        raise ValueError("`hessp` is not supported; pass `hess`")
    if constraints:
        raise ValueError("`constraints` is not supported; pass the option `space_constraint`")
    if "maxiter" in options:
        raise ValueError("`maxiter` is not supported; the budget is the option `n_calls`")
    for theirs, ours in (("maxfev", "n_calls"), ("disp", "verbose")):
        if theirs in options:
            if ours in options:
                raise ValueError(f"give `{theirs}` or `{ours}`, not both")
            options[ours] = options.pop(theirs)
    if isinstance(bounds, Bounds):
        bounds = np.transpose(np.broadcast_arrays(bounds.lb, bounds.ub, x0)[:2])
    # SciPy splits jac=True into a caching pair, whose gradient at an older point is a new call.
    if getattr(jac, "__self__", None) is fun and type(fun).__module__.startswith("scipy"):
        fun, jac = partial(_both, fun, jac), True
    result = lago_minimize(
        partial(_on_array, fun),
        np.array(bounds, dtype=float),
        x0=np.asarray(x0, dtype=float),
        jac=partial(_on_array, jac) if callable(jac) else jac,
        hess=partial(_on_array, hess) if callable(hess) else hess,
        args=args,
        callback=callback and partial(_notify, callback),
        **options,
    )
    minima = [OptimizeResult(minimum, x=np.array(minimum.x)) for minimum in result.minima]
    return Result(result, x=np.array(result.x), minima=minima)
