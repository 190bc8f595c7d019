"""The window that stands in for open sides: when it grows, and where the points then lie in it."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from lago._algorithm.lanes import with_leader
from lago._core.precision import at_window, position_of, quietly
from lago._core.records import Array, Evaluation
from lago._core.run import Run
from lago._core.steps import Step
from lago._orders.ledger import Call
from lago._orders.order_book import Order
from lago._problem.axes import REACH
from lago._problem.space import Point, Space, Window

# An objective falls without end if it still does so this many sizes from the start, or has fallen
# this many times as far as it did in the first window, and to below minus this number.
_ENDLESS = 1e20


@quietly
def window_wanted(run: Run, space: Space, calls: list[Call]) -> Window:
    """More room for the descent that leads, and for the best minimum.

    If every descent could move the edge, each would draw the global search farther out.
    """
    if not run.kept:
        return {}
    if window := _for_descent(with_leader(run), space, calls):
        return window
    is_settled = run.best in run.refined and any(d.length > run.best for d in run.descents)
    if not is_settled or run.violations[run.best] or _is_too_far(calls[run.best].x, space):
        return {}
    return space.room_for(calls[run.best].x, sizes=1, needed=0.5)


def _for_descent(run: Run, space: Space, calls: list[Call]) -> Window:
    region = run.region
    if region is None or run.awaited is not None or not at_window(region.centre.x, run.task).any():
        return {}
    leads = run.guess is not None or run.violations[run.best] or region.merit <= run.target
    x, centre = calls[run.index_of(region.centre)].x, region.centre
    if not leads or _is_too_far(x, space) or falls_without_end(run, space, calls):
        return {}
    # A descent that began on the edge may be about to leave it.
    began_there = at_window(run.points[run.track.path[0]], run.task) & (not region.ended)
    is_pressed, window = at_window(centre.x, run.task) & ~began_there, {}
    for i, axis in space.open_axes.items():
        if (sides := is_pressed[:, space.columns[i].start]).any():
            low, high = np.where(sides, axis.beyond(float(x[i])), (axis.low, axis.high))
            window[i] = float(low), float(high)
    return window


def _is_too_far(x: Point, space: Space) -> bool:
    return any(
        axis.sizes_from_start(x[i]) > _ENDLESS
        or abs(x[i]) > 1e300
        or (axis.logarithmic and x[i] < 1e-300)
        for i, axis in space.open_axes.items()
    )


def falls_without_end(run: Run, space: Space, calls: list[Call]) -> bool:
    if not (space.open_axes and run.kept) or space.loss or run.violations[best := run.best]:
        return False
    if not at_window(run.points[best], run.task).any():
        return False
    is_near = [
        all(axis.sizes_from_start(call.x[i]) <= REACH for i, axis in space.open_axes.items())
        for call in calls
    ]
    near = run.values[np.array(is_near) & (run.values < np.inf)]
    depth = max(near[0] - near.min(), abs(near[0])) if len(near) else 0.0
    return _is_too_far(calls[best].x, space) or -run.values[best] > _ENDLESS * max(depth, 1)


class Relocation:
    """Moves records into a wider window, by the user's own numbers wherever those are known."""

    def __init__(
        self,
        old: Space,
        space: Space,
        evaluated: Sequence[tuple[Evaluation, Call]],
        orders: Sequence[Order],
    ) -> None:
        self.old, self.space = old, space
        self.stretch = space.by_real(lambda axis, i: axis.span / old.reals[i].span, 1.0)
        known = [(e.x, e.position, call.x) for e, call in evaluated]
        known += [(order.step.x, order.step.position, order.x) for order in orders]
        self._points = {x.tobytes(): point for x, _, point in known}
        self._points |= {x.tobytes() + p.tobytes(): point for x, p, point in known if p is not None}
        # Records are told apart by identity, so each must have one successor.
        self._evaluations: dict[Evaluation, Evaluation] = {}
        self._steps: dict[Step, Step] = {}

    def _place(self, x: Array, position: Array | None) -> tuple[Array, Array]:
        finer = b"" if position is None else position.tobytes()
        point = self._points.get(x.tobytes() + finer) or self.old.decode(x, position)
        moved = self.space.encode(point)
        return moved, self.space.position(point, moved)

    def point(self, x: Array) -> Array:
        return self._place(x, None)[0]

    def step(self, old: Step) -> Step:
        if old not in self._steps:
            x, position = self._place(old.x, old.position)
            self._steps[old] = evolve(old, x=x, position=None if old.position is None else position)
        return self._steps[old]

    def evaluation(self, old: Evaluation) -> Evaluation:
        if old not in self._evaluations:
            x, position = self._place(old.x, position_of(old, self.old.origin))
            factors = dict.fromkeys(["gradient", "jacobian", "residual_jacobian"], self.stretch)
            factors["hessian"] = np.outer(self.stretch, self.stretch)
            known = {name: getattr(old, name) for name in factors}
            scaled = {name: d * factors[name] for name, d in known.items() if d is not None}
            self._evaluations[old] = evolve(old, x=x, position=position, **scaled)
        return self._evaluations[old]
