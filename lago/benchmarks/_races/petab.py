"""Calibrating PEtab's models, against the peer that gets the same derivatives."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from lago import lago_least_squares, lago_minimize
from lago._core.extras import needs_extra
from lago.benchmarks._problems.petab import PetabProblem
from lago.benchmarks._races.meter import Meter

# In the log-likelihood.
PETAB_TARGET = 0.1
# For each kind of derivatives, the peer.
PEER_FOR = {"fisher": "fides", "residuals": "fides", "gradient": "l-bfgs-b"}


class PetabMeter(Meter):
    """One simulation is one call, whatever is read from it."""

    problem: PetabProblem
    _last: tuple[list[float], tuple[float, Any, Any]] | None = None

    def with_fisher(self, x: Sequence[float]) -> tuple[float, Any, Any]:
        if self._last is None or self._last[0] != list(x):
            self._charge(1)
            self._last = list(x), self.problem.with_fisher(x)
            self._record(self._last[1][0])
        return self._last[1]

    def with_gradient(self, x: Sequence[float]) -> tuple[float, Any]:
        return self.with_fisher(x)[:2]

    def with_residuals(self, x: Sequence[float]) -> tuple[Any, Any]:
        assert self.problem.offset is not None
        self._charge(1)
        residuals, jacobian = self.problem.with_residuals(x)
        self._record(self.problem.offset + float(residuals @ residuals) / 2)
        return residuals, jacobian


def _fides(meter: PetabMeter, seed: int) -> None:
    with needs_extra("petab"):
        import fides

    rng, (low, high) = np.random.default_rng(seed), np.transpose(meter.problem.bounds)
    while True:
        # It refuses a start at which the integration fails.
        with suppress(RuntimeError):
            optimizer = fides.Optimizer(meter.with_fisher, high, low, logging.CRITICAL)
            optimizer.minimize(rng.uniform(low, high))


def _l_bfgs_b(meter: PetabMeter, seed: int) -> None:
    rng, bounds = np.random.default_rng(seed), meter.problem.bounds
    while True:
        start = rng.uniform(*np.transpose(bounds))
        minimize(meter.with_gradient, start, jac=True, bounds=bounds, method="L-BFGS-B")


PETAB_PEERS: dict[str, Callable[[Any, int], None]] = {"fides": _fides, "l-bfgs-b": _l_bfgs_b}


def calibrate(meter: PetabMeter, derivatives: str, **options: Any) -> None:
    bounds = meter.problem.bounds
    if derivatives == "residuals":
        lago_least_squares(meter.with_residuals, bounds, jac=True, **options)
        return
    # A Hessian is asked for after its point's value, though not always straight after.
    fishers: dict[tuple[float, ...], Any] = {}

    def func(x: list[float]) -> tuple[float, Any]:
        value, gradient, fishers[tuple(x)] = meter.with_fisher(x)
        return value, gradient

    hess = (lambda x: fishers[tuple(x)]) if derivatives == "fisher" else None
    lago_minimize(func, bounds, jac=True, hess=hess, **options)
