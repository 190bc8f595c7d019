"""What a fit minimises: the sum of squares of its residuals, or a robust loss by SciPy's name."""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from lago._core.limits import Array


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = np.sqrt(1 + z)
    return 2 / (1 + root), 1 / root, 1 / root**3


def _huber(z: Array) -> tuple[Array, Array, Array]:
    weights = 1 / np.sqrt(np.maximum(z, 1))
    return weights * (2 - weights), weights, (z <= 1).astype(float)


# For z = (r/f_scale)²: ρ(z)/z, and half the first derivative of ρ in r over r, and half the second.
LOSSES: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "linear": lambda z: (np.ones(len(z)),) * 3,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": lambda z: (np.log1p(z) / z, 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z) / z, 1 / (1 + z**2), (1 - 3 * z**2) / (1 + z**2) ** 2),
}


@frozen
class Loss:
    name: str = "linear"
    f_scale: float = 1.0

    def weights(self, residuals: Array) -> tuple[Array, Array, Array]:
        """The factors on r² in the loss, on 2r in its slope, and on 2 in its curvature."""
        sizes = np.minimum(np.maximum(np.abs(residuals) / self.f_scale, 1e-30), 1e30)
        return LOSSES[self.name](sizes * sizes)

    def total(self, residuals: Array) -> float:
        return float(residuals @ (self.weights(residuals)[0] * residuals))
