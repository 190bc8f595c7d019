"""Recognises a told point as an asked one on the grid of a rig or an input file."""

import numpy as np
from attrs import define, field

from lago._core.records import Array, Mask
from lago._orders.ledger import Call
from lago._problem.axes import CategoricalAxis, IntegerAxis, RealAxis
from lago._problem.space import ROUNDING, Point, Space

# A grid is judged by so many of the latest calls.
MEMORY = 30
# A round step up to this share of the range needs no second point on it.
_FINE = 0.1
# One tell is believed by itself if an unrelated point would come as near at most this often.
_RARE = 0.02
# A grid is a habit once unrelated points would fit the asks as well at most this often.
_HARDLY_EVER = 1e-3
# How much a tell that fits no ask weighs against that.
_MISS = 30
_ROUND_STEPS = np.array([1, 1.25, 2, 2.5, 5])
_DIVISIONS = np.arange(1, 201)


def _fits(space: Space, asked: list[Point], told: Point, calls: list[Call]) -> tuple[Mask, float]:
    """Which asked points round to `told` on a grid of the calls, and the share of all that do."""
    earlier = [call.x for call in calls[-MEMORY:] if call.kind != "given"]
    fits, share = np.ones(len(asked), dtype=bool), 1.0
    for i, axis in enumerate(space.axes):
        if isinstance(axis, CategoricalAxis):
            fits &= np.array([axis.index(x[i]) for x in asked]) == axis.index(told[i])
            continue
        assert isinstance(axis, RealAxis)
        value, low, high = float(told[i]), float(axis.low), float(axis.high)
        wanted, others = (np.array([x[i] for x in xs], dtype=float) for xs in (asked, earlier))
        # A bound may be where a point of the grid was clipped.
        inner = others[(others > low) & (others < high)]
        steps = [_shared_step(others - value), _shared_step(inner - value)]
        if value in (low, high) and len(inner):
            steps.append(_shared_step(inner - inner[-1]))
        step = max(_round_step(value, inner if len(inner) else others, low, high), *steps)
        if isinstance(axis, IntegerAxis) and _FINE * (high - low) < step < 5:
            step = 1.0  # A few small integers lie on some grid by chance.
        reach = _reach(step, high - low)
        start, end = max(value - reach, low), min(value + reach, high)
        if axis.logarithmic:
            ratio = np.exp(_reach(_shared_step(np.log(others / value)), np.log(high / low)))
            start, end = min(start, value / ratio), max(end, value * ratio)
            share *= np.log(end / start) / np.log(high / low)
        else:
            share *= 2 * reach / (high - low or 1)
        fits &= (start <= wanted) & (wanted <= end)
    return fits, share


def _reach(step: float, span: float) -> float:
    """On a fine grid, cutting digits off counts too."""
    return 1.001 * max(step / 2, min(step, _FINE * span / 2), ROUNDING * span * (step > 0))


def _is_close(space: Space, asked: list[Point], told: Point) -> Mask:
    """So near that it is hardly chance, given how many points were asked for."""
    n_numbers = sum(not isinstance(axis, CategoricalAxis) for axis in space.axes)
    width = np.clip((_RARE / len(asked)) ** (1 / max(n_numbers, 1)), _RARE, _FINE)
    gaps = np.abs(np.array([space.encode(x) for x in asked]) - space.encode(told))
    return np.asarray(gaps.max(axis=1, initial=0.0) <= 1.001 * width / 2)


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
    """What the latest results say about the user's rounding. It is only ever a guess."""

    pairs: list[tuple[Array, Array]] = field(factory=list)  # Asked and told, in the cube
    moved: set[bytes] = field(factory=set)  # The keys of all orders that were answered elsewhere
    # Told points that were not asked for as such, each with the asks then pending, oldest first.
    trail: list[tuple[Point, list[Point]]] = field(factory=list)
    _is_habit: bool | None = None  # Judged on demand, since a table may have 20,000 rows

    def note(self, told: Point, pending: list[Point]) -> None:
        self.trail, self._is_habit = [*self.trail[1 - MEMORY :], (told, pending)], None

    def forget(self) -> None:
        self.pairs, self.trail, self._is_habit = [], [], None

    def is_habit(self, space: Space, calls: list[Call]) -> bool:
        """Whether the tells follow the asks. Old data lie on grids too, but do not do that."""
        if self._is_habit is None:
            self._is_habit = self._follows_asks(space, calls)
        return self._is_habit

    def _follows_asks(self, space: Space, calls: list[Call]) -> bool:
        chance = 1.0
        answered: set[int] = set()
        for told, pending in reversed(self.trail):
            asked = pending[::-1]
            fits, share = _fits(space, asked, told, calls)
            fits &= np.array([id(x) not in answered for x in asked])
            if fits.any():
                # Among many asks some will fit by chance, so the newest counts most.
                answered.add(id(asked[age := int(fits.argmax())]))
                chance *= min(1.0, (1 + age) * share)
            elif (chance := chance * _MISS) > _MISS:
                return False
            if len(answered) >= 3 and chance < _HARDLY_EVER:
                return True
        return False

    def sources(self, space: Space, calls: list[Call], asked: list[Point], told: Point) -> Mask:
        """For each asked point, whether `told` is believed to be its rounding."""
        fits = _fits(space, asked, told, calls)[0]
        if not fits.any() or self.is_habit(space, calls):
            return fits
        return fits & _is_close(space, asked, told)

    def add(self, asked: Array, told: Array) -> Array | None:
        """How far rounding moves a point along each coordinate, if it does so as a rule."""
        self.pairs = [*self.pairs[1 - MEMORY :], (asked, told)]
        moved = [pair for pair in self.pairs if not np.array_equal(*pair)]
        # One exact answer may be a point of the grid. Two in a row say that rounding has ended.
        has_ended = all(np.array_equal(*pair) for pair in self.pairs[-2:])
        if has_ended or len(moved) < max(3, len(self.pairs) / 2):
            return None
        before, after = np.array(moved).transpose(1, 0, 2)
        # Each of the two may overstate it while there are few answers.
        by_gaps = np.array([_smallest_gap(column) / 2 for column in after.T])
        return np.asarray(np.minimum(by_gaps, 1.5 * np.abs(after - before).max(axis=0)))


def _smallest_gap(column: Array) -> float:
    """Away from the bounds, if it can be, since they need not lie on the grid."""
    inner = np.unique(column[(column > 0) & (column < 1)])
    return float(np.diff(inner if len(inner) > 1 else np.unique(column)).min(initial=np.inf))
