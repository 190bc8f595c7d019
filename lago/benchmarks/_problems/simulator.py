"""A curve as a real simulation gives it: in odd units, imprecise, or with wrong slopes."""

from typing import Any

import numpy as np
from attrs import frozen
from scipy.optimize import NonlinearConstraint

from lago.benchmarks._problems.curves import TIMES, Array, Curve


@frozen(kw_only=True)
class Trouble:
    """What is wrong with a simulation; by default nothing.

    Attributes:
        decades: The variables' units go from 10 to the minus this, to 10 to this.
        objective_factor: On the slopes of the sum, or of the residuals.
        limit_factor: On the limit's.
        slope_error: Each slope of each output has a fixed factor of its own, within this of 1.
        noise: Relative, and new at each call, in every value that is returned.
        precision: What the model is computed in.
        digits: Of every value that is returned.
        failure_rate: The chance that a call gives NaN.
        reach: The box is from minus this to this, in every variable.
        solver_tol: The curve and the limit come from an iteration that starts at its last state,
            and stops at this relative error.
    """

    title: str
    decades: float = 0.0
    objective_factor: float = 1.0
    limit_factor: float = 1.0
    slope_error: float = 0.0
    noise: float = 0.0
    precision: type[np.floating[Any]] = np.float64
    digits: int | None = None
    failure_rate: float = 0.0
    reach: float | None = None
    solver_tol: float = 0.0

    @property
    def needs_limit(self) -> bool:
        return self.limit_factor != 1

    @property
    def needs_slopes(self) -> bool:
        return self.needs_limit or self.objective_factor != 1 or self.slope_error > 0


TROUBLES = {
    "clean": Trouble(title="Clean"),
    "units": Trouble(title="Variables in units from 1e-7 to 1e7", decades=7),
    "doubled": Trouble(title="The objective's slope doubled", objective_factor=2),
    "skewed": Trouble(title="All slopes off by up to 3%", slope_error=0.03),
    "limit-halved": Trouble(title="The limit's slope halved", limit_factor=0.5),
    "limit-reversed": Trouble(title="The limit's slope of the wrong sign", limit_factor=-1),
    "noise": Trouble(title="Relative noise of 1e-7 in all values", noise=1e-7),
    "single": Trouble(title="Single precision", precision=np.float32),
    "printed": Trouble(title="Values printed to six digits", digits=6),
    "failures": Trouble(title="One call in ten fails, at random", failure_rate=0.1),
    "wide": Trouble(title="A box of ±1e6", reach=1e6),
    "solver": Trouble(title="A solver that restarts warm and stops at 1e-8", solver_tol=1e-8),
}


class Simulator:
    """What an optimiser is given. Its variables are the curve's parameters times `units`."""

    def __init__(self, curve: Curve, trouble: Trouble, is_fit: bool, seed: int) -> None:
        self.curve, self.trouble, self.is_fit = curve, trouble, is_fit
        self._rng = rng = np.random.default_rng(seed)
        d = len(curve.truth)
        self.units = rng.permutation(np.logspace(-trouble.decades, trouble.decades, d))
        self.x0 = curve.minimizer * rng.uniform(0.8, 1.2, d) * self.units
        self.box = (
            np.outer(np.ones(d), [-trouble.reach, trouble.reach]) if trouble.reach else curve.box
        )
        # A row for each residual or for the sum, and the last for the limit.
        n_rows = 1 + (len(TIMES) if is_fit else 1)
        self._factors = 1 + trouble.slope_error * rng.uniform(-1, 1, (n_rows, d))
        self._factors[:-1] *= trouble.objective_factor
        self._factors[-1] *= trouble.limit_factor
        self._state = np.zeros(len(TIMES) + 1)
        self._load = np.nan

    @property
    def bounds(self) -> Array:
        return np.asarray(self.box * self.units[:, None])

    def values(self, x: Any) -> tuple[Any, float]:
        """The residuals or their sum of squares, and the limit's value."""
        trouble, real = self.trouble, self.trouble.precision
        with np.errstate(all="ignore"):
            p = (np.asarray(x) / self.units).astype(real)
            state = np.append(self.curve.model(p, TIMES.astype(real)), self.curve.load(p))
            state = self._solved(state) if trouble.solver_tol else state
            residuals = state[:-1] - self.curve.data.astype(real)
            outputs = np.append(residuals if self.is_fit else residuals @ residuals, state[-1])
            outputs = outputs * (1 + trouble.noise * self._rng.normal(size=len(outputs)))
        if trouble.digits:
            outputs = np.array([float(f"{each:.{trouble.digits}g}") for each in outputs])
        if self._rng.random() < trouble.failure_rate:
            outputs *= np.nan
        return outputs[:-1] if self.is_fit else float(outputs[0]), float(outputs[-1])

    def _solved(self, exact: Array) -> Array:
        """Each iteration halves the error, so what is left of it depends on the call before."""
        if not np.isfinite(exact).all():
            return exact
        sizes = np.append(np.full(len(TIMES), np.abs(exact[:-1]).max()), abs(exact[-1]))
        error = self._state - exact
        while (np.abs(error) > self.trouble.solver_tol * sizes).any():
            error = error / 2
        self._state = exact + error
        return self._state

    def _slopes(self, x: Any) -> Array:
        p, curve = np.asarray(x) / self.units, self.curve
        with np.errstate(all="ignore"):
            rows = np.vstack(
                [(curve.jacobian if self.is_fit else curve.gradient)(p), curve.normal(p)]
            )
            rounded = (rows * self._factors / self.units).astype(self.trouble.precision)
        return np.asarray(rounded, dtype=float)

    def func(self, x: Any) -> Any:
        objective, self._load = self.values(x)
        return objective

    def func_and_slopes(self, x: Any) -> tuple[Any, Array]:
        rows = self._slopes(x)[:-1]
        return self.func(x), rows if self.is_fit else rows[0]

    def constraints(self, has_slopes: bool) -> list[NonlinearConstraint]:
        """The limit's value is that of the latest call of `func`, as from one simulation."""
        if not self.curve.is_limited:
            return []
        low = self.curve.level if self.curve.is_equality else -np.inf
        jac = {"jac": lambda x: self._slopes(x)[-1]} if has_slopes else {}
        return [NonlinearConstraint(lambda _: self._load, low, self.curve.level, **jac)]
