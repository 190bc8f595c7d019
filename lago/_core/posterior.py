"""What a fitted surrogate offers."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import erfcx, ndtr

from lago._core.records import Array


class Posterior(ABC):
    """A surrogate conditioned on data. Only `predict` must be written.

    It never changes once made, and it must pickle.
    """

    @abstractmethod
    def predict(self, points: Array) -> tuple[Array, Array]:
        """Mean and standard deviation, each (n,), in the objective's units.

        A model may compress values above the best one, which leaves EI exact. It then
        overrides `unwarp`.
        """

    def mean(self, points: Array) -> Array:
        """The mean alone. Override it where that is cheaper."""
        return self.predict(points)[0]

    def unwarp(self, values: Array) -> Array:
        """The objective values that these predicted values stand for."""
        return values

    def predict_with_gradients(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Mean, deviation, and their gradients, each (n, d). Central differences by default."""
        n, d = points.shape
        step = 1e-5
        offsets = step * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
        around = (points[:, None] + offsets).reshape(-1, d)
        mean, std = (v.reshape(n, -1) for v in self.predict(around))
        slopes = [(v[:, 1 : d + 1] - v[:, d + 1 :]) / (2 * step) for v in (mean, std)]
        return mean[:, 0], std[:, 0], slopes[0], slopes[1]

    def mean_hessian(self, x: Array) -> Array:
        """The Hessian of the unwarped mean, (d, d). Central differences by default."""
        d = len(x)
        step = 1e-3
        rows, columns = step * np.eye(d)[:, None], step * np.eye(d)[None]
        hessian = np.zeros((d, d))
        for a, b in [(1, 1), (1, -1), (-1, 1), (-1, -1)]:
            corners = (x + a * rows + b * columns).reshape(-1, d)
            hessian += a * b * self.unwarp(self.mean(corners)).reshape(d, d)
        return (hessian + hessian.T) / (8 * step**2)

    @property
    def lengthscale(self) -> Array | float:
        """The distance over which the objective changes: one number, or one per coordinate."""
        return 0.25

    @property
    def noise(self) -> float:
        """The standard deviation of the noise in an evaluation."""
        return 0.0

    def expected_improvement(self, points: Array, best: float) -> Array:
        """The expected decrease below `best` at each point: a global candidate's gain."""
        return np.exp(log_expected_improvement(*self.predict(points), best))


def floored(std: Array, gap: Array) -> Array:
    """The deviation, raised so far that `gap` over it is finite, even when squared."""
    return np.asarray(np.maximum(std, 1e-100 * np.abs(gap) + 1e-300))


def log_expected_improvement(mean: Array, std: Array, best: float) -> Array:
    """log EI, which stays finite and accurate long after EI has underflowed."""
    gap = best - mean
    std = floored(std, gap)
    z = gap / std
    # Below zero, φ(z) + z Φ(z) cancels. Factor φ out, and use the series where even that does.
    low = np.clip(-z, 0.0, 1e3)
    factor = np.where(z < -1e3, 1 / (z * z + 3), 1 - low * np.sqrt(np.pi / 2) * erfcx(low / 2**0.5))
    log_density = -0.5 * z * z - 0.5 * np.log(2 * np.pi)
    high = np.maximum(z, 0.0)
    direct = np.exp(np.maximum(log_density, -700)) + high * ndtr(high)
    return np.asarray(np.log(std) + np.where(z > 0, np.log(direct), log_density + np.log(factor)))
