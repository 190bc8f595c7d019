"""The window that stands in for the open sides until the run has found where to look."""

from typing import Any

import numpy as np
from scipy.optimize import linprog

from lago._core.records import Array
from lago._problem.axes import REACH, OpenAxis
from lago._problem.constraints import Constraints
from lago._problem.polytope import numbers_of, range_of
from lago._problem.space import Point, Space


def with_first_window(space: Space, x0: Any, limits: Constraints | None) -> Space:
    """Around `x0`, and wherever the linear constraints send the search from there."""
    if not space.open_axes:
        return space
    if not (points := [] if x0 is None else space.points(x0, "x0")[0]):
        i, axis = next(iter(space.open_axes.items()))
        raise ValueError(
            f"{space.label(i)} has the open bounds {axis.bounds}. Give it finite bounds, or give "
            f"`x0`, around which the search then begins"
        )
    middle, low, high = (
        {i: float(summary([x[i] for x in points])) for i in space.open_axes}
        for summary in (np.median, np.min, np.max)
    )
    space = space.with_axes({i: axis.around(middle[i]) for i, axis in space.open_axes.items()})
    for ends in (low, high):
        space = space.covering(space.room_for([ends.get(i) for i in range(len(space.axes))], 1))
    if limits and len(limits.low) and (near := _nearest_allowed(space, points[0], limits)):
        space = space.covering(space.room_for(near, REACH, needed=1))
    for point in _demanded(space, limits) if limits and len(limits.low) else ():
        space = space.covering(space.room_for(point, 1))
    return space


def _demanded(space: Space, limits: Constraints) -> list[Point]:
    """How far down and up a linear constraint may push each open dimension as the others move.

    A window that lacked this would confine those, as their own bounds do not.
    """
    spans = np.zeros((len(space.axes), 2))
    for i in np.flatnonzero(limits.matrix.any(axis=0)).tolist():
        spans[i] = range_of(space.axes[i], i)
    for i, axis in space.open_axes.items():
        spans[i] = np.clip(axis.reach_of(axis.start, 1), *axis.bounds)
    terms = np.sort(limits.matrix[..., None] * spans)
    ends = spans.T.copy()
    for i, axis in space.open_axes.items():
        rows, factors = limits.matrix[:, i] != 0, limits.matrix[:, i]
        least, most = np.delete(terms, i, axis=1).sum(axis=1).T
        needed = np.array([limits.low - least, limits.high - most])[:, rows] / factors[rows]
        at_least, at_most = np.where(factors[rows] > 0, needed, needed[::-1])
        wanted = at_most.min(initial=axis.start), at_least.max(initial=axis.start)
        ends[:, i] = np.clip(wanted, *_bounds(axis))
    return list(ends.tolist())


def _nearest_allowed(space: Space, start: Point, limits: Constraints) -> Point | None:
    """By the sum of the moves, in shares of the window. Discrete dimensions count as continuous."""
    involved = [bool(column.any()) for column in limits.matrix.T]
    values, box = numbers_of(start, involved), np.zeros((len(start), 2))
    outputs = limits.matrix @ values
    if ((limits.low <= outputs) & (outputs <= limits.high)).all():
        return None
    box[involved] = [range_of(space.axes[i], i) for i in np.flatnonzero(involved).tolist()]
    widths = np.where(box[:, 1] > box[:, 0], box[:, 1] - box[:, 0], 1.0)
    for i, axis in space.open_axes.items():
        box[i] = _bounds(axis) if involved[i] else 0
    # A move is a step up less a step down.
    moves = np.hstack([limits.matrix * widths, -limits.matrix * widths])
    rows, room = np.vstack([moves, -moves]), np.append(limits.high - outputs, outputs - limits.low)
    is_used = np.isfinite(room) & rows.any(axis=1)
    norms = np.abs(rows[is_used]).max(axis=1)
    most = np.append(box[:, 1] - values, values - box[:, 0]) / np.tile(widths, 2)
    sides = rows[is_used] / norms[:, None], room[is_used] / norms
    found = linprog(np.ones(len(most)), *sides, bounds=[(0, end) for end in most])
    if not found.success:
        return None
    moved = values + widths * np.subtract(*np.split(found.x, 2))
    return [
        float(new) if used else old for new, old, used in zip(moved, start, involved, strict=True)
    ]


def _bounds(axis: OpenAxis) -> Array:
    low, high = axis.bounds
    return np.array([axis.low if axis.logarithmic and low < 0 else low, high])
