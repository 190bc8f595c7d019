"""LAGO as a method of `scipy.optimize.minimize`."""

import copy
import inspect
from collections import UserDict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from lago._core.checks import MAX_EVALUATIONS, check_count, takes, warn_unused
from lago._core.records import Array
from lago._problem.constraints import listed
from lago._results.result import Result, Status
from lago._solve.minimize import lago_minimize

_SYNONYMS = {"maxfev": "n_calls", "maxfun": "n_calls", "disp": "verbose"}
_OPTIONS = set(inspect.signature(lago_minimize).parameters) - {"func", "dimensions"}
_AT_MAXITER = "`maxiter` steps are taken."


def _on_array(function: Callable[..., Any], x: list[float], *args: Any) -> Any:
    return function(np.array(x), *args)


def _pair(fun: Callable[..., Any], x: Any, *args: Any) -> Any:
    """SciPy reads the first two entries of any sequence."""
    outcome = fun(x, *args)
    is_array = isinstance(outcome, np.ndarray) and outcome.size > 1
    return list(outcome[:2]) if is_array or isinstance(outcome, tuple | list) else outcome


def _side(given: Any, open_side: float) -> float:
    return open_side if given is None else float(np.asarray(given).item())


def _read_box(bounds: Any, size: int) -> Array:
    """A row for each variable. As in SciPy, one pair stands for all, and None is an open side."""
    try:
        if isinstance(bounds, Bounds):
            bounds = np.transpose(np.broadcast_arrays(bounds.lb, bounds.ub))
        pairs = [] if bounds is None else list(bounds)
        pairs = [pairs] if pairs and not np.iterable(pairs[0]) else pairs or [(None, None)]
        rows = [[_side(low, -np.inf), _side(high, np.inf)] for low, high in pairs]
        box = np.array(np.broadcast_to(rows, (size, 2)))
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be one (low, high) pair, or one for each of the {size} entries of "
            f"`x0`; got {bounds!r}"
        ) from None
    if not ((box[:, 0] <= box[:, 1]) & (box[:, 0] < np.inf) & (box[:, 1] > -np.inf)).all():
        raise ValueError(f"`bounds` must have low <= high, with a number between; got {bounds!r}")
    return box


def _read_options(given: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    for theirs, ours in _SYNONYMS.items():
        if theirs in options:
            if ours in options:
                raise ValueError(f"give `{theirs}` or `{ours}`, not both")
            value = options.pop(theirs)
            options[ours] = min(value, MAX_EVALUATIONS) if ours == "n_calls" else bool(value)
    if unknown := sorted(set(options) - _OPTIONS - {"maxiter"}):
        warn_unused(f"Unknown solver options: {', '.join(unknown)}. They have no effect on LAGO.")
    return {name: value for name, value in options.items() if name not in unknown}


def _breakable(constraint: Any) -> Any:
    if not (isinstance(constraint, NonlinearConstraint) and np.any(constraint.keep_feasible)):
        return constraint
    warn_unused("`keep_feasible` has no effect on a nonlinear constraint; see `space_constraint`.")
    constraint = copy.copy(constraint)
    constraint.keep_feasible = False
    return constraint


def _notify(callback: Callable[..., Any], result: Result) -> bool:
    state = Result(result, x=np.array(result.x))
    try:
        if _parameters_of(callback) == {"intermediate_result"}:
            callback(intermediate_result=state)
        elif not takes(callback, 1):
            return bool(callback(state.x, state))  # As for trust-constr
        else:
            callback(state.x)
    except StopIteration:
        return True
    return False


def _parameters_of(callback: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(callback).parameters)
    except ValueError:
        return set()  # Some built-in functions do not say.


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
    """Pass this as `method=` to `scipy.optimize.minimize`. `bounds` may be open, or left out.

    `options` are `lago_minimize`'s. SciPy's `maxfev` and `disp` stand for `n_calls` and `verbose`,
    `maxiter` limits `nit`, and what LAGO cannot use gets a warning. The functions get arrays, and
    the result's `x` is one. An `x0` outside the bounds is clipped to them.
    """
    box, options = _read_box(bounds, np.size(x0)), _read_options(options)
    if hessp is not None:
        warn_unused("`hessp` has no effect on LAGO; it can use `hess`.")
    if callable(hess) and not jac:
        warn_unused("`hess` has no effect without `jac`.")
        hess = None
    # SciPy splits jac=True into a pair with one cache, which misses on threads and on failures.
    if getattr(jac, "__self__", None) is fun and type(fun).__module__.startswith("scipy"):
        fun, jac = partial(_pair, jac.__self__.fun), True
    callbacks: list[Any] = [] if callback is None else [partial(_notify, callback)]
    maxiter = options.pop("maxiter", np.inf)
    if maxiter != np.inf:
        maxiter = check_count("maxiter", int(maxiter) if maxiter % 1 == 0 else maxiter)
        callbacks.append(lambda result: result.nit >= maxiter)
        # Enough for a gradient by differences at each step, and for the design.
        options.setdefault("n_calls", min((maxiter + 3) * (2 * len(box) + 2), MAX_EVALUATIONS))
    result = lago_minimize(
        partial(_on_array, fun),
        Bounds(*box.T),
        x0=np.clip(np.asarray(x0, dtype=float), box[:, 0], box[:, 1]),
        jac=partial(_on_array, jac) if callable(jac) else jac,
        hess=partial(_on_array, hess) if callable(hess) else hess,
        args=args,
        constraints=list(map(_breakable, listed(constraints))),
        callback=callbacks or None,
        **options,
    )
    if result.status is Status.CALLBACK and result.nit >= maxiter:
        remarks = result.message.partition(".")[2]
        result.update(status=Status.BUDGET, message=_AT_MAXITER + remarks)
    minima = [OptimizeResult(minimum, x=np.array(minimum.x)) for minimum in result.minima]
    # SciPy cannot print a result, as basinhopping's, that holds a dict without string keys.
    tables = {name: UserDict(result[name]) for name in ("failures", "specs")}
    return Result(result, x=np.array(result.x), minima=minima, **tables)
