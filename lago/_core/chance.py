"""The chance that a point keeps the nonlinear constraints, by their surrogates."""

import numpy as np
from attrs import frozen
from scipy.special import log_ndtr

from lago._core.posterior import Posterior
from lago._core.records import Array

# No global step meets an equality. One this near it, in units of its scale, can start a descent.
_BAND = 0.05


@frozen(eq=False)
class Margin:
    """A model of the excess over a limit, or of the largest of several."""

    posterior: Posterior
    has_equality: bool
    is_signed: bool

    def log_chance(self, points: Array) -> Array:
        mean, std = self.posterior.predict(points)
        if not self.has_equality:
            return np.asarray(log_ndtr(-mean / (std + 1e-9)))
        distance, std = np.abs(mean) if self.is_signed else mean, np.hypot(std, _BAND / 2)
        within = log_ndtr((_BAND - distance) / std)
        beyond = log_ndtr((-_BAND - distance) / std) if self.is_signed else -np.inf
        return np.asarray(within + np.log1p(-np.minimum(np.exp(beyond - within), 1 - 1e-12)))


@frozen(eq=False)
class Chance:
    margins: dict[int, Margin]

    def log(self, points: Array) -> Array:
        return sum((m.log_chance(points) for m in self.margins.values()), np.zeros(len(points)))
