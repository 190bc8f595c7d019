"""How a region sees the cube: with all the user's digits, and with each coordinate's own scale."""

from collections.abc import Iterable

import numpy as np
from attrs import evolve, frozen

from lago._core.precision import position_of, scales_at, sizes_at
from lago._core.records import Array, Evaluation, Mask, Proposal, Task


@frozen(eq=False)
class Frame:
    """The coordinates around a centre.

    Attributes:
        scale: The region's extent along each coordinate over its radius; the largest is 1.
        origin: The task's, which positions are measured from.
        floor: The magnitude that a variable is taken to have where it passes through zero.
        corner: If not 0, the region is the box inside that ellipsoid, whose corners are so many
            half-widths away.
    """

    scale: Array
    origin: Array
    floor: Array | float = 1.0
    corner: float = 0.0

    @classmethod
    def around(cls, centre: Evaluation, task: Task) -> tuple["Frame", float]:
        """The frame for a new region, and the longest side of a sensible box around it."""
        position = position_of(centre, task.origin)
        floor = np.where(position == 0, task.unit, np.minimum(task.unit, np.abs(position)))
        sides = np.where(scales_at(position, task) < 1, 10 * sizes_at(position, floor), 1.0)
        frame = cls(sides, task.origin, floor).with_extents(sides, task)
        return frame, float(sides[task.continuous].max())

    def with_extents(self, extents: Array, task: Task) -> "Frame":
        scale = np.where(task.continuous, extents / extents[task.continuous].max(), 1.0)
        return evolve(self, scale=scale)

    @property
    def squares(self) -> Array:
        """Takes a Hessian to the coordinates in which the region is a ball."""
        return np.outer(self.scale, self.scale)

    def length(self, step: Array) -> float:
        """In those coordinates."""
        z = step / self.scale
        return float(self.corner * np.abs(z).max() if self.corner else np.linalg.norm(z))

    def position(self, point: Evaluation) -> Array:
        return position_of(point, self.origin)

    def offsets(self, points: Iterable[Evaluation], centre: Evaluation) -> Array:
        positions = np.array([self.position(point) for point in points])
        return positions.reshape(-1, len(self.origin)) - self.position(centre)

    def nearest(
        self, centre: Evaluation, points: Iterable[Evaluation], n: int, task: Task
    ) -> tuple[Evaluation, ...]:
        """Up to `n` of the points that have a value and the centre's discrete coordinates."""
        known = list(dict.fromkeys(point for point in points if not point.failed))
        distances = task.distance(self.offsets(known, centre), 0 * self.origin, self.scale)
        order = np.argsort(distances, kind="stable")
        return tuple(
            known[i] for i in order[(distances[order] > 0) & (distances[order] < np.inf)][:n]
        )

    def sizes(self, centre: Evaluation) -> Array:
        """The variables' magnitudes, as shares of their ranges."""
        return np.minimum(sizes_at(self.position(centre), self.floor), 1.0)

    def room(self, centre: Evaluation) -> tuple[Array, Array]:
        """The steps to the cube's lower and upper faces."""
        position = self.position(centre)
        return np.minimum(-self.origin - position, 0), np.maximum((1 - self.origin) - position, 0)

    def held(self, gradient: Array, centre: Evaluation) -> Mask:
        """The coordinates along which a bound stops the way downhill."""
        return np.asarray(np.where(gradient > 0, *self.room(centre)) == 0)

    def place(self, step: Array, centre: Evaluation, gain: float) -> Proposal:
        """The candidate that `step` leads to. It lands on a bound exactly, not an ulp beside it."""
        (lower, upper), margin = self.room(centre), 1e-12 * np.abs(step)
        high, low = (step >= upper - margin) & (step > 0), (step <= lower + margin) & (step < 0)
        position = self.position(centre) + step
        position = np.where(low, -self.origin, np.where(high, 1 - self.origin, position))
        x = np.where(high, 1.0, np.clip(position + self.origin, 0, 1))
        return Proposal(np.where(step == 0, centre.x, x), gain, position=position)


def to_steps(extents: Array, task: Task) -> Array:
    """The matrix (d, c) from the unit ball, along the continuous coordinates, to an ellipsoid."""
    return np.diag(extents)[:, task.continuous]


def bends_in_ball(hessians: Array, extents: Array, task: Task) -> Array:
    """Hessians (k, d, d) in that ball, (k, c, c), without the products' cost."""
    free = task.continuous
    chosen = hessians if free.all() else hessians[:, free][..., free]
    return np.asarray(chosen * np.outer(extents[free], extents[free]))
