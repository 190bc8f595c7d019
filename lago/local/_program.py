"""The subproblem under constraints: quadratic models of all outputs, in the unit ball.

As in Byrd and Omojokun's method, a first solve comes as near to feasibility as the region allows,
and a second lowers the objective without losing that. SciPy's SLSQP does both.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen
from scipy.linalg import null_space, qr
from scipy.optimize import minimize, nnls

from lago._core.records import Array

# The first solve leaves the rest of the radius to the second.
_FEASIBILITY_SHARE = 0.8
# In units of the radius: a row this near its limit is active, and one this far past it is broken.
_ACTIVE = 1e-7
_BROKEN = 1e-9


@frozen(eq=False)
class Quadratics:
    """k models in c coordinates. A call gives their values (k,) and slopes (k, c)."""

    values: Array
    slopes: Array
    curvatures: Array | None = None

    def __call__(self, z: Array) -> tuple[Array, Array]:
        bends = 0.0 if self.curvatures is None else self.curvatures @ z
        return self.values + (self.slopes + bends / 2) @ z, self.slopes + bends


@frozen(eq=False)
class Rows:
    """`low <= at(z) <= high`, with slopes of about 1."""

    at: Callable[[Array], tuple[Array, Array]]
    low: Array
    high: Array

    @classmethod
    def linear(cls, slopes: Array, low: Array | float, high: Array) -> "Rows":
        return cls(Quadratics(np.zeros(len(high)), slopes), low + np.zeros(len(high)), high)

    def beyond(self, z: Array) -> Array:
        """The signed amounts by which the rows pass their limits."""
        values = self.at(z)[0]
        return values - np.clip(values, self.low, self.high)

    def for_scipy(self, z: Array) -> list[dict[str, Any]]:
        is_equality = self.low == self.high
        equalities = np.flatnonzero(is_equality)
        if len(equalities):
            # SLSQP fails on an equality that follows from the others.
            factor, order = qr(self.at(z)[1][equalities].T, mode="r", pivoting=True)
            equalities = equalities[order[: (np.abs(factor.diagonal()) > _BROKEN).sum()]]
        above, below = (
            np.flatnonzero(~is_equality & np.isfinite(b)) for b in (self.low, self.high)
        )
        sides = ("eq", equalities, 1, self.low), ("ineq", above, 1, self.low)
        return [
            {
                "type": kind,
                "fun": lambda z, c=chosen, s=sign, b=bound: s * (self.at(z)[0][c] - b[c]),
                "jac": lambda z, c=chosen, s=sign: s * self.at(z)[1][c],
            }
            for kind, chosen, sign, bound in (*sides, ("ineq", below, -1, self.high))
            if len(chosen)
        ]


@frozen(eq=False)
class Program:
    """`soft` rows are models, which may be out of reach. `hard` ones are known, and must hold."""

    objective: Quadratics
    soft: Rows
    hard: tuple[Rows, ...]
    lower: Array
    upper: Array

    def solve(self) -> tuple[Array, Array]:
        """The step, and the soft rows' multipliers there."""
        z, soft = np.zeros(len(self.lower)), self.soft
        if any(rows.beyond(z).any() for rows in (soft, *self.hard)):
            z = self._nearly_feasible(z)
        if np.abs(beyond := soft.beyond(z)).max(initial=0) > _BROKEN:
            wider = soft.low + np.minimum(beyond, 0), soft.high + np.maximum(beyond, 0)
            soft = Rows(soft.at, *np.where(soft.low == soft.high, soft.low + beyond, wider))
        found = self._minimised(self._objective, z, (soft, *self.hard))
        if all((np.abs(rows.beyond(found)) < _ACTIVE).all() for rows in (soft, *self.hard)):
            z = found
        ball = Rows(lambda z: (z[None] @ z, 2 * z[None]), np.zeros(1) - np.inf, np.ones(1))
        return z, self.balance(z, (soft, ball))[0][: len(soft.low)]

    def balance(self, z: Array, soft: tuple[Rows, ...]) -> tuple[Array, Array]:
        """The multipliers λ, positive at an upper limit, that best cancel ∇f; and ∇f + λ·∇c."""
        limits = (*soft, *self.hard, Rows.linear(np.eye(len(z)), self.lower, self.upper))
        values, slopes = map(np.concatenate, zip(*(rows.at(z) for rows in limits), strict=True))
        at_high = values >= np.concatenate([rows.high for rows in limits]) - _ACTIVE
        at_low = values <= np.concatenate([rows.low for rows in limits]) + _ACTIVE
        normals, gradient = np.vstack([slopes[at_high], -slopes[at_low]]), self._objective(z)[1]
        multipliers = np.zeros(len(values))
        if len(normals) and np.isfinite([*normals, gradient]).all():
            weights = nnls(normals.T, -gradient, maxiter=100 * len(normals))[0]
            multipliers[at_high] += weights[: at_high.sum()]
            multipliers[at_low] -= weights[at_high.sum() :]
        return multipliers, gradient + multipliers @ slopes

    def nearest(self, target: Array) -> Array:
        """The step nearest to `target` that keeps the bounds and the hard rows."""
        z = np.clip(target, self.lower, self.upper)
        if not any(rows.beyond(z).any() for rows in self.hard):
            return z
        return self._minimised(
            lambda z: (float(z @ (z / 2 - target)), z - target), 0 * z, self.hard
        )

    def free_directions(self) -> Array:
        """A basis of the steps that the hard equalities allow, (c, k)."""
        z = np.zeros(len(self.lower))
        normals = [rows.at(z)[1][rows.low == rows.high] for rows in self.hard]
        return np.asarray(null_space(np.vstack([z, *normals])))

    def _objective(self, z: Array) -> tuple[float, Array]:
        values, slopes = self.objective(z)
        return float(values[0]), slopes[0]

    def _nearly_feasible(self, z: Array) -> Array:
        # In units in which SLSQP's first step is about right, however far the limits are.
        size = max(float(np.linalg.norm(self.soft.beyond(z))), 1.0)

        def squares(z: Array) -> tuple[float, Array]:
            beyond = self.soft.beyond(z)
            return float(beyond @ beyond) / 2 / size, beyond @ self.soft.at(z)[1] / size

        return self._minimised(squares, z, self.hard, _FEASIBILITY_SHARE, 1e-24)

    def _minimised(
        self,
        function: Callable[[Array], tuple[float, Array]],
        start: Array,
        limits: tuple[Rows, ...],
        radius: float = 1.0,
        precision: float = 1e-14,
    ) -> Array:
        ball = {"type": "ineq", "fun": lambda z: (radius**2 - z @ z) / 2, "jac": lambda z: -z}
        settings = {
            "bounds": np.clip([self.lower, self.upper], -1, 1).T,
            "constraints": [ball, *(part for rows in limits for part in rows.for_scipy(start))],
            "options": {"ftol": precision, "maxiter": 40 + 3 * len(start)},
        }
        # SciPy warns when a step passes a bound by an ulp.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            z = minimize(function, start, jac=True, method="SLSQP", **settings).x
        if not np.isfinite(z).all():
            return start
        return np.asarray(np.clip(z / max(1.0, float(np.linalg.norm(z))), self.lower, self.upper))
