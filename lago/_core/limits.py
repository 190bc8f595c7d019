"""The limits on an evaluation's further outputs, and the one rule for which point is best."""

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray

Array = NDArray[np.float64]
# A default tolerance is at least this many times an output's noise.
_NOISE_MARGIN = 3


@frozen(eq=False)
class Limits:
    """`low <= outputs <= high`, each of shape (m,). An equality has both the same.

    Attributes:
        n_linear: So many of the first outputs are known everywhere, from `Task.linear`.
        scale: A typical size of each output, in whose units violations are compared.
        tolerance: An output may pass its limit by this much and still count as feasible.
        ceiling: How far noise may widen the tolerance; 0 where the user has set that.
    """

    low: Array
    high: Array
    n_linear: int
    scale: Array
    tolerance: Array
    ceiling: Array | float = 0.0

    @classmethod
    def none(cls) -> "Limits":
        return cls(np.zeros(0), np.zeros(0), 0, np.zeros(0), np.zeros(0))

    @property
    def nonlinear(self) -> tuple[Array, Array]:
        """The lower and upper limits of the outputs that are not linear."""
        return self.low[self.n_linear :], self.high[self.n_linear :]

    def allowing(self, noise: Array | float) -> "Limits":
        """With room in the default tolerances for this noise in the nonlinear outputs."""
        if not np.any(noise):
            return self
        room = _NOISE_MARGIN * np.append(np.zeros(self.n_linear), noise)
        return evolve(self, tolerance=np.maximum(self.tolerance, np.minimum(room, self.ceiling)))

    def excess(self, outputs: Array) -> Array:
        """By how much each output passes its limit, (..., m)."""
        return np.maximum(np.maximum(self.low - outputs, outputs - self.high), 0.0)

    def violation(self, outputs: Array) -> Array:
        """The largest excess in units of its scale, (...), and 0 if all are within tolerance."""
        excess = self.excess(outputs)
        return np.asarray(
            (np.where(excess > self.tolerance, excess, 0.0) / self.scale).max(axis=-1, initial=0.0)
        )


def best_of(values: Array, violations: Array) -> int:
    """The index of the lowest feasible value, or else of the least violation."""
    if not violations.any():
        return int(values.argmin())
    return int(np.lexsort((values, np.where(values < np.inf, violations, np.inf)))[0])
