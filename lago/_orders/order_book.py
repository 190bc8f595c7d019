"""The orders that are ready to go out or in flight, and which of them a result answers."""

from collections.abc import Callable

import numpy as np
from attrs import define, field

from lago._core.records import Mask, Task, Want
from lago._core.steps import Step
from lago._orders.differences import Stencil
from lago._problem.space import ROUNDING, Point, Space

# For each asked point, whether the told one is its rounding.
Sources = Callable[[list[Point], Point], Mask]


@define(eq=False)
class Order:
    """A step in the user's units. `key` tells its point from all others."""

    x: Point
    key: bytes
    step: Step
    stencil: Stencil | None = None

    @property
    def wants(self) -> Want:
        return self.step.wants


@define(eq=False)
class OrderBook:
    space: Space
    queue: list[Order] = field(factory=list)
    pending: list[Order] = field(factory=list)

    @property
    def wants(self) -> list[Want]:
        return [order.wants for order in self.pending]

    def add(self, x: Point, step: Step, stencil: Stencil | None = None) -> None:
        self.queue.append(Order(x, self.space.key(x), step, stencil))

    def find(
        self, x: Point, wants: Want, task: Task, sources: Sources | None = None
    ) -> Order | None:
        """The order that a result at `x` answers; given `sources`, even on a grid."""
        orders = [order for order in self.pending + self.queue if order.wants == wants]
        if not orders:
            return None
        key = self.space.key(x)
        exact = next((order for order in orders if order.key == key), None)
        near = [order for order in self.pending if order.wants == wants]
        if exact or wants != "value" or not near:
            return exact
        asked, told = np.array([o.step.x for o in near]), self.space.encode(x)
        gaps = task.distance(asked, told)
        if sources is None or gaps.min() < ROUNDING:
            return near[gaps.argmin()] if gaps.min() < ROUNDING else None
        fits = sources([o.x for o in near], x)
        gaps = np.where(fits, np.linalg.norm(asked - told, axis=1), np.inf)
        return near[gaps.argmin()] if fits.any() else None

    def claim(
        self, x: Point, wants: Want, task: Task, sources: Sources | None = None
    ) -> Order | None:
        """The same, taken off the book."""
        if order := self.find(x, wants, task, sources):
            (self.pending if order in self.pending else self.queue).remove(order)
        return order
