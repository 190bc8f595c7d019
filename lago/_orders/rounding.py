"""Recognises a told point as an asked one on the grid of a rig or an input file."""

import numpy as np
from attrs import define, field

from lago._core.records import Array, Mask
from lago._orders.ledger import Call
from lago._problem.axes import CategoricalAxis, IntegerAxis
from lago._problem.space import ROUNDING, Point, Space

# A grid is judged by so many of the latest calls.
MEMORY = 30
# A round step up to this share of the range is believed without a second point on it.
_FINE = 0.1
_ROUND_STEPS = np.array([1, 1.25, 2, 2.5, 5])
_DIVISIONS = np.arange(1, 201)


def could_be_rounded(space: Space, asked: list[Point], told: Point, calls: list[Call]) -> Mask:
    """For each asked point, whether `told` is its nearest on a grid that the calls bear out."""
    earlier = [call.x for call in calls[-MEMORY:] if call.kind != "given"]
    fits = np.ones(len(asked), dtype=bool)
    for i, axis in enumerate(space.axes):
        if isinstance(axis, CategoricalAxis):
            fits &= np.array([axis.index(x[i]) for x in asked]) == axis.index(told[i])
            continue
        value, (low, high) = float(told[i]), map(float, space.skopt.dimensions[i].bounds)
        wanted, others = (np.array([x[i] for x in xs], dtype=float) for xs in (asked, earlier))
        # A bound may be where a point of the grid was clipped.
        inner = others[(others > low) & (others < high)]
        steps = [_shared_step(others - value), _shared_step(inner - value)]
        if value in (low, high) and len(inner):
            steps.append(_shared_step(inner - inner[-1]))
        step = max(_round_step(value, inner if len(inner) else others, low, high), *steps)
        if isinstance(axis, IntegerAxis) and _FINE * (high - low) < step < 5:
            step = 1.0  # A few small integers lie on some grid by chance.
        near = _within(wanted - value, step, high - low)
        if space.skopt.dimensions[i].prior == "log-uniform":
            step = _shared_step(np.log(others / value))
            near |= _within(np.log(wanted / value), step, np.log(high / low))
        fits &= near
    return fits


def _within(gaps: Array, step: float, span: float) -> Mask:
    """On a fine grid, cutting digits off counts too."""
    reach = max(step / 2, min(step, _FINE * span / 2), ROUNDING * span * (step > 0))
    return np.asarray(np.abs(gaps) <= 1.001 * reach)


def _on_grid(values: Array, steps: Array) -> Mask:
    """(steps, values), with room for single precision."""
    multiples = values / steps[:, None]
    return np.asarray(np.abs(multiples - np.round(multiples)) < 1e-4)


def _round_step(value: float, others: Array, low: float, high: float) -> float:
    """The coarsest step such as 0.02 or 25 that has `value` and most of the others on it."""
    span = high - low
    decades = 10 ** (np.floor(np.log10(span)) - np.arange(12))
    steps = np.outer(decades, _ROUND_STEPS).ravel()
    steps = steps[steps <= (span if len(others) else span / 2)]
    is_shared = 2 * _on_grid(others, steps).sum(axis=1) >= len(others)
    is_on = _on_grid(np.array([value]), steps)[:, 0] & (steps <= (abs(value) or span))
    is_believed = (is_on | (value in (low, high))) & (is_shared | (steps <= 1.001 * _FINE * span))
    return float(steps[is_believed].max(initial=0.0))


def _shared_step(offsets: Array) -> float:
    """The coarsest step of any size that divides the latest offsets, if two or more differ."""
    offsets = np.array(list(dict.fromkeys(offsets[offsets != 0][::-1]))[:5])
    if len(offsets) < 2:
        return 0.0
    steps = np.abs(offsets).max() / _DIVISIONS
    step = steps[_on_grid(offsets, steps).all(axis=1)].max(initial=0.0)
    return float(step) if step and len(set(np.round(offsets / step)) - {0}) >= 2 else 0.0


@define(eq=False)
class Answers:
    """Where the latest results were asked for, and where they were told, in the cube."""

    pairs: list[tuple[Array, Array]] = field(factory=list)
    moved: set[bytes] = field(factory=set)  # The keys of all orders that were answered elsewhere

    @property
    def is_rounding(self) -> bool:
        """Whether the latest answer was told elsewhere than asked."""
        return bool(self.pairs) and not np.array_equal(*self.pairs[-1])

    def add(self, asked: Array, told: Array) -> Array | None:
        """How far rounding moves a point along each coordinate, if it is the habit."""
        self.pairs = [*self.pairs[1 - MEMORY :], (asked, told)]
        moved = [pair for pair in self.pairs if not np.array_equal(*pair)]
        if len(moved) < max(3, len(self.pairs) / 2):
            return None
        before, after = np.array(moved).transpose(1, 0, 2)
        # Each of the two may overstate it while there are few answers.
        by_gaps = np.array([_smallest_gap(column) / 2 for column in after.T])
        return np.asarray(np.minimum(by_gaps, 1.5 * np.abs(after - before).max(axis=0)))


def _smallest_gap(column: Array) -> float:
    """Away from the bounds, if it can be, since they need not lie on the grid."""
    inner = np.unique(column[(column > 0) & (column < 1)])
    return float(np.diff(inner if len(inner) > 1 else np.unique(column)).min(initial=np.inf))
