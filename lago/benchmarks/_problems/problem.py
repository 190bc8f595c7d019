"""What a benchmark problem is."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize

Formula = Callable[[NDArray[Any]], Any]


def complex_step(formula: Formula, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """The gradient, or the Jacobian with a row per output, exact to rounding."""
    step = 1e-100
    return np.array([formula(z).imag / step for z in x + 1j * step * np.eye(len(x))]).T


@frozen(slots=False, eq=False)
class Problem:
    """An objective on a box, with its exact gradient and global minimum.

    Attributes:
        name: The name on the command line.
        bounds: A `(low, high)` pair for each dimension.
        formula: The objective, on an array.
        near: A point in the global minimum's basin, from which `minimum` is computed.
        derivative: The gradient, on an array. Without it `formula` must accept complex
            arrays: the complex step then gives the gradient, exact to rounding.
        gradient_cost: What the paper charges for a gradient: d, unless there is an adjoint.
    """

    name: str
    bounds: list[tuple[float, float]]
    formula: Formula
    near: ArrayLike
    derivative: Formula | None = None
    gradient_cost: float = field()

    @gradient_cost.default
    def _one_per_dimension(self) -> float:
        return len(self.bounds)

    def func(self, x: ArrayLike) -> float:
        """The value at `x`."""
        return float(self.formula(np.array(x, dtype=float)))

    def jac(self, x: ArrayLike) -> NDArray[np.float64]:
        """The gradient at `x`."""
        point = np.array(x, dtype=float)
        if self.derivative is not None:
            return np.asarray(self.derivative(point))
        return complex_step(self.formula, point)

    @cached_property
    def minimizer(self) -> NDArray[np.float64]:
        """A global minimiser."""
        options = {"ftol": 0, "gtol": 0}
        found = minimize(self.func, self.near, jac=self.jac, bounds=self.bounds, options=options)
        return np.asarray(found.x)

    @cached_property
    def minimum(self) -> float:
        """The global minimum."""
        return self.func(self.minimizer)

    @property
    def unit(self) -> float:
        """What an error in the value is measured against."""
        return max(1, abs(self.minimum))
