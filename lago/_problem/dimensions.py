"""Reads `dimensions` into scikit-optimize's, and into the axes of the unit cube."""

import copy
import math
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from skopt import space as skopt_space

from lago._problem.axes import Axis, CategoricalAxis, IntegerAxis, OpenAxis, RealAxis
from lago._problem.subclasses import honouring

MAX_COLUMNS = 200


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_range(given: Any) -> bool:
    if not isinstance(given, list | tuple) or not 2 <= len(given) <= 4:
        return False
    has_prior = len(given) > 2 and given[2] in ("uniform", "log-uniform")
    has_sides = all(side is None or is_number(side) for side in given[:2])
    return has_sides and (len(given) == 2 or has_prior)


def _of_range(low: Any, high: Any, rest: list[Any], pairs_are_real: bool) -> Any:
    is_logarithmic = rest[:1] == ["log-uniform"]
    if is_logarithmic and low is not None and low <= 0:
        raise ValueError(f"log-uniform bounds must be positive, got {(low, high)}")
    if low is None or high is None or math.isinf(low) or math.isinf(high):
        # Its constructor would refuse an open side towards 0.
        dimension = skopt_space.Real(1.0, 2.0, *rest)
        dimension.low = -math.inf if low is None else float(low)
        dimension.high = math.inf if high is None else float(high)
        return dimension
    if low == high:
        return skopt_space.Categorical([float(low) if pairs_are_real else low])
    if isinstance(low, Integral) and isinstance(high, Integral) and not pairs_are_real:
        return skopt_space.Integer(low, high, *rest)
    return skopt_space.Real(float(low), float(high), *rest)


def _dimension(given: Any, pairs_are_real: bool) -> Any:
    """Our own copy, as a scikit-optimize dimension with its normalising transform."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if _is_range(given):
        given = _of_range(given[0], given[1], list(given[2:]), pairs_are_real)
    with warnings.catch_warnings():
        # It announces a change of rules that never came.
        warnings.filterwarnings("ignore", "Dimension .* was inferred")
        dimension = copy.copy(skopt_space.check_dimension(given))
    if isinstance(dimension, skopt_space.Categorical):
        dimension.set_transformer("onehot")
        return dimension
    if not isinstance(dimension, skopt_space.Real | skopt_space.Integer):
        raise TypeError(f"{type(dimension).__name__} is not a Real, an Integer or a Categorical")
    if _is_open(dimension):
        if type(dimension) is not skopt_space.Real:
            raise ValueError(f"only a plain Real may have an open side, got {dimension.bounds}")
        if not dimension.low < dimension.high > (0 if _is_logarithmic(dimension) else -math.inf):
            raise ValueError(f"no value lies within {dimension.bounds}")
        return dimension
    if not np.isfinite(float(dimension.high) - float(dimension.low)):
        raise ValueError(f"bounds must be open, or a finite way apart; got {dimension.bounds}")
    if isinstance(dimension, skopt_space.Integer) and max(map(abs, dimension.bounds)) > 2**53:
        raise ValueError(f"integer bounds must be within ±2**53, got {dimension.bounds}")
    if _is_logarithmic(dimension) and dimension.low <= 0:
        raise ValueError(f"log-uniform bounds must be positive, got {dimension.bounds}")
    dimension.set_transformer("normalize")
    return dimension


def _is_open(dimension: Any) -> bool:
    return math.isinf(dimension.low) or math.isinf(dimension.high)


def _is_logarithmic(dimension: Any) -> bool:
    return bool(dimension.prior == "log-uniform")


def read_dimensions(dimensions: Any, pairs_are_real: bool) -> list[Any]:
    if isinstance(dimensions, Bounds):
        dimensions = np.transpose(np.broadcast_arrays(dimensions.lb, dimensions.ub)).tolist()
        pairs_are_real = True
    if not isinstance(dimensions, Iterable) or isinstance(dimensions, str | dict):
        raise TypeError(f"`dimensions` must be a list with one entry each, got {dimensions!r}")
    dimensions = list(dimensions)
    if not 1 <= len(dimensions) <= MAX_COLUMNS:
        raise ValueError(
            f"`dimensions` must have 1 to {MAX_COLUMNS} entries, got {len(dimensions)}"
        )
    parsed = []
    for position, given in enumerate(dimensions):
        try:
            parsed.append(_dimension(given, pairs_are_real))
        except (ValueError, TypeError, ZeroDivisionError) as error:
            raise ValueError(f"`dimensions[{position}]` has invalid bounds: {error}") from None
    if (width := sum(d.transformed_size for d in parsed)) > MAX_COLUMNS:
        raise ValueError(
            f"`dimensions` may total {MAX_COLUMNS}, each category counted; got {width}"
        )
    return parsed


def named(box: Any, names: Iterable[str | None]) -> list[Any]:
    """The Real dimensions between these lows and highs, (2, d)."""
    dimensions = read_dimensions(Bounds(*box), pairs_are_real=True)
    for dimension, name in zip(dimensions, names, strict=True):
        dimension.name = name
    return dimensions


def axis_of(position: int, dimension: Any) -> Axis:
    try:
        return honouring(dimension, _plain_axis(dimension))
    except (ValueError, TypeError) as error:
        kind = type(dimension).__name__
        raise ValueError(f"`dimensions[{position}]`, a {kind}, cannot be used: {error}") from error


def _plain_axis(dimension: Any) -> Axis:
    if isinstance(dimension, skopt_space.Categorical):
        return CategoricalAxis(dimension.categories, dimension.prior_)
    kind = IntegerAxis if isinstance(dimension, skopt_space.Integer) else RealAxis
    kind = OpenAxis if _is_open(dimension) else kind
    low, high = float(dimension.low), float(dimension.high)
    return kind(low, high, _is_logarithmic(dimension), dimension.dtype)


def within_window(dimension: Any, axis: Axis) -> Any:
    """An open dimension as scikit-optimize must see it: with its window for bounds."""
    if not isinstance(axis, OpenAxis):
        return dimension
    closed = copy.copy(dimension)
    closed.low, closed.high = axis.low, axis.high
    closed.set_transformer("normalize")
    return closed
