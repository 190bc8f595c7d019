"""The airfoil of least drag at a given lift, moment and thickness, by NeuralFoil."""

from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import binom
from threadpoolctl import threadpool_limits

from lago._core.extras import needs_extra
from lago.benchmarks._problems.constraints import FEASIBLE
from lago.benchmarks._races.cutest import Course, calls_to
from lago.benchmarks._races.tables import table

REYNOLDS = 1e6
# The network's confidence is limited too, or an optimiser would exploit its extrapolation.
LEAST = {"CL": 0.8, "CM": -0.08, "analysis_confidence": 0.9}
THICKNESS = {0.05: 0.06, 0.33: 0.12, 0.9: 0.02}  # The least, by position along the chord
STEP = 1e-5


def _shapes(positions: NDArray[Any]) -> NDArray[Any]:
    """The height that each of a side's eight Kulfan weights adds at these positions."""
    s = positions[:, None]
    return np.asarray(np.sqrt(s) * (1 - s) * binom.pmf(np.arange(8), 7, s))


def _naca_0012() -> NDArray[Any]:
    s = np.linspace(0, 1, 101)
    heights = 0.6 * (0.2969 * s**0.5 - 0.126 * s - 0.3516 * s**2 + 0.2843 * s**3 - 0.1036 * s**4)
    return np.asarray(np.linalg.lstsq(_shapes(s), heights, rcond=None)[0])


@lru_cache(1)
def _simulate(*x: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """100 times the drag and then the limited outputs, with their Jacobian.

    `x` holds the upper and lower weights, the nose's weight, and the angle in tens of degrees.
    """
    with needs_extra("peers"):
        from neuralfoil import get_aero_from_kulfan_parameters

    d = len(x)
    batch = (x + STEP * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])).T
    shape = {"upper_weights": batch[:8], "lower_weights": batch[8:16]}
    shape |= {"leading_edge_weight": batch[16], "TE_thickness": np.zeros(2 * d + 1)}
    aero = get_aero_from_kulfan_parameters(shape, 10 * batch[17], REYNOLDS, model_size="large")
    outputs = np.array([100 * aero["CD"], *(aero[name] for name in LEAST)])
    return outputs[:, 0], (outputs[:, 1 : d + 1] - outputs[:, d + 1 :]) / (2 * STEP)


def _course() -> Course:
    side = _naca_0012()
    problem = SimpleNamespace(
        fun=lambda x: _simulate(*x)[0][0],
        grad=lambda x: _simulate(*x)[1][0].copy(),
        x0=np.r_[side, -side, 0, 0.5],
        xl=np.r_[[0] * 8, [-0.4] * 8, -0.5, -0.2],
        xu=np.r_[[0.6] * 8, [0.3] * 8, 0.5, 1],
    )
    shapes = _shapes(np.array(list(THICKNESS)))
    gaps = np.hstack([shapes, -shapes, np.zeros((len(shapes), 2))])
    aero = NonlinearConstraint(
        lambda x: _simulate(*x)[0][1:].copy(),
        list(LEAST.values()),
        np.inf,
        jac=lambda x: _simulate(*x)[1][1:].copy(),
    )
    return Course(problem, [LinearConstraint(gaps, list(THICKNESS.values()), np.inf), aero])


def airfoil(methods: list[str], seed: int) -> str:
    course = _course()
    with threadpool_limits(1):
        runs = {name: course.run("SLSQP" if name == "slsqp" else name, seed) for name in methods}
    # The final point is the best feasible one, or else the least violating.
    finals = {
        name: min(calls, key=lambda call: (max(call.violation, FEASIBLE), call.value))
        for name, calls in runs.items()
    }
    best = min((f.value for f in finals.values() if f.violation <= FEASIBLE), default=-np.inf)
    rows = [
        [name, calls_to(1.003 * best, runs[name]), f"{value / 100:.7f}", f"{violation:.1e}"]
        for name, (value, violation) in finals.items()
    ]
    return table(["method", "calls to within 0.3%", "final drag", "violation"], rows)
