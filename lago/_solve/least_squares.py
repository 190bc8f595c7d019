"""`lago_least_squares`."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from lago._algorithm.composer import Composer
from lago._ask_tell.optimizer import Optimizer
from lago._problem.constraints import ConstraintTol, listed
from lago._results.result import Result
from lago._solve.calling import Calling, check_functions, check_start, specs_of


def lago_least_squares(
    func: Callable[..., Any],
    dimensions: Any,
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    n_calls: float = 100,
    x0: Any = None,
    y0: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    random_state: Any = None,
    tol: float | None = None,
    args: Any = (),
    gradient_cost: float | None = None,
    n_initial_points: int | None = None,
    initial_point_generator: Any = None,
    constraints: Any = None,
    constraint_tol: ConstraintTol = None,
    space_constraint: Callable[[list[Any]], Any] | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    n_parallel: int = 1,
    verbose: bool = False,
    callback: Any = None,
    composer: str | Composer = "default",
    n_jobs: int | None = 1,
    miss_chance: float | None = None,
    absolute_sigma: bool = False,
) -> Result:
    """Find the parameters with the least sum of squared residuals, over the whole box.

    Arguments mean what they do in `lago_minimize`, except for these. `result.fun` is the sum, and
    the result also has `residuals`, `covariance` and `standard_errors`.

    Args:
        func: Takes the parameters and returns the residuals, always as many. NaN or an infinity
            among them is a failed evaluation. The parameters come as an array if all are Real,
            and otherwise as a list.
        dimensions: A pair of integers is a Real dimension, with or without `jac`. SciPy's
            (lows, highs) is safest as `Bounds(lows, highs)`.
        jac: The Jacobian, with a row for each residual: a callable, True if `func` returns
            (residuals, Jacobian), or None to do without. "2-point" and "3-point" take finite
            differences, which usually cost more than None.
        x0: A point or a list of points to evaluate first. A single one gets a whole descent.
        y0: Their residuals, if known.
        loss: "linear" for the squares, or "soft_l1", "huber", "cauchy" or "arctan", as in SciPy.
        f_scale: The size of residual beyond which such a loss grows more slowly than the square.
        absolute_sigma: The residuals are already divided by their deviations, so the errors are
            not scaled by the scatter that is left.
    """
    as_given = dict(locals())  # Only for `result.specs`
    constraints = listed(constraints)
    check_functions(func, jac, hess=None, acq_func=None)
    check_start(n_calls, n_initial_points, x0)
    calling = Calling.read(
        func=func,
        jac=jac,
        hess=None,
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
        n_initial_points=n_initial_points,
        initial_point_generator=initial_point_generator,
        n_jobs=n_jobs,
        random_state=random_state,
        space_constraint=space_constraint,
        jac=calling.told_jac,
        gradient_cost=gradient_cost,
        composer=composer,
        n_calls=n_calls,
        tol=tol,
        x0=x0,
        y0=y0,
        checkpoint=checkpoint,
        constraints=constraints,
        constraint_tol=constraint_tol,
        least_squares=True,
        loss=loss,
        f_scale=f_scale,
        miss_chance=miss_chance,
        absolute_sigma=absolute_sigma,
    ) as optimizer:
        optimizer.specs = specs_of("lago_least_squares", as_given)
        return calling.solve(optimizer, n_calls, checkpoint)
