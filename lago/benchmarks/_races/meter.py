"""Counts what an optimiser spends, from outside it."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lago.benchmarks._problems.constraints import FEASIBLE, ConstrainedProblem, metered, violation
from lago.benchmarks._problems.fits import FitProblem
from lago.benchmarks._problems.problem import Problem


class Finished(Exception):
    """The budget is spent or the target is met."""


class Meter:
    """A problem's value and gradient, charged against a budget.

    `trace` holds (cost, error) at each new best value, the error in the problem's `unit`.
    """

    def __init__(self, problem: Problem, budget: float, gradient_cost: float, target: float):
        self.problem = problem
        self.budget = budget
        self.gradient_cost = gradient_cost
        self.target = target
        self.cost = 0.0
        self.trace: list[tuple[float, float]] = []

    def _charge(self, cost: float) -> None:
        if self.cost + cost > self.budget:
            raise Finished
        self.cost += cost

    def func(self, x: ArrayLike) -> float:
        self._charge(1)
        value = self.problem.func(x)
        self._record(value)
        return value

    def _record(self, value: float) -> None:
        error = (value - self.problem.minimum) / self.problem.unit
        if error < (self.trace[-1][1] if self.trace else math.inf):
            self.trace.append((self.cost, error))
        if error <= self.target:
            raise Finished

    def jac(self, x: ArrayLike) -> NDArray[np.float64]:
        self._charge(self.gradient_cost)
        return self.problem.jac(x)


class ConstrainedMeter(Meter):
    """Everything at one new point costs one call. Only feasible points enter the trace."""

    problem: ConstrainedProblem

    def __init__(self, problem: ConstrainedProblem, budget: float, gradients: bool, target: float):
        super().__init__(problem, budget, 0, target)
        self.constraints = metered(problem.constraints, self.func, gradients)
        self._values: dict[bytes, float] = {}

    def func(self, x: ArrayLike) -> float:
        point = np.array(x, dtype=float)
        key = point.tobytes()
        if key not in self._values:
            self._charge(1)
            self._values[key] = self.problem.func(point)
            if violation(self.problem.constraints, point) <= FEASIBLE:
                self._record(self._values[key])
        return self._values[key]

    def jac(self, x: ArrayLike) -> NDArray[np.float64]:
        self.func(x)
        return self.problem.jac(x)


class FitMeter(Meter):
    """The residuals at a point cost one call, and their Jacobian there nothing more."""

    problem: FitProblem

    def __init__(self, problem: FitProblem, budget: float, has_jacobian: bool, target: float):
        super().__init__(problem, budget, 0, target)
        self.has_jacobian = has_jacobian

    def residuals(self, x: ArrayLike) -> NDArray[np.float64]:
        self._charge(1)
        residuals = self.problem.residuals(x)
        with np.errstate(all="ignore"):
            self._record(float(residuals @ residuals))
        return residuals
