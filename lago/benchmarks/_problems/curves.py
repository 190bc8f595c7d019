"""Small, smooth curve fits with noisy data, each with a nonlinear limit that can be switched on."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen
from numpy import cos, exp
from numpy.typing import NDArray
from scipy.optimize import least_squares, minimize

from lago.benchmarks._problems.problem import Formula, complex_step

Array = NDArray[np.float64]
TIMES = np.linspace(0.1, 6, 30)
# The limit is this share of what the free fit gives, so it is active.
_SHARE = 0.95


@frozen(slots=False, eq=False)
class Curve:
    """A model of parameters and times. If `is_limited`, `load` may not pass `level`.

    Attributes:
        scatter: The standard deviation of the data around the model at `truth`.
        is_equality: Whether `load` must equal `level`.
    """

    name: str
    model: Callable[[NDArray[Any], NDArray[Any]], Any]
    truth: Array = field(converter=np.array)
    scatter: float
    load: Formula
    is_equality: bool
    is_limited: bool = False

    @cached_property
    def data(self) -> Array:
        errors = np.random.default_rng(0).normal(0, self.scatter, len(TIMES))
        return np.asarray(self.model(self.truth, TIMES) + errors)

    @property
    def box(self) -> Array:
        return np.outer(self.truth, [0.2, 3.0])

    def residuals(self, p: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(self.model(p, TIMES) - self.data)

    def jacobian(self, p: Array) -> Array:
        return complex_step(self.residuals, p)

    def value(self, p: Array) -> float:
        return float(np.square(self.residuals(p)).sum())

    def gradient(self, p: Array) -> Array:
        return np.asarray(2 * self.residuals(p) @ self.jacobian(p))

    def normal(self, p: Array) -> Array:
        return complex_step(self.load, p)

    def violation(self, p: Array) -> float:
        excess = float(self.load(p) - self.level) if self.is_limited else 0.0
        return abs(excess) if self.is_equality else max(excess, 0.0)

    @cached_property
    def _free(self) -> Array:
        tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
        return np.asarray(least_squares(self.residuals, self.truth, self.jacobian, **tight).x)

    @cached_property
    def level(self) -> float:
        return _SHARE * float(self.load(self._free))

    @cached_property
    def minimizer(self) -> Array:
        return self.polished(self._free, self.box) if self.is_limited else self._free

    @cached_property
    def multiplier(self) -> float:
        """What a unit of the limit is worth in the value, at the minimiser."""
        normal = self.normal(self.minimizer)
        return self.is_limited * float(-self.gradient(self.minimizer) @ normal / (normal @ normal))

    def polished(self, start: Array, box: Array) -> Array:
        """Where SLSQP ends within `box`."""
        # Its `ftol` is absolute and its first Hessian the identity, so all is scaled to about 1.
        sides, unit = box[:, 1] - box[:, 0], self.value(start)
        limit = {
            "type": "eq" if self.is_equality else "ineq",
            "fun": lambda z: 1 - self.load(z * sides) / self.level,
            "jac": lambda z: -self.normal(z * sides) * sides / self.level,
        }
        z = start / sides
        with warnings.catch_warnings(action="ignore"):
            # A fresh Hessian gets past a line search that failed.
            for _ in range(3):
                z = minimize(
                    lambda z: self.value(z * sides) / unit,
                    z,
                    method="SLSQP",
                    jac=lambda z: self.gradient(z * sides) * sides / unit,
                    bounds=box / sides[:, None],
                    constraints=[limit] * self.is_limited,
                    options={"ftol": 1e-15, "maxiter": 300},
                ).x
        if self.violation(p := z * sides):
            # It may stop a little outside the limit, which one Newton step mends.
            normal = self.normal(p) * sides
            p = p - sides * normal * (self.load(p) - self.level) / (normal @ normal)
        return np.asarray(np.clip(p, box[:, 0], box[:, 1]))


def _decay(p: NDArray[Any], t: NDArray[Any]) -> Any:
    return p[0] * exp(-p[1] * t) + p[2]


def _peak(p: NDArray[Any], t: NDArray[Any]) -> Any:
    return p[0] * exp(-(((t - p[1]) / p[2]) ** 2)) + p[3]


def _dose(p: NDArray[Any], t: NDArray[Any]) -> Any:
    return p[0] / (1 + (p[1] / t) ** p[2]) + p[3]


def _ringing(p: NDArray[Any], t: NDArray[Any]) -> Any:
    return p[0] * exp(-p[1] * t) * cos(p[2] * t + p[3]) + p[4]


def _two_decays(p: NDArray[Any], t: NDArray[Any]) -> Any:
    return p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t) + p[4]


def _two_lines(p: NDArray[Any], t: NDArray[Any]) -> Any:
    return p[0] / (1 + ((t - p[1]) / p[2]) ** 2) + p[3] / (1 + ((t - p[4]) / p[5]) ** 2)


_CURVES = [
    Curve("decay-3", _decay, [2.5, 0.9, 0.4], 0.03, lambda p: p[0] * p[1], False),
    Curve("peak-4", _peak, [1.8, 2.7, 1.1, 0.3], 0.05, lambda p: p[0] * p[2], True),
    Curve("dose-4", _dose, [40.0, 2.2, 1.6, 6.0], 0.5, lambda p: p[0] * p[2] / p[1], False),
    Curve("ringing-5", _ringing, [1.2, 0.4, 1.7, 0.6, 0.2], 0.02, lambda p: p[2] / p[1], True),
    Curve(
        "two-decays-5",
        _two_decays,
        [3.0, 1.3, 1.5, 0.6, 0.25],
        0.002,
        lambda p: p[0] * p[1],
        False,
    ),
    Curve(
        "two-lines-6",
        _two_lines,
        [0.08, 2.0, 0.9, 0.05, 3.9, 1.2],
        0.001,
        lambda p: p[0] * p[2] + p[3] * p[5],
        True,
    ),
]
CURVES = {curve.name: curve for curve in _CURVES}
LIMITED_CURVES = {curve.name: evolve(curve, is_limited=True) for curve in _CURVES}
