"""Runs an `Optimizer` in rounds, as workers would whose evaluations all take equally long."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from lago import Optimizer, Result
from lago.benchmarks._problems.constraints import FEASIBLE, ConstrainedProblem, violation
from lago.benchmarks._problems.fits import FitProblem
from lago.benchmarks._problems.problem import Problem


def error_at(problem: Problem, x: Any) -> float:
    """In the problem's unit, and infinite where it is not feasible."""
    limits = problem.constraints if isinstance(problem, ConstrainedProblem) else []
    error = (problem.func(x) - problem.minimum) / problem.unit
    return error if violation(limits, np.array(x)) <= FEASIBLE and error < np.inf else np.inf


def _told(problem: Problem, x: Any, has_slopes: bool) -> dict[str, Any]:
    functions: Any = problem.func, problem.jac
    if isinstance(problem, FitProblem):
        functions = problem.residuals, problem.jacobian
    told = {"y": functions[0](x), "grad": functions[1](x) if has_slopes else None}
    limits = problem.constraints if isinstance(problem, ConstrainedProblem) else []
    if nonlinear := [limit for limit in limits if isinstance(limit, NonlinearConstraint)]:
        told["constraints"] = [limit.fun(x) for limit in nonlinear]
        told["constraint_jac"] = [limit.jac(x) for limit in nonlinear] if has_slopes else None
    return told


def in_rounds(
    problem: Problem, workers: int, has_slopes: bool, **options: Any
) -> Iterator[tuple[Result, float]]:
    """After each round, the result and the least error so far."""
    optimizer, error = (
        Optimizer(
            [(float(low), float(high)) for low, high in problem.bounds],
            jac=has_slopes,
            least_squares=isinstance(problem, FitProblem),
            constraints=getattr(problem, "constraints", None),
            **options,
        ),
        np.inf,
    )
    while requests := list(filter(None, (optimizer.request() for _ in range(workers)))):
        for request in requests:
            told = _told(problem, np.array(request.x), has_slopes)
            result = optimizer.tell(request.x, fit=False, **told)
            error = min(error, error_at(problem, request.x))
        yield result, error
