"""`lago_curve_fit`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen
from scipy.linalg import solve_triangular
from scipy.optimize import Bounds

from lago._core.checks import MAX_EVALUATIONS, check_choice, warn_unused
from lago._core.records import Array
from lago._problem.arrays import as_floats
from lago._problem.dimensions import named
from lago._results.result import Result, Status
from lago._solve.least_squares import lago_least_squares
from lago._solve.parcels import add_note

# The settings of SciPy's own solvers.
_THEIRS = """diag diff_step epsfcn factor ftol gtol jac_sparsity tr_options tr_solver workers
x_scale xtol"""
_CALLS_PER_PARAMETER = 200
# `ier` for a fit that has converged, and for one that has not.
_FLAGS = {True: 1, False: 5}


@frozen(eq=False)
class _Misfit:
    """The model less the data, in units of their deviations."""

    f: Callable[..., Any]
    jac: Any
    xdata: Any
    ydata: Array
    root: Array  # The deviations, or the Cholesky factor of the data's covariance
    has_rows_of_slopes: bool

    def residuals(self, parameters: Any) -> Array:
        # The search goes where a local fit never does, and an overflow there is a failed call.
        with np.errstate(all="ignore"):
            misfit = np.atleast_1d(as_floats(self.f(self.xdata, *parameters)) - self.ydata)
            return self._whitened(misfit.reshape(-1, 1))[:, 0].reshape(misfit.shape)

    def jacobian(self, parameters: Any) -> Array:
        with np.errstate(all="ignore"):
            slopes = as_floats(self.jac(self.xdata, *parameters))
            slopes = slopes.T if self.has_rows_of_slopes else slopes
            return self._whitened(slopes.reshape(-1, 1) if slopes.ndim < 2 else slopes)

    def _whitened(self, columns: Array) -> Array:
        if self.root.ndim == 2:
            return np.asarray(solve_triangular(self.root, columns, lower=True, check_finite=False))
        return np.asarray(columns / self.root[:, None])


def _names(f: Callable[..., Any], p0: Any) -> list[str | None]:
    """Of the parameters, which are as many as `p0` has, or else as the model takes."""
    try:
        given = list(inspect.signature(f).parameters.values())
    except ValueError:
        given = []
    names = [p.name for p in given if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    if p0 is None and not names:
        raise ValueError("Unable to determine number of fit parameters: give `p0`")
    size = len(names) if p0 is None else np.size(p0)
    return [*names, *[None] * size][:size]


def _box(bounds: Any, size: int) -> Array:
    try:
        low, high = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
        box = np.array([np.broadcast_to(np.array(side, dtype=float), size) for side in (low, high)])
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be (lows, highs), each one number or {size}; got {bounds!r}"
        ) from None
    if not (box[0] <= box[1]).all():
        raise ValueError(f"`bounds` must have each low at most its high; got {bounds!r}")
    return box


def _start(p0: Any, box: Array) -> list[float] | None:
    """Without `p0`, a whole box needs none, and open sides get SciPy's."""
    if p0 is not None:
        start = np.ravel(as_floats(p0))
        if not (np.isfinite(start) & np.isclose(start, np.clip(start, *box), 1e-9, 0)).all():
            raise ValueError(f"Initial guess is outside of provided bounds: `p0` is {p0!r}")
        return list(np.clip(start, *box).tolist())
    if (is_closed := np.isfinite(box)).all():
        return None
    low, high = np.where(is_closed, box, 0.0)
    choices = [(low + high) / 2, low + 1, high - 1]
    return list(np.select([is_closed.all(axis=0), *is_closed], choices, 1.0).tolist())


def _data(xdata: Any, ydata: Any, check_finite: Any, nan_policy: Any) -> tuple[Any, Array, Any]:
    """With which of the data are kept."""
    # These messages hold the phrases that SciPy's users match.
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, got {nan_policy!r}")
    is_array, ydata = isinstance(xdata, list | tuple | np.ndarray), as_floats(ydata)
    xdata = as_floats(xdata) if is_array else xdata
    is_checked = nan_policy is None if check_finite is None else check_finite
    for name, values in {"xdata": xdata if is_array else 0.0, "ydata": ydata}.items():
        is_bad = ~np.isfinite(values) if is_checked else np.isnan(values) & (nan_policy == "raise")
        if np.any(is_bad):
            raise ValueError(f"The input contains nan or inf, in `{name}`; see `nan_policy`")
    kept: Any = slice(None)
    if nan_policy == "omit":
        gaps = np.isnan(as_floats(xdata))
        gaps = gaps.any(axis=tuple(range(gaps.ndim - 1))) | np.isnan(ydata)
        if gaps.any():
            xdata, ydata, kept = as_floats(xdata)[..., ~gaps], ydata[~gaps], ~gaps
    if not ydata.size:
        raise ValueError("`ydata` must not be empty!")
    return xdata, ydata, kept


def _root(sigma: Any, kept: Any, size: int) -> Array:
    given = as_floats(1.0 if sigma is None else sigma)
    n_all = size if isinstance(kept, slice) else len(kept)
    if given.size == 1 or given.shape == (n_all,):
        deviations: Array = given.ravel() if given.size == 1 else given[kept]
        if not (np.abs(deviations) > 0).all():
            raise ValueError("`sigma` must not be zero or NaN")
        return deviations
    if given.shape != (n_all, n_all):
        raise ValueError(f"`sigma` has incorrect shape: {given.shape}, for {n_all} data")
    try:
        return np.asarray(np.linalg.cholesky(given[kept][:, kept]))
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None


def _options(given: dict[str, Any], method: Any, size: int) -> dict[str, Any]:
    for name in {"args", "Dfun", "x0", "y0"} & set(given):
        raise ValueError(f"`{name}` is not a supported keyword argument.")
    check_choice("method", method, [None, "lm", "trf", "dogbox"])
    if unused := sorted(set(given) & set(_THEIRS.split())) + ["method"] * bool(method):
        warn_unused(f"These have no effect on LAGO: {', '.join(unused)}.")
    caps = [n for name in ("maxfev", "max_nfev") if (n := given.pop(name, None))]
    if len(caps) + ("n_calls" in given) > 1:
        raise ValueError("give only one of `maxfev`, `max_nfev` and `n_calls`")
    budget = _CALLS_PER_PARAMETER * (size + 1)
    options = {
        "random_state": 0,
        "catch": ArithmeticError,
        "n_calls": min([*caps, budget][0], MAX_EVALUATIONS),
    }
    options |= {name: value for name, value in given.items() if name not in unused}
    if caps:
        # Scripts raise `maxfev` to let a slow fit finish, and not to pay for a longer search.
        own = options.get("callback") or []
        options["callback"] = [partial(_is_done, budget), *([own] if callable(own) else own)]
    return options


def _is_done(budget: int, result: Result) -> bool:
    return bool(result.nfev >= budget and result.converged)


def _covariance(result: Result, options: dict[str, Any]) -> Array:
    """Infinite where there is none. As in SciPy, a datum counts even if every model meets it."""
    covariance, n_spare = result.covariance, len(result.residuals) - len(result.x)
    is_plain = not options["absolute_sigma"] and options.get("loss", "linear") == "linear"
    if is_plain and np.isfinite(covariance).all() and result.fun and "feasible" not in result:
        covariance = covariance * (result.fun / n_spare / result.reduced_chi2)
    return np.where(np.isnan(covariance), np.inf, covariance)


def _check_outcome(result: Result) -> None:
    if not result.success or (result.status is Status.BUDGET and not result.minima):
        error = RuntimeError(f"Optimal parameters not found: {result.message}")
        vars(error)["lago_result"] = result
        add_note(error, "The evaluations are in this exception's `lago_result`.")
        raise error
    if not np.isfinite(result.covariance).all():
        warn_unused(
            f"Covariance of the parameters could not be estimated. {result.covariance_note}"
        )
    elif result.covariance_note:
        warn_unused(result.covariance_note)


def lago_curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """SciPy's `curve_fit`, with its arguments and its returns, but searching for the best fit.

    `options` are those of `lago_least_squares`. `n_calls` counts the calls of `f`, and is
    200·(n + 1) by default. `maxfev` is a cap, which lets an unfinished fit go on beyond that. With
    `full_output`, the dict has the whole `result` beside `nfev` and `fvec`.
    """
    names, has_rows = _names(f, p0), bool(options.pop("col_deriv", False))
    box, options = _box(bounds, len(names)), _options(options, method, len(names))
    xdata, ydata, kept = _data(xdata, ydata, check_finite, nan_policy)
    misfit = _Misfit(f, jac, xdata, ydata, _root(sigma, kept, ydata.size), has_rows)
    if len(names) > ydata.size > 1:
        raise TypeError(f"The number of func parameters={len(names)} exceeds that of the data")
    if callable(jac):
        options, jac = {"gradient_cost": 0.0} | options, misfit.jacobian
    elif jac == "cs":
        warn_unused("jac='cs' has no effect: LAGO fits the slopes to the values.")
        jac = None
    options |= {"jac": jac, "x0": _start(p0, box), "absolute_sigma": bool(absolute_sigma)}
    result = lago_least_squares(misfit.residuals, named(box, names), **options)
    _check_outcome(result)
    fit = np.array(result.x), _covariance(result, options)
    details = {"nfev": result.nfev, "fvec": result.residuals, "result": result}
    return (*fit, details, result.message, _FLAGS[result.converged]) if full_output else fit
