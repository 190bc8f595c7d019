"""One dimension of the user's space, and its columns in the unit cube.

The columns are those of scikit-optimize's normalised transform, so its plots can query our models.
"""

import copy
import math
from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, Self

import numpy as np

from lago._core.records import EPSILON, Array

# A window reaches this many times a value's size beyond it, and a size is at least 1. On a
# logarithmic axis each size is a factor of 2.
REACH = 10
_LARGEST = 1e307


class Axis(ABC):
    width = 1
    is_continuous = False
    is_whole = False

    @abstractmethod
    def quantile(self, fractions: Array) -> Array:
        """Columns (n, width) that follow the prior if `fractions` are uniform."""

    @abstractmethod
    def snap(self, columns: Array) -> Array:
        """The nearest columns that stand for a value."""

    @abstractmethod
    def decode(self, columns: Array) -> Any:
        """The value that one point's columns stand for."""

    @abstractmethod
    def encode(self, value: Any) -> Array:
        """The columns of a value. Raises ValueError if it is not in the dimension."""


class RealAxis(Axis):
    is_continuous = True

    def __init__(self, low: float, high: float, logarithmic: bool, dtype: Any) -> None:
        self.low, self.high, self.logarithmic, self.dtype = low, high, logarithmic, np.dtype(dtype)
        self.span = np.log(high) - np.log(low) if logarithmic else high - low

    @property
    def anchor(self) -> float:
        """The value that positions are measured from."""
        return self.low if self.logarithmic else min(max(0.0, self.low), self.high)

    def position(self, value: float) -> float:
        if self.logarithmic:
            return float(self.encode(value)[0])
        return (float(value) - self.anchor) / float(self.span)

    def at_position(self, position: float, column: Array) -> Any:
        """The value at a position, of which `column` is the rounding."""
        at_bound = position in (self.position(self.low), self.position(self.high))
        if self.logarithmic or self.dtype != float or at_bound:
            return self.decode(column)
        return min(max(self.anchor + position * float(self.span), self.low), self.high)

    def spacing(self, position: float) -> float:
        relative = float(np.finfo(self.dtype).eps)
        if self.logarithmic:
            return relative / float(self.span) + EPSILON
        return relative * abs(self.anchor / float(self.span) + position)

    def relative(self, position: float) -> float:
        size = self.anchor / float(self.span) + position
        return 0.0 if self.logarithmic or self.low < 0 < self.high or not size else 1 / size

    def _stretch(self, units: Array) -> Array:
        if self.logarithmic:
            values = np.exp(np.log(self.low) + units * self.span)
        else:
            values = self.low + units * self.span
        inside = np.minimum(np.maximum(values, self.low), self.high)
        return np.where(units >= 1, self.high, np.where(units <= 0, self.low, inside))

    def values(self, units: Array) -> Array:
        values = self._stretch(units)
        if self.dtype == float:
            return values
        # Rounding to a short float must not cross a bound.
        short = values.astype(self.dtype)
        outside = (short.astype(float) < self.low) | (short.astype(float) > self.high)
        inward = np.nextafter(short, self.dtype.type((self.low + self.high) / 2))
        return np.where(outside, inward, short).astype(float)

    def units(self, values: Array) -> Array:
        offsets = np.log(values) - np.log(self.low) if self.logarithmic else values - self.low
        return np.minimum(np.maximum(offsets / self.span, 0.0), 1.0)

    def quantile(self, fractions: Array) -> Array:
        return self.snap(fractions[:, None])

    def snap(self, columns: Array) -> Array:
        return self.units(self.values(columns))

    def decode(self, columns: Array) -> Any:
        if not self.logarithmic and self.dtype == float and 0 < (unit := float(columns[0])) < 1:
            # The same as `_values`, which is slow on one number. A constraint asks for many.
            return min(max(self.low + unit * self.span, self.low), self.high)
        value = self.values(columns)[0]
        return self.dtype.type(value) if self.dtype.itemsize < 8 else value.item()

    def encode(self, value: Any) -> Array:
        if not (isinstance(value, Real) and self.low <= float(value) <= self.high):
            raise ValueError(f"{value!r} is not a number in [{self.low}, {self.high}]")
        if self.logarithmic:
            return self.units(np.array([value], dtype=float))
        # The same as `_units`, which is slow on one number.
        return np.array([(float(value) - self.low) / self.span])

    def derivatives(self, value: float) -> tuple[float, float]:
        """The first and second derivative of the value in its column."""
        return (value * self.span, value * self.span**2) if self.logarithmic else (self.span, 0.0)


class OpenAxis(RealAxis):
    """One with an infinite bound. `low` and `high` are a window, and its column may pass that."""

    def __init__(self, low: float, high: float, logarithmic: bool, dtype: Any) -> None:
        self.bounds = low, high
        self.start = min(max(float(logarithmic), low), high)  # Until `x0` is known
        self.logarithmic, self.dtype = logarithmic, np.dtype(dtype)
        self._set_window(*self.reach_of(self.start))

    def _set_window(self, low: float, high: float) -> None:
        pairs = zip(self.bounds, (low, high), strict=True)
        low, high = (side if math.isinf(bound) else bound for bound, side in pairs)
        super().__init__(float(low), float(high), self.logarithmic, self.dtype)

    def reach_of(self, value: float, sizes: float = REACH) -> tuple[float, float]:
        if self.logarithmic:
            return max(value / 2**sizes, 1 / _LARGEST), min(value * 2**sizes, _LARGEST)
        length = sizes * max(1.0, abs(value))
        return max(value - length, -_LARGEST), min(value + length, _LARGEST)

    def beyond(self, value: float) -> tuple[float, float]:
        """The reach for a descent at the edge. Each time it takes a longer stride."""
        sizes = self.sizes_from_start(value) if self.logarithmic else 0.0
        return self.reach_of(value, min(max(REACH, sizes), 1000))

    def sizes_from_start(self, value: float) -> float:
        if self.logarithmic:
            return abs(math.log2(value) - math.log2(self.start))
        return abs(float(value) - self.start) / max(1.0, abs(self.start))

    def around(self, start: float) -> Self:
        moved = copy.copy(self)
        moved.start = start
        moved._set_window(*self.reach_of(start))
        return moved

    def covering(self, low: float, high: float) -> Self:
        wider = copy.copy(self)
        wider._set_window(min(low, self.low), max(high, self.high))
        return wider

    def encode(self, value: Any) -> Array:
        low, high = self.bounds
        least = 1 / _LARGEST if self.logarithmic else -_LARGEST
        if not (isinstance(value, Real) and max(low, least) <= float(value) <= min(high, _LARGEST)):
            kind = "positive" if self.logarithmic else "finite"
            raise ValueError(f"{value!r} is not a {kind} number in [{low}, {high}]")
        if self.logarithmic:
            return np.array([(np.log(float(value)) - np.log(self.low)) / self.span])
        return np.array([(float(value) - self.low) / self.span])


class IntegerAxis(RealAxis):
    is_continuous = False
    is_whole = True

    def values(self, units: Array) -> Array:
        return np.round(self._stretch(units))

    def quantile(self, fractions: Array) -> Array:
        # Half a step beyond each end, or rounding would give the ends half the weight.
        wider = RealAxis(self.low - 0.5, self.high + 0.5, self.logarithmic, float)
        values = np.clip(np.round(wider._stretch(fractions)), self.low, self.high)
        return self.units(values)[:, None]

    def decode(self, columns: Array) -> Any:
        value = int(self.values(columns)[0])
        return value if self.dtype == np.int64 else self.dtype.type(value)

    def encode(self, value: Any) -> Array:
        columns = super().encode(value)
        if value != int(value):
            raise ValueError(f"{value!r} is not an integer; for a Real dimension, write floats")
        return columns


class CategoricalAxis(Axis):
    """One-hot, except that two categories share a column and a single one needs none."""

    def __init__(self, categories: tuple[Any, ...], prior: Any) -> None:
        self.categories = categories
        self.cumulative = np.cumsum(prior) / np.sum(prior)
        self.codes = np.eye(len(categories))[:, (len(categories) <= 2) :]
        self.width = self.codes.shape[1]

    def indices(self, columns: Array) -> Any:
        return (columns @ self.codes.T - self.codes.sum(axis=1) / 2).argmax(axis=-1)

    def index(self, value: Any) -> int:
        # Exact types first, since True == 1.
        for strict in (True, False):
            for i, category in enumerate(self.categories):
                is_comparable = type(category) is type(value) or not strict
                if is_comparable and (category is value or np.array_equal(category == value, True)):
                    return i
        raise ValueError(f"{value!r} is not one of {list(self.categories)}")

    def quantile(self, fractions: Array) -> Array:
        indices = np.searchsorted(self.cumulative[:-1], fractions, side="right")
        return np.asarray(self.codes[indices])

    def snap(self, columns: Array) -> Array:
        return np.asarray(self.codes[self.indices(columns)])

    def decode(self, columns: Array) -> Any:
        return self.categories[self.indices(columns)]

    def encode(self, value: Any) -> Array:
        return np.asarray(self.codes[self.index(value)])
