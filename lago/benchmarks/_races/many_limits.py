"""CPU time per step under 20,000 constraint values in 20-D."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, NonlinearConstraint
from threadpoolctl import threadpool_limits

from lago import lago_minimize
from lago.benchmarks._races.tables import table

_Array = NDArray[np.float64]
_N_DIMS, _N_VALUES, _N_CALLS = 20, 20_000, 100


def many_limits() -> str:
    """A path, the sum of twenty waves, must stay below a level at each of its points."""
    waves = np.cos(np.outer(np.linspace(0, np.pi, _N_VALUES), np.arange(_N_DIMS))) / 3
    goal = 1 + np.random.default_rng(0).normal(size=_N_DIMS)

    def func(x: Any) -> tuple[float, _Array]:
        offsets = x - goal
        return float(np.sum(offsets**2 + offsets**4 / 10)), 2 * offsets + 0.4 * offsets**3

    def path(x: _Array) -> _Array:
        return np.asarray(np.sinh(waves @ x))

    def slopes(x: _Array) -> _Array:
        return np.asarray(np.cosh(waves @ x)[:, None] * waves)

    kinds = {
        "linear": LinearConstraint(waves, -np.inf, np.arcsinh(0.6)),
        "with a Jacobian": NonlinearConstraint(path, -np.inf, 0.6, jac=slopes),
        "without": NonlinearConstraint(path, -np.inf, 0.6),
    }
    rows = []
    for name, limit in kinds.items():
        times = [time.process_time()]
        with threadpool_limits(1):
            result = lago_minimize(
                func,
                [(-3, 3)] * _N_DIMS,
                jac=True,
                x0=np.zeros(_N_DIMS),
                constraints=limit,
                n_calls=_N_CALLS,
                tol=0,
                random_state=1000,
                callback=lambda _, times=times: times.append(time.process_time()),
            )
        steps = np.diff(times)
        rows.append([name, f"{steps.mean():.2f}", f"{steps.max():.2f}", f"{result.fun:.8f}"])
    return table(["constraint", "mean step (s)", "longest (s)", "value"], rows)
