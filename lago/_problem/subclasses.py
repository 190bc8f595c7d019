"""Axes for subclasses of scikit-optimize's dimensions that have transforms of their own."""

import copy
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from skopt import space as skopt_space

from lago._core.records import EPSILON, Array
from lago._problem.axes import Axis, CategoricalAxis, RealAxis

_FRACTIONS = np.linspace(0, 1, 998)
# For differences of the transform, in the unit cube.
_STEP = 1e-5


def _values(dimension: Any, columns: Array) -> Any:
    return np.ravel(dimension.inverse_transform(np.clip(np.ravel(columns), 0.0, 1.0)))


class MappedAxis(RealAxis):
    """Its column is the dimension's `transform`. It is discrete if the values come in steps."""

    def __init__(self, dimension: Any, plain: RealAxis) -> None:
        self.dimension, self.plain = copy.copy(dimension), plain
        columns = plain.quantile(_FRACTIONS)[:, 0]
        values = _values(dimension, columns)
        if values.dtype.kind not in "iuf" or not 0 < np.ptp(values) < np.inf:
            raise ValueError("its `inverse_transform` must give a range of finite numbers")
        # The round trip must not cut off a bound as the user would write it.
        ends = [float(end) for v in (values.min(), values.max()) for end in (v, f"{v:.13g}")]
        low, high = min(ends), max(ends)
        super().__init__(low, high, plain.logarithmic and low > 0, float)
        self.is_whole = values.dtype.kind != "f"
        moves = _values(dimension, columns + _STEP) != values
        self.is_continuous = plain.is_continuous and not self.is_whole and moves.mean() > 0.5
        back = _values(dimension, self.units(values))
        if tuple(dimension.transformed_bounds) != (0, 1) or not np.allclose(
            back, values, rtol=0, atol=1e-3 * (high - low)
        ):
            raise ValueError(
                "its `transform` must undo its `inverse_transform`, and map onto [0, 1] after "
                "set_transformer('normalize')"
            )

    def values(self, units: Array) -> Array:
        return np.asarray(_values(self.dimension, units)).reshape(units.shape)

    def units(self, values: Array) -> Array:
        found = self.dimension.transform(values.ravel().tolist())
        units: Array = np.clip(np.asarray(found, dtype=float).reshape(values.shape), 0.0, 1.0)
        if self.is_continuous or (self.values(units) == values).all():
            return units
        # A transform that truncates, as in int(0.29 * 100), lands on a neighbour.
        whole = self.plain.values(units)
        beside = [np.clip(whole + step, self.plain.low, self.plain.high) for step in (-1, 1)]
        for other in map(self.plain.units, beside):
            gaps = np.abs(self.values(np.array([other, units])).astype(float) - values)
            units = np.where(gaps[0] < gaps[1], other, units)
        return units

    def quantile(self, fractions: Array) -> Array:
        return self.snap(self.plain.quantile(fractions))

    def decode(self, columns: Array) -> Any:
        value = self.values(columns)[0].item()
        return value if self.is_whole else min(max(value, self.low), self.high)

    def encode(self, value: Any) -> Array:
        if not (isinstance(value, Real) and self.low <= float(value) <= self.high):
            raise ValueError(f"{value!r} is not a number in [{self.low}, {self.high}]")
        return np.array([_column(self, float(value))])

    @property
    def anchor(self) -> float:
        return float(self.decode(np.zeros(1)))

    def position(self, value: float) -> float:
        return float(self.encode(value)[0])

    def at_position(self, position: float, column: Array) -> Any:
        return self.decode(column)

    def spacing(self, position: float) -> float:
        return self.plain.spacing(position + self.plain.position(self.plain.low)) + EPSILON

    def derivatives(self, value: float) -> tuple[float, float]:
        column = self.position(value)
        middle = min(max(column, _STEP), 1 - _STEP)
        left, centre, right = self.values(middle + _STEP * np.arange(-1.0, 2.0)).tolist()
        second = (left - 2 * centre + right) / _STEP**2
        return (right - left) / (2 * _STEP) + second * (column - middle), second


# One `tell` encodes a value several times, and scikit-optimize's transforms are slow on one.
@lru_cache(maxsize=2**17)
def _column(axis: MappedAxis, value: float) -> float:
    units = axis.units(np.array([int(value) if axis.is_whole and value % 1 == 0 else value]))
    if axis.plain.is_whole and abs(axis.decode(units) - value) > 1e-9 * abs(value):
        raise ValueError(f"{value!r} is not a value of {axis.dimension}")
    return float(units[0])


def _categories(dimension: Any, plain: CategoricalAxis) -> CategoricalAxis:
    base = skopt_space.Categorical(dimension.categories)
    codes = base.transform(base.categories)
    codes = codes[:, 0] if base.transformed_size == 1 else codes
    found = dimension.inverse_transform(codes)
    values = found.tolist() if isinstance(found, np.ndarray) else list(found)
    # scikit-optimize's own passes them through an array, which changes their types.
    if repr(values) == repr(base.inverse_transform(codes).tolist()):
        return plain
    return CategoricalAxis(tuple(values), dimension.prior_)


def honouring(dimension: Any, plain: Axis) -> Axis:
    """The axis that gives the dimension's own values: `plain`, unless they differ from its."""
    kinds = skopt_space.Real, skopt_space.Integer, skopt_space.Categorical
    base = next(kind for kind in kinds if isinstance(dimension, kind))
    methods = "transform", "inverse_transform", "set_transformer"
    if all(getattr(type(dimension), name) is getattr(base, name) for name in methods):
        return plain
    if isinstance(plain, CategoricalAxis):
        return _categories(dimension, plain)
    assert isinstance(plain, RealAxis)
    columns = plain.quantile(_FRACTIONS)[:, 0]
    values, usual = _values(dimension, columns), plain.values(columns)
    is_usual = values.dtype.kind in "iuf" and np.allclose(values, usual, rtol=1e-12, atol=0)
    return plain if is_usual else MappedAxis(dimension, plain)


def stand_in(dimension: Any, axis: Axis) -> Any:
    """A dimension of scikit-optimize's own that holds every value of this one."""
    if isinstance(axis, MappedAxis):
        kind, cast = (skopt_space.Integer, int) if axis.is_whole else (skopt_space.Real, float)
        prior = "log-uniform" if axis.logarithmic else "uniform"
        return kind(cast(axis.low), cast(axis.high), prior, name=dimension.name)
    if isinstance(axis, CategoricalAxis) and axis.categories is not dimension.categories:
        # Its constructor would refuse values that cannot be hashed.
        plain = skopt_space.Categorical([0], name=dimension.name)
        plain.categories = axis.categories
        return plain
    return dimension
