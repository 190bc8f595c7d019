"""How a region sees the cube: with all the user's digits, and with each coordinate's own scale."""

import numpy as np
from attrs import evolve, frozen

from lago._core.precision import position_of, scales_at, sizes_at
from lago._core.records import Array, Evaluation, Mask, Proposal, Task

# The shortest step worth taking, as a share of the variable.
_FINEST = 1e-13
# The paper's 1e-7, for a box with sides of 10.
_PAPER_MIN_STEP = 1e-8


@frozen(eq=False)
class Frame:
    """Without arguments, the paper's view: the cube as it is.

    Attributes:
        scale: The region's extent along each coordinate over its radius; the largest is 1.
        origin: The task's, which positions are measured from.
        floor: The magnitude that a variable is taken to have where it passes through zero.
    """

    scale: Array | float = 1.0
    origin: Array | None = None
    floor: Array | float = 1.0

    @classmethod
    def around(cls, centre: Evaluation, task: Task) -> tuple["Frame", float]:
        """The frame for a new region, and the longest side of a sensible box around it."""
        position = position_of(centre, task.origin)
        floor = np.where(position == 0, task.unit, np.minimum(task.unit, np.abs(position)))
        sides = np.where(scales_at(position, task) < 1, 10 * sizes_at(position, floor), 1.0)
        frame = cls(1.0, task.origin, floor).with_extents(sides, task)
        return frame, float(sides[task.continuous].max())

    def is_wide(self, centre: Evaluation, task: Task) -> bool:
        return bool((scales_at(self.position(centre), task) < 1)[task.continuous].any())

    def with_extents(self, extents: Array, task: Task) -> "Frame":
        return evolve(
            self, scale=np.where(task.continuous, extents / extents[task.continuous].max(), 1.0)
        )

    def position(self, point: Evaluation) -> Array:
        return point.x if self.origin is None else position_of(point, self.origin)

    def offset(self, point: Evaluation, centre: Evaluation) -> Array:
        return self.position(point) - self.position(centre)

    def length(self, step: Array) -> float:
        """In units in which the region is a ball."""
        return float(np.linalg.norm(step / self.scale))

    def sizes(self, centre: Evaluation) -> Array:
        return sizes_at(self.position(centre), self.floor + np.zeros(len(centre.x)))

    def least_side(self, centre: Evaluation, task: Task) -> float:
        """A small share of this radius is short along every coordinate."""
        sides = np.minimum(scales_at(self.position(centre), task), 1e3 * self.sizes(centre))
        return float((sides / self.scale)[task.continuous].min())

    def shortest(self, centre: Evaluation, task: Task) -> Array:
        """The shortest step worth taking along each coordinate."""
        return np.maximum(_FINEST * self.sizes(centre), task.spacing(self.position(centre)))

    def resolves(self, step: Array, centre: Evaluation, task: Task) -> bool:
        if self.origin is None:
            return bool(np.linalg.norm(step) > _PAPER_MIN_STEP)
        return bool((np.abs(step) > self.shortest(centre, task)).any())

    def room(self, centre: Evaluation) -> tuple[Array, Array]:
        """The steps to the cube's lower and upper faces."""
        origin, position = 0.0 if self.origin is None else self.origin, self.position(centre)
        return np.minimum(-origin - position, 0), np.maximum((1 - origin) - position, 0)

    def held(self, gradient: Array, centre: Evaluation) -> Mask:
        """The coordinates along which a bound stops the way downhill."""
        return np.asarray(np.where(gradient > 0, *self.room(centre)) == 0)

    def along(self, axis: int, length: float, centre: Evaluation) -> Array:
        """A step of this signed length, or to the other side if only that has room for it."""
        lower, upper = self.room(centre)
        step = np.zeros(len(lower))
        step[axis] = length if lower[axis] <= length <= upper[axis] else -length
        return step

    def place(self, step: Array, centre: Evaluation, gain: float) -> Proposal:
        """The candidate that `step` leads to. It lands on a bound exactly, not an ulp beside it."""
        (lower, upper), margin = self.room(centre), 1e-12 * np.abs(step)
        high, low = (step >= upper - margin) & (step > 0), (step <= lower + margin) & (step < 0)
        position = self.position(centre) + step
        if self.origin is None:
            return Proposal(np.where(low, 0.0, np.where(high, 1.0, position)), gain)
        position = np.where(low, -self.origin, np.where(high, 1 - self.origin, position))
        x = np.where(
            step == 0, centre.x, np.where(high, 1.0, np.clip(position + self.origin, 0, 1))
        )
        return Proposal(x, gain, position=position)

    def seen(self, point: Evaluation, centre: Evaluation) -> Evaluation:
        """`point` in coordinates in which the region is a ball around zero."""
        gradient = None if point.gradient is None else point.gradient * self.scale
        x = self.offset(point, centre) / self.scale
        return Evaluation(x, point.value, gradient, point.hessian)

    @property
    def squares(self) -> Array:
        """Takes a Hessian to those coordinates."""
        return np.outer(self.scale, self.scale)
