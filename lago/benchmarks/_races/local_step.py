"""CPU time per local step in 10-D, against an iteration of Fides, on one thread."""

import logging
import time
import warnings
from collections.abc import Callable
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import rosen, rosen_der
from threadpoolctl import threadpool_limits

from lago import lago_least_squares, lago_minimize
from lago._core.extras import needs_extra
from lago.benchmarks._problems.problem import complex_step
from lago.benchmarks._races.tables import table

Array = NDArray[np.float64]
Objective = Callable[[Array], tuple[Any, Array]]
STEPS = 60
_TIMES = np.linspace(0, 10, 100)


class Descent(NamedTuple):
    """`func` gives the value and the gradient, or in a fit the residuals and their Jacobian."""

    func: Objective
    box: Array
    x0: Array
    is_fit: bool


def _peaks(p: NDArray[Any]) -> Any:
    heights, centres, widths = p[:9].reshape(3, 3, 1)
    return (heights * np.exp(-(((_TIMES - centres) / widths) ** 2))).sum(axis=0) + p[9]


# A fixed ripple stands for measurement error.
_DATA = _peaks(np.array([2, 1.2, 1.6, 3.2, 4.8, 6.5, 1.1, 0.9, 1.3, 0.3]))
_DATA += 0.05 * np.sin(np.arange(len(_TIMES)) ** 2.0)
DESCENTS = {
    "Rosenbrock, against BFGS": Descent(
        lambda x: (rosen(x), rosen_der(x)),
        np.tile([-5.0, 5.0], (10, 1)),
        np.tile([-1.2, 1.0], 5),
        is_fit=False,
    ),
    "Three peaks, against Gauss-Newton": Descent(
        lambda p: (_peaks(p) - _DATA, complex_step(_peaks, p)),
        np.tile([0.05, 10.0], (10, 1)),
        np.array([1, 1, 1, 2, 5, 8, 2, 2, 2, 1.0]),
        is_fit=True,
    ),
}


class _Stopwatch:
    """An objective that notes the CPU time from the end of each call to the start of the next."""

    def __init__(self, func: Objective) -> None:
        self._func, self._left_at = func, np.nan
        self.gaps: list[float] = []

    def __call__(self, x: Any) -> tuple[Any, Array]:
        if not np.isnan(self._left_at):
            self.gaps.append(time.process_time() - self._left_at)
        answer = self._func(np.array(x, dtype=float))
        self._left_at = time.process_time()
        return answer


def our_steps(descent: Descent, steps: int = STEPS) -> list[float]:
    """The seconds before each step of the descent from `x0`."""
    watch, solver = (
        _Stopwatch(descent.func),
        lago_least_squares if descent.is_fit else lago_minimize,
    )
    result = solver(
        watch,
        descent.box,
        jac=True,
        x0=descent.x0,
        n_calls=1000,  # Ample, so that no share of it is kept from the descent
        callback=lambda result: result.converged or result.nfev > steps,
        random_state=0,
    )
    return watch.gaps[: len(list(takewhile("local".__eq__, result.step_kinds[1:])))]


def fides_steps(descent: Descent, steps: int = STEPS) -> list[float]:
    """The same for Fides. Forming the Gauss-Newton Hessian counts as its work, as it is ours."""
    with needs_extra("peers"):
        import fides

    watch = _Stopwatch(descent.func)

    def gauss_newton(x: Array) -> tuple[float, Array, Array]:
        residuals, jacobian = watch(x)
        return float(residuals @ residuals), 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian

    fides.Optimizer(
        gauss_newton if descent.is_fit else watch,
        lb=descent.box[:, 0],
        ub=descent.box[:, 1],
        verbose=logging.ERROR,
        options={"maxiter": steps},
        hessian_update=None if descent.is_fit else fides.BFGS(),
    ).minimize(descent.x0)
    return watch.gaps


def local_step(turns: int, steps: int = STEPS) -> str:
    rows = []
    for name, descent in DESCENTS.items():
        with warnings.catch_warnings(action="ignore"):
            # The first turn is cold, and loads the libraries that the thread limit must cover.
            counts = len(our_steps(descent, steps)), len(fides_steps(descent, steps))
            with threadpool_limits(1):
                # They take turns, since a shared core's speed drifts.
                racers = [our_steps, fides_steps] * turns
                means = [1e3 * np.mean(racer(descent, steps)) for racer in racers]
        ours, theirs = np.reshape(means, (turns, 2)).T
        ratios = ours / theirs
        times = (f"{np.median(ms):.2f} ({n})" for ms, n in zip((ours, theirs), counts, strict=True))
        rows.append(
            [name, *times, f"{np.median(ratios):.2f}", f"{min(ratios):.2f}–{max(ratios):.2f}"]
        )
    heading = ["problem", "LAGO, ms (steps)", "Fides, ms (steps)", "ratio", "range over the turns"]
    return table(heading, rows)
