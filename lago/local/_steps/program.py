"""The subproblem under limits: models of all outputs, in the unit ball.

As in Byrd and Omojokun's method, a first solve comes as near to feasibility as the region allows,
and a second lowers the objective without losing that. Each takes Newton steps within the limits'
tangent planes, and projects them back onto the limits.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from attrs import evolve, frozen

from lago._core.planes import ACTIVE, BROKEN, Planes
from lago._core.records import Array, Mask
from lago.local._steps.ball import model_gain
from lago.local._steps.faces import minimiser

Objective = Callable[[Array], tuple[float, Array, Array]]  # With its gradient and Hessian

# The first solve leaves the rest of the radius to the second.
_FEASIBILITY_SHARE = 0.8
# Newton's steps, until one promises this share of what they have gained; and projections of each.
_N_STEPS, _NEGLIGIBLE, _N_PROJECTIONS = 15, 1e-9, 10
# Of more rows than this, only those that a step breaks are taken in, so many a round.
_MANY, _N_ADDED, _N_ROUNDS = 300, 40, 25


@frozen(eq=False)
class Rows:
    """`low <= slopes @ z + z @ curvatures @ z / 2 <= high`, with slopes of about 1."""

    slopes: Array
    low: Array
    high: Array
    curvatures: Array | None = None
    exact: Callable[[Array], tuple[Array, Array]] | None = None  # Where that is only an expansion

    def at(self, z: Array) -> tuple[Array, Array]:
        """The values (k,) and slopes (k, c)."""
        if self.exact:
            return self.exact(z)
        bends = 0.0 if self.curvatures is None else self.curvatures @ z
        return (self.slopes + bends / 2) @ z, self.slopes + bends

    def beyond(self, z: Array) -> Array:
        """The signed amounts by which the rows pass their limits."""
        values = self.at(z)[0]
        return values - np.clip(values, self.low, self.high)

    def bend(self, weights: Array) -> Array | float:
        return 0.0 if self.curvatures is None else np.tensordot(weights, self.curvatures, 1)

    def only(self, chosen: Mask) -> Self:
        if chosen.all():
            return self

        def exact(z: Array) -> tuple[Array, Array]:
            values, slopes = self.at(z)
            return values[chosen], slopes[chosen]

        curvatures = None if self.curvatures is None else self.curvatures[chosen]
        sides = self.low[chosen], self.high[chosen]
        return type(self)(self.slopes[chosen], *sides, curvatures, self.exact and exact)

    def widened(self, z: Array) -> Self:
        """So that they hold at `z`. An equality moves there."""
        beyond, is_equality = self.beyond(z), self.low == self.high
        low = self.low + np.where(is_equality, beyond, np.minimum(beyond, 0))
        return evolve(
            self, low=low, high=np.where(is_equality, low, self.high + np.maximum(beyond, 0))
        )


def tangent_planes(limits: tuple[Rows, ...], z: Array) -> Planes:
    values, slopes = map(np.concatenate, zip(*(rows.at(z) for rows in limits), strict=True))
    low, high = np.hstack([[rows.low, rows.high] for rows in limits]) + (slopes @ z - values)
    return Planes.of(slopes, low, high)


@frozen(eq=False)
class Program:
    """`soft` rows are models, which may be out of reach. `hard` ones are known, and must hold."""

    objective: Objective
    soft: Rows
    hard: tuple[Rows, ...]  # The box first

    def solve(self) -> tuple[Array, Array]:
        """The step, and the soft rows' multipliers there."""
        limits = (self.soft, *self.hard)
        chosen = [np.full(len(rows.low), len(rows.low) <= _MANY) for rows in limits]
        z, multipliers = np.zeros(self.soft.slopes.shape[1]), np.zeros(len(self.soft.low))
        for turn in range(_N_ROUNDS):
            missed = list(map(_missed, limits, chosen, [z] * len(limits)))
            if turn and not any(map(np.any, missed)):
                break
            chosen = list(map(np.logical_or, chosen, missed))
            soft, *hard = map(Rows.only, limits, chosen)
            z, multipliers[chosen[0]] = Program(self.objective, soft, tuple(hard))._solve_all()
        return z, multipliers

    def _solve_all(self) -> tuple[Array, Array]:
        start, limits = np.zeros(self.soft.slopes.shape[1]), (self.soft, *self.hard)
        if (z := projected(limits, start, _FEASIBILITY_SHARE)) is None:
            allowed = projected(self.hard, start, _FEASIBILITY_SHARE)
            z = start if allowed is None else allowed
            z = _lowered(self._squares, self.hard, z, _FEASIBILITY_SHARE)[0]
        z, multipliers = _lowered(self.objective, limits, z, 1.0)
        low, high = self.hard[0].low, self.hard[0].high
        z = np.where(z < low + BROKEN, low, np.where(z > high - BROKEN, high, z))
        return z / max(1.0, float(np.linalg.norm(z))), multipliers[: len(self.soft.low)]

    def _squares(self, z: Array) -> tuple[float, Array, Array]:
        beyond, slopes = self.soft.beyond(z), self.soft.at(z)[1]
        broken = slopes[(beyond != 0) | (self.soft.low == self.soft.high)]
        # The last term keeps the step from drifting along what the violation ignores.
        hessian = broken.T @ broken + self.soft.bend(beyond) + ACTIVE * np.eye(len(z))
        return float(beyond @ beyond) / 2, beyond @ slopes, hessian


def _missed(rows: Rows, chosen: Mask, z: Array) -> Mask:
    """Some of the rows that `z` breaks by more than it does any chosen one."""
    missed = np.zeros(len(chosen), dtype=bool)
    if chosen.all():
        return missed
    excess = np.abs(rows.beyond(z))
    broken = np.flatnonzero(excess > excess[chosen].max(initial=0) + BROKEN)
    if len(broken):
        # Rows in sequence tend to be alike, as along a path, so each stretch gives its worst.
        for stretch in np.array_split(broken, min(_N_ADDED, len(broken))):
            missed[stretch[excess[stretch].argmax()]] = True
    return missed


def projected(limits: tuple[Rows, ...], z: Array, radius: float) -> Array | None:
    """A point near `z` that keeps the limits and the ball, if Newton's method finds one."""
    for _ in range(_N_PROJECTIONS):
        excess = max(np.abs(rows.beyond(z)).max(initial=0) for rows in limits)
        if excess <= BROKEN and np.linalg.norm(z) <= radius + BROKEN:
            return z
        ball = Rows(z[None], np.array([-np.inf]), np.array([(radius**2 + z @ z) / 2]))
        if (nearest := tangent_planes((*limits, ball), z).nearest(z)) is None:
            return None
        z = nearest
    return None


def _lowered(
    objective: Objective, limits: tuple[Rows, ...], z: Array, radius: float
) -> tuple[Array, Array]:
    """A minimiser that breaks no limit by more than `z` does, and all rows' multipliers."""
    limits = tuple(rows.widened(z) for rows in limits)
    starts = np.cumsum([len(rows.low) for rows in limits])[:-1]
    value, gradient, hessian = objective(z)
    first, planes, has_missed = value, tangent_planes(limits, z), False
    multipliers = planes.multipliers(z, gradient, radius)[0]
    for _ in range(_N_STEPS):
        bends = map(Rows.bend, limits, np.split(multipliers, starts))
        lagrangian = np.asarray(sum(bends, hessian))
        if not (np.isfinite([*lagrangian, gradient]).all() and np.isfinite(planes.normals).all()):
            break
        way = minimiser(planes, gradient - lagrangian @ z, lagrangian, radius, z) - z
        multipliers = planes.multipliers(z + way, gradient + lagrangian @ way, radius)[0]
        if model_gain(gradient, lagrangian, way) <= _NEGLIGIBLE * (first - value):
            break
        trials = (projected(limits, z + share * way, radius) for share in (1, 0.4, 0.1, 0.02))
        lower = next((t for t in trials if t is not None and objective(t)[0] < value), None)
        if lower is None and has_missed:
            break
        # After one miss, the new multipliers get their chance.
        if not (has_missed := lower is None):
            assert lower is not None
            z, (value, gradient, hessian) = lower, objective(lower)
            planes = tangent_planes(limits, z)
    return z, multipliers
