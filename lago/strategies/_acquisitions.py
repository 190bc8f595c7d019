"""Acquisitions: functions of the mean, the deviation and the best value. Higher is better."""

from collections.abc import Callable

import numpy as np
from attrs import field, frozen
from scipy.special import log_ndtr

from lago._core.checks import number
from lago._core.posterior import floored, log_expected_improvement
from lago._core.records import Array

Acquisition = Callable[[Array, Array, float], Array]


@frozen
class EI:
    """The logarithm of the expected improvement by more than `xi`, in the objective's units."""

    xi: float = field(default=0.0, validator=number(-np.inf))

    def __call__(self, mean: Array, std: Array, best: float) -> Array:
        return log_expected_improvement(mean, std, best - self.xi)


@frozen
class PI:
    """The logarithm of the probability of improving by more than `xi`."""

    xi: float = field(default=0.0, validator=number(-np.inf))

    def __call__(self, mean: Array, std: Array, best: float) -> Array:
        gap = best - self.xi - mean
        return np.asarray(log_ndtr(gap / floored(std, gap)))


@frozen
class LCB:
    """How far the mean less `kappa` deviations lies below the best value."""

    kappa: float = field(default=1.96, validator=number())

    def __call__(self, mean: Array, std: Array, best: float) -> Array:
        return best - mean + self.kappa * std
