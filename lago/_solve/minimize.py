"""`lago_minimize`."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from inspect import signature
from typing import Any

from lago._algorithm.composer import Composer
from lago._ask_tell.optimizer import Optimizer
from lago._ask_tell.options import plain_arguments
from lago._core.checks import MAX_EVALUATIONS, check_choice, check_count, check_number, warn
from lago._core.records import Want
from lago._problem.constraints import read_functions
from lago._results.result import Result
from lago._solve.driver import Driver
from lago._solve.progress import Progress


def lago_minimize(
    func: Callable[..., Any],
    dimensions: Any,
    base_estimator: Any = None,
    n_calls: float = 100,
    n_random_starts: int | None = None,
    n_initial_points: int | None = None,
    initial_point_generator: Any = None,
    acq_func: Any = None,
    acq_optimizer: str = "auto",
    x0: Any = None,
    y0: Any = None,
    random_state: Any = None,
    verbose: bool = False,
    callback: Any = None,
    n_points: int | None = None,
    n_restarts_optimizer: int | None = None,
    xi: float | None = None,
    kappa: float | None = None,
    noise: float | str | None = None,
    n_jobs: int | None = 1,
    model_queue_size: int | None = None,
    space_constraint: Callable[[list[Any]], Any] | None = None,
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Callable[..., Any] | None = None,
    gradient_cost: float | None = None,
    args: Any = (),
    composer: str | Composer = "default",
    tol: float | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    n_parallel: int = 1,
    constraints: Any = None,
    constraint_tol: float | None = None,
) -> Result:
    """Find the global minimum of `func`. The positional parameters are `gp_minimize`'s.

    Any exception that ends the run, Ctrl-C included, carries the result so far as its
    attribute `lago_result`.

    Args:
        func: Takes a list with one entry per dimension and returns a number. NaN or an
            infinity is a failed evaluation.
        dimensions: scikit-optimize's dimensions, `scipy.optimize.Bounds`, or a (d, 2) array.
            A pair of integers is an Integer dimension without `jac`, and a Real one with it.
        base_estimator: A regressor to use as the surrogate, or "GP", "RF" or "ET".
        n_calls: A hard cap on `nfev + gradient_cost * njev`.
        n_random_starts: The former name of `n_initial_points`.
        n_initial_points: The initial design's size, on top of `x0`. By default it follows the
            dimension and the gradient's cost, and takes at most half of the budget.
        initial_point_generator: "lhs" (the default), "random", "sobol", "halton", "hammersly",
            "grid", or a `skopt.sampler` object.
        acq_func: "EI" (the default), "PI", "LCB", "gp_hedge", a function of mean, deviation
            and best value, or "EIps" or "PIps", for which `func` returns (value, seconds).
        acq_optimizer: "sampling" turns off the gradient climb that "auto" and "lbfgs" use.
        x0: A point or a list of points to evaluate first. With a gradient, a single point
            gets a whole descent before the global search. pandas is matched by name.
        y0: Their values, if known; they are then free.
        random_state: An integer, `RandomState` or `Generator` that fixes the run.
        verbose: Show progress on standard error.
        callback: A callable, or a list of them, given the result after each value. A true
            return stops the run.
        n_points: How many candidates the acquisition scores.
        n_restarts_optimizer: How many of those it refines.
        xi: The margin of EI and PI, in the objective's units.
        kappa: The width of LCB.
        noise: The variance of the objective's noise, or "gaussian" to estimate it.
        n_jobs: Threads for the optimiser's own linear algebra; -1 sets no limit.
        model_queue_size: How many of the latest `models` to keep.
        space_constraint: A cheap test that every evaluated point must pass.
        jac: The gradient: a callable, True if `func` returns (value, gradient), "2-point" or
            "3-point" for finite differences, or None to do without.
        hess: The Hessian, as a callable. Local steps then use Newton's method.
        gradient_cost: What a gradient costs, in calls of `func`: 1, or 0 with `jac=True`.
        args: Further arguments of `func`, `jac` and `hess`.
        composer: "default", "paper", "paper-grad", or a `Composer`.
        tol: Stop once no step promises a gain above this, in the objective's units; 0 spends
            the whole budget. By default it scales with the objective.
        catch: Exceptions that count as a failed evaluation.
        checkpoint: A journal file. If it exists, the run resumes from it.
        executor: A `concurrent.futures.Executor` to evaluate on. It is not shut down.
        n_parallel: How many evaluations to keep in flight on it.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dicts, alone or in a list.
            Linear ones hold at every point. The others are called straight after `func`, and their
            Jacobians straight after the gradient.
        constraint_tol: A violation up to this, in the constraints' units, counts as feasible. By
            default it is 1e-10 of each constraint's size near its limit.
    """
    return solve(dict(locals()), "lago_minimize")


def solve(given: dict[str, Any], function: str) -> Result:
    """Run the public `function` on the arguments that it was given."""
    func, jac, hess, args = given["func"], given["jac"], given.get("hess"), given["args"]
    _check_functions(func, jac, hess, given.get("acq_func"))
    sizes = given.get("n_random_starts"), given["n_initial_points"]
    _check_start(given["n_calls"], sizes[sizes[0] is None], given["x0"])
    _check_executor(given["executor"], given["n_parallel"])
    callbacks, caught = _read_callbacks(given["callback"]), _read_catch(given["catch"])
    outputs = read_functions(given["constraints"])
    if any(f.jac for f in outputs) and not (callable(jac) or jac is True):
        warn("The Jacobians in `constraints` are not used: they go with a gradient from `jac`.")
    settings = {name: given[name] for name in signature(Optimizer).parameters if name in given}
    settings["acq_func_kwargs"] = {name: given.get(name) for name in ("xi", "kappa")}
    settings["acq_optimizer_kwargs"] = {
        n: given.get(n) for n in ("n_points", "n_restarts_optimizer")
    }
    settings |= {"jac": "on-request" if callable(jac) else jac or False, "hess": hess is not None}
    with Optimizer(**settings, least_squares="loss" in given) as optimizer:
        optimizer.specs = {"args": plain_arguments(given) | {"func": func}, "function": function}
        functions: dict[Want, Any] = {"value": func, "gradient": jac, "hessian": hess}
        return Driver(
            optimizer=optimizer,
            functions=functions,
            constraints=outputs,
            args=args if isinstance(args, tuple) else (args,),
            value_has_gradient=jac is True,
            catch=caught,
            executor=given["executor"],
            n_parallel=given["n_parallel"],
            callbacks=callbacks,
        ).solve(Progress(given["n_calls"]) if given["verbose"] else None, given["checkpoint"])


def _check_functions(func: Any, jac: Any, hess: Any, acq_func: Any) -> None:
    if not callable(func):
        raise TypeError(f"`func` must be callable, got {func!r}")
    if not callable(jac):
        check_choice("jac", jac, [None, False, True, "2-point", "3-point"], "Or pass a callable.")
    if hess is not None and not (callable(hess) and jac):
        raise ValueError("`hess` must be callable, and needs `jac`")
    if jac is True and acq_func in ("EIps", "PIps"):
        raise ValueError(
            "jac=True and a per-second `acq_func` both claim `func`'s second value; "
            "pass `jac` as a callable"
        )


def _check_start(n_calls: Any, design_size: Any, x0: Any) -> None:
    check_number("n_calls", n_calls, 0, MAX_EVALUATIONS)
    if 0 in (design_size,) and (x0 is None or not len(x0)):
        raise ValueError("Either set `n_initial_points` > 0, or provide `x0`")


def _check_executor(executor: Any, n_parallel: Any) -> None:
    if check_count("n_parallel", n_parallel, 1, 1000) > 1 and executor is None:
        raise ValueError("`n_parallel` above 1 needs an `executor`")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor, got {executor!r}. "
            f"For Dask, pass client.get_executor()"
        )


def _read_callbacks(callback: Any) -> list[Callable[[Result], Any]]:
    callbacks = list(callback) if isinstance(callback, list | tuple) else [callback]
    if callback is not None and not all(map(callable, callbacks)):
        raise ValueError("`callback` should be either a callable or a list of callables")
    return [] if callback is None else callbacks


def _read_catch(catch: Any) -> tuple[type[BaseException], ...]:
    classes = tuple(catch) if isinstance(catch, list | tuple) else (catch,)
    if not all(isinstance(c, type) and issubclass(c, BaseException) for c in classes):
        raise TypeError(f"`catch` must be exception classes, got {catch!r}")
    return classes
