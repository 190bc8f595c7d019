"""Counts what an optimiser spends, from outside it."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lago.benchmarks._problem import Problem


class Finished(Exception):
    """The budget is spent or the target is met."""


class Meter:
    """A problem's value and gradient, charged against a budget.

    `trace` holds (cost, error) at each new best value, the error relative to max(1, |f*|).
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
        error = (value - self.problem.minimum) / max(1, abs(self.problem.minimum))
        if error < (self.trace[-1][1] if self.trace else math.inf):
            self.trace.append((self.cost, error))
        if error <= self.target:
            raise Finished
        return value

    def jac(self, x: ArrayLike) -> NDArray[np.float64]:
        self._charge(self.gradient_cost)
        return self.problem.jac(x)
