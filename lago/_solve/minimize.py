"""`lago_minimize`."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from lago._algorithm.composer import Composer
from lago._ask_tell.optimizer import Optimizer
from lago._problem.constraints import ConstraintTol, listed
from lago._results.result import Result
from lago._solve.calling import Calling, check_functions, check_start, specs_of, usable_hess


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
    constraint_tol: ConstraintTol = None,
    miss_chance: float | None = None,
) -> Result:
    """Find the global minimum of `func`. The positional parameters are `gp_minimize`'s.

    Any exception that ends the run, Ctrl-C included, carries the result so far as its
    attribute `lago_result`.

    Args:
        func: Takes a list with one entry per dimension and returns a number. NaN or an
            infinity is a failed evaluation.
        dimensions: scikit-optimize's dimensions, `scipy.optimize.Bounds`, or a (d, 2) array.
            A pair of integers is an Integer dimension without `jac`, and a Real one with it. With
            `x0`, a side may be None or infinite: the global search then covers a window.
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
        x0: A point or a list of points to evaluate first. A single one gets a whole descent
            before the global search; without a gradient, only if all dimensions are Real and there
            is no `noise`. pandas is matched by name.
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
            default it is 1e-10 of each constraint's size near its limit. Give one number for all,
            or a sequence with an entry for each entry of `constraints`, linear ones too: None for
            the default, a number, or an array with a number for each of its values. For a single
            constraint, that array may come bare.
        miss_chance: Stop once the estimated chance of having missed a lower minimum is this low:
            0.01 unless `tol` is given. 1 stops after one descent, however it ends, and 0 never.
    """
    as_given = dict(locals())  # Only for `result.specs`
    constraints = listed(constraints)
    hess = usable_hess(hess, constraints)
    check_functions(func, jac, hess, acq_func)
    check_start(n_calls, n_initial_points if n_random_starts is None else n_random_starts, x0)
    calling = Calling.read(
        func=func,
        jac=jac,
        hess=hess,
        args=args,
        constraints=constraints,
        catch=catch,
        executor=executor,
        n_parallel=n_parallel,
        callback=callback,
        verbose=verbose,
    )
    with Optimizer(
        dimensions,
        base_estimator=base_estimator,
        n_random_starts=n_random_starts,
        n_initial_points=n_initial_points,
        initial_point_generator=initial_point_generator,
        n_jobs=n_jobs,
        acq_func=acq_func,
        acq_optimizer=acq_optimizer,
        random_state=random_state,
        model_queue_size=model_queue_size,
        space_constraint=space_constraint,
        acq_func_kwargs={"xi": xi, "kappa": kappa},
        acq_optimizer_kwargs={"n_points": n_points, "n_restarts_optimizer": n_restarts_optimizer},
        jac=calling.told_jac,
        hess=hess is not None,
        gradient_cost=gradient_cost,
        composer=composer,
        noise=noise,
        n_calls=n_calls,
        tol=tol,
        x0=x0,
        y0=y0,
        checkpoint=checkpoint,
        constraints=constraints,
        constraint_tol=constraint_tol,
        miss_chance=miss_chance,
    ) as optimizer:
        optimizer.specs = specs_of("lago_minimize", as_given)
        return calling.solve(optimizer, n_calls, checkpoint)
