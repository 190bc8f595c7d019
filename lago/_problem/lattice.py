"""Points with whole numbers that keep linear constraints which random points all but never do."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from lago._core.records import Array, Mask

_N_ANCHORS, _N_SWEEPS = 12, 3
# A program ends with its best point after so many nodes. A limit in seconds would not repeat.
_MAX_NODES = 2000
_INFEASIBLE = 2


class Lattice:
    """A few points from integer programs, and short moves that keep the equalities.

    `choices` holds the values of each dimension that is neither an interval nor whole numbers.
    """

    def __init__(
        self,
        limits: LinearConstraint,
        box: Bounds,
        is_whole: Mask,
        choices: dict[int, Sequence[float]],
    ) -> None:
        self.limits, self.box, self.is_whole, self.choices = limits, box, is_whole, choices
        self.widths = np.where(box.ub > box.lb, box.ub - box.lb, 1.0)
        self.is_empty = False
        targets = np.random.default_rng(0).uniform(box.lb, box.ub, (_N_ANCHORS, len(is_whole)))
        first = self.nearest(targets[0])
        found = [] if first is None else [first, *map(self.nearest, targets[1:])]
        self.anchors = np.array([x for x in found if x is not None])
        moves = map(self._shortest_move, np.flatnonzero(is_whole).tolist()) if found else ()
        self.moves = [move for move in moves if move is not None]

    def nearest(self, target: Array) -> Array | None:
        return self._solved(target, self.limits, self.box, self.choices)

    def _shortest_move(self, i: int) -> Array | None:
        """One that raises this dimension."""
        equalities = self.limits.A[self.limits.lb == self.limits.ub]
        most = (self.box.ub - self.box.lb) * [
            k not in self.choices for k in range(len(self.widths))
        ]
        least = np.where(np.arange(len(most)) == i, 1, -most)
        level = LinearConstraint(np.vstack([equalities, 0 * most]), 0, 0)
        return self._solved(0 * most, level, Bounds(least, most), {}) if most[i] else None

    def _solved(
        self,
        target: Array,
        limits: LinearConstraint,
        box: Bounds,
        choices: dict[int, Sequence[float]],
    ) -> Array | None:
        """The variables are the point, its distances from `target`, and a flag for each choice."""
        d, n_flags = len(target), sum(map(len, choices.values()))
        point, distance, flags = np.split(np.eye(2 * d + n_flags), [d, 2 * d])
        rows = [
            LinearConstraint(limits.A @ point, limits.lb, limits.ub),
            LinearConstraint(distance - point, -target, np.inf),
            LinearConstraint(distance + point, target, np.inf),
        ]
        for i, values in choices.items():
            own, flags = np.split(flags, [len(values)])
            rows.append(
                LinearConstraint([own.sum(axis=0), values @ own - point[i]], [1, 0], [1, 0])
            )
        found = milp(
            (1 / self.widths) @ distance,
            constraints=rows,
            integrality=np.concatenate([self.is_whole, np.zeros(d), np.ones(n_flags)]),
            bounds=Bounds(
                np.append(box.lb, np.zeros(d + n_flags)),
                np.concatenate([box.ub, np.full(d, np.inf), np.ones(n_flags)]),
            ),
            options={"node_limit": _MAX_NODES, "mip_rel_gap": 0.2},
        )
        self.is_empty |= found.status == _INFEASIBLE and limits is self.limits
        return (
            None if found.x is None else np.where(self.is_whole, found.x[:d].round(), found.x[:d])
        )

    def near(self, targets: Array) -> Array:
        """For each of the points (n, d), one of the lattice that is about as near as any."""
        gaps = np.abs((targets[:, None] - self.anchors) / self.widths).sum(axis=2)
        points, d = self.anchors[gaps.argmin(axis=1)], len(self.widths)
        is_slack = self.limits.lb < self.limits.ub
        matrix = np.vstack([self.limits.A[is_slack], np.eye(d)])
        low = np.append(self.limits.lb[is_slack], self.box.lb)
        high = np.append(self.limits.ub[is_slack], self.box.ub)
        for move in self.moves * _N_SWEEPS:
            rates, way = matrix @ move, move / self.widths
            moves = np.abs(rates) > 1e-9
            ends = (np.array([low, high])[:, None] - points @ matrix.T)[..., moves] / rates[moves]
            least = np.minimum(np.ceil(ends.min(axis=0).max(axis=1) - 1e-9), 0)
            most = np.maximum(np.floor(ends.max(axis=0).min(axis=1) + 1e-9), 0)
            wanted = ((targets - points) / self.widths) @ way / (way @ way)
            points = points + np.clip(wanted.round(), least, most)[:, None] * move
        return np.asarray(points)
