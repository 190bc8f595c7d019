"""Constraints in SciPy's form, and the problems that have them."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from lago.benchmarks._problems.problem import Formula, Problem, complex_step

FEASIBLE = 1e-6
Constraints = Sequence[LinearConstraint | NonlinearConstraint]


def within(formula: Formula, low: ArrayLike = -np.inf, high: ArrayLike = 0) -> Any:
    """Limits on a formula that returns a list and accepts complex arrays."""

    def outputs(x: NDArray[Any]) -> NDArray[Any]:
        return np.array(formula(x))

    return NonlinearConstraint(outputs, low, high, jac=partial(complex_step, outputs))


def violation(constraints: Constraints, x: NDArray[np.float64]) -> float:
    """The largest, in the constraints' own units. A NaN breaks them without limit."""
    excesses = [0.0]
    for limit in constraints:
        outputs = limit.A @ x if isinstance(limit, LinearConstraint) else limit.fun(x)
        excesses.extend(np.maximum(limit.lb - outputs, outputs - limit.ub))
    return np.inf if np.isnan(excesses).any() else float(max(excesses))


def metered(constraints: Constraints, charge: Formula, gradients: bool = True) -> Constraints:
    """The same, but the nonlinear ones first pass their point to `charge`."""

    def charged(function: Formula) -> Callable[[ArrayLike], Any]:
        def call(x: ArrayLike) -> Any:
            point = np.array(x, dtype=float)
            charge(point)
            return function(point)

        return call

    def wrapped(limit: Any) -> Any:
        options = {"jac": charged(limit.jac)} if gradients else {}
        return NonlinearConstraint(charged(limit.fun), limit.lb, limit.ub, **options)

    return [c if isinstance(c, LinearConstraint) else wrapped(c) for c in constraints]


@frozen(slots=False, eq=False)
class ConstrainedProblem(Problem):
    constraints: Constraints = field(kw_only=True)

    def polished(self, start: ArrayLike) -> NDArray[np.float64]:
        """Where SLSQP ends from `start`."""
        # On a large objective SLSQP's line search fails short of feasibility.
        scale = max(1, abs(self.func(start)))
        with warnings.catch_warnings(action="ignore"):
            found = minimize(
                lambda x: (self.func(x) / scale, self.jac(x) / scale),
                start,
                method="SLSQP",
                jac=True,
                bounds=self.bounds,
                constraints=self.constraints,
                options={"ftol": 1e-15, "maxiter": 200},
            )
        return np.asarray(found.x)

    @cached_property
    def minimizer(self) -> NDArray[np.float64]:
        return self.polished(self.near)
