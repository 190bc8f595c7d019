"""The border between the user's space and the unit cube."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from attrs import frozen
from scipy.optimize import Bounds
from skopt import space as skopt_space

from lago._core.losses import Loss
from lago._core.records import Array, Mask, Task
from lago._problem import labelled
from lago._problem.axes import Axis, CategoricalAxis, IntegerAxis, RealAxis
from lago._problem.constraints import Constraints
from lago._problem.polytope import Polytope
from lago._problem.subclasses import honouring, stand_in
from lago._problem.verdicts import is_plain, read_verdict

MAX_COLUMNS = 200
# How far, in the unit cube, a point may move on its way to the objective, say in an input file.
ROUNDING = 0.005
Point = list[Any]
Constraint = Callable[[Point], Any]


class _LengthError(ValueError, RuntimeError):
    """scikit-optimize raises the one from `tell` and the other from `gp_minimize`."""


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_range(given: Any) -> bool:
    if not isinstance(given, list | tuple) or not 2 <= len(given) <= 4:
        return False
    has_prior = len(given) > 2 and given[2] in ("uniform", "log-uniform")
    return all(map(_is_number, given[:2])) and (len(given) == 2 or has_prior)


def _dimension(given: Any, pairs_are_real: bool) -> Any:
    """Our own copy, as a scikit-optimize dimension with its normalising transform."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if _is_range(given):
        low, high, *rest = given
        if rest[:1] == ["log-uniform"] and low <= 0:
            raise ValueError(f"log-uniform bounds must be positive, got {given}")
        if low == high and np.isfinite(low):
            return skopt_space.Categorical([float(low) if pairs_are_real else low])
        integral = isinstance(low, Integral) and isinstance(high, Integral) and not pairs_are_real
        if integral:
            given = skopt_space.Integer(low, high, *rest)
        else:
            given = skopt_space.Real(float(low), float(high), *rest)
    with warnings.catch_warnings():
        # It announces a change of rules that never came.
        warnings.filterwarnings("ignore", "Dimension .* was inferred")
        dimension = copy.copy(skopt_space.check_dimension(given))
    if isinstance(dimension, skopt_space.Categorical):
        dimension.set_transformer("onehot")
        return dimension
    if not isinstance(dimension, skopt_space.Real | skopt_space.Integer):
        raise TypeError(f"{type(dimension).__name__} is not a Real, an Integer or a Categorical")
    if not np.isfinite(float(dimension.high) - float(dimension.low)):
        raise ValueError(f"bounds must be finite, got {dimension.bounds}")
    if isinstance(dimension, skopt_space.Integer) and max(map(abs, dimension.bounds)) > 2**53:
        raise ValueError(f"integer bounds must be within ±2**53, got {dimension.bounds}")
    if dimension.prior == "log-uniform" and dimension.low <= 0:
        raise ValueError(f"log-uniform bounds must be positive, got {dimension.bounds}")
    dimension.set_transformer("normalize")
    return dimension


def _axis(position: int, dimension: Any) -> Axis:
    try:
        return honouring(dimension, _plain_axis(dimension))
    except (ValueError, TypeError) as error:
        kind = type(dimension).__name__
        raise ValueError(f"`dimensions[{position}]`, a {kind}, cannot be used: {error}") from error


def _plain_axis(dimension: Any) -> Axis:
    if isinstance(dimension, skopt_space.Categorical):
        return CategoricalAxis(dimension.categories, dimension.prior_)
    kind = IntegerAxis if isinstance(dimension, skopt_space.Integer) else RealAxis
    logarithmic = dimension.prior == "log-uniform"
    return kind(float(dimension.low), float(dimension.high), logarithmic, dimension.dtype)


def _parse(dimensions: Any, pairs_are_real: bool) -> list[Any]:
    if isinstance(dimensions, Bounds):
        dimensions = np.transpose(np.broadcast_arrays(dimensions.lb, dimensions.ub)).astype(float)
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


class Space:
    """Maps points and derivatives between the user's units and the unit cube."""

    limits: Constraints | None = None
    polytope: Polytope | None = None
    loss: Loss | None = None  # Of a fit

    def __init__(
        self, dimensions: Any, pairs_are_real: bool, constraint: Constraint | None
    ) -> None:
        if constraint is not None and not callable(constraint):
            raise ValueError(
                f"Expected `space_constraint` to be callable or None, got {constraint}"
            )
        own = dimensions.constraint if isinstance(dimensions, skopt_space.Space) else None
        self.constraints = [c for c in (constraint, own) if c is not None]
        self.skopt = skopt_space.Space(_parse(dimensions, pairs_are_real), constraint or own)
        self.axes = [_axis(i, dimension) for i, dimension in enumerate(self.skopt.dimensions)]
        ends = np.cumsum([axis.width for axis in self.axes])
        self.columns = [slice(end - a.width, end) for a, end in zip(self.axes, ends, strict=True)]
        self.n_columns = int(ends[-1])
        self.reals = {
            i: a for i, a in enumerate(self.axes) if isinstance(a, RealAxis) and a.is_continuous
        }
        for test in self.constraints:
            self._try_out(test)

    def constrain(self, limits: Constraints | None) -> None:
        self.limits = limits
        if limits and len(limits.low):
            self.polytope = Polytope(limits, self.axes, self.columns)

    def confined(self, points: Array, rng: np.random.Generator) -> Array:
        """Random points of the cube, moved to random depths of the polytope if outside it."""
        if self.polytope is None:
            return points
        depths = rng.random(len(points)) ** (1 / max(len(self.polytope.reals), 1))
        return self.polytope.confined(points, depths)

    def within_polytope(self, point: Point) -> Point:
        """`point`, or the nearest one that keeps the linear constraints."""
        if self.polytope is None or self.allows(point := self.polytope.mended(point)):
            return point
        if not self.allows(nearest := self.decode(self.polytope.nearest(self.encode(point)))):
            raise ValueError(
                f"`x0` breaks a linear constraint at {point}, and no near point is allowed"
            )
        return nearest

    def _try_out(self, constraint: Constraint) -> None:
        """A slack shows itself only where it is negative. Look there before anything is spent."""
        fractions = np.random.default_rng(0).random((1000, len(self.axes)))
        fractions[500:] = fractions[500:].round()
        fractions[-2:] = [[0.0], [1.0]]
        is_suspect = False
        for count, x in enumerate(self.quantile(fractions)):
            if count == 20 and not is_suspect:
                return
            point, verdict = self.decode(x), False
            # The run may never come to a point at which the constraint raises.
            with suppress(Exception), np.errstate(all="ignore"):
                verdict = constraint(list(point))
            read_verdict(verdict, point)
            is_suspect = is_suspect or not is_plain(verdict)

    @property
    def names(self) -> list[str | None]:
        return [dimension.name for dimension in self.skopt.dimensions]

    def label(self, position: int) -> str:
        """A dimension's name in a message."""
        return f"`{self.names[position] or f'dimensions[{position}]'}`"

    @property
    def stand_ins(self) -> list[Any]:
        """The dimensions as a reader without the user's subclasses must see them."""
        return list(map(stand_in, self.skopt.dimensions, self.axes))

    @property
    def size(self) -> float:
        """How many points there are at most, whatever the constraint allows."""
        return math.prod(
            len(d.categories)
            if isinstance(d, skopt_space.Categorical)
            else (float(d.high - d.low + 1) if isinstance(d, skopt_space.Integer) else math.inf)
            for d in self.skopt.dimensions
        )

    @cached_property
    def continuous(self) -> Mask:
        widths = [axis.width for axis in self.axes]
        return np.repeat([i in self.reals for i in range(len(widths))], widths)

    @cached_property
    def varying(self) -> Mask:
        """Which columns of scikit-optimize's transform are ours: it gives a constant one too."""
        widths = np.array([axis.width for axis in self.axes])
        return np.repeat(widths > 0, np.maximum(widths, 1))

    def quantile(self, fractions: Array) -> Array:
        """Points of the cube from fractions, one for each of the user's dimensions."""
        return np.hstack([a.quantile(f) for a, f in zip(self.axes, fractions.T, strict=True)])

    @cached_property
    def origin(self) -> Array:
        return self.by_real(lambda axis, _: float(axis.encode(axis.anchor)[0]), 0.0)

    @cached_property
    def unit(self) -> Array:
        return self.by_real(lambda axis, _: 1 if axis.logarithmic else min(1, 1 / axis.span), 1.0)

    @cached_property
    def _plain_box(self) -> Array | None:
        """The lows, highs and spans, if all dimensions are uniform Reals. That is the fast path."""
        axes = [a for a in self.reals.values() if type(a) is RealAxis and not a.logarithmic]
        is_plain = len(axes) == len(self.axes)
        return (
            np.array([[a.low, a.high, a.span] for a in axes], dtype=float).T if is_plain else None
        )

    def position(self, point: Point, x: Array) -> Array:
        """`x - origin` without its rounding, where `x` is `point` in the cube."""
        return self.by_real(lambda axis, i: axis.position(point[i]), x)

    def by_real(self, entry: Callable[[RealAxis, int], float], others: Array | float) -> Array:
        columns = others + np.zeros(self.n_columns)
        columns[self.continuous] = [entry(axis, i) for i, axis in self.reals.items()]
        return columns

    def decode(self, x: Array, position: Array | None = None) -> Point:
        """The user's point, with the digits of `position` unless they break the constraint."""
        point = [a.decode(x[columns]) for a, columns in zip(self.axes, self.columns, strict=True)]
        mended = self.polytope.mended if self.polytope else list
        if position is None:
            return mended(point)
        finer = list(point)
        for i, axis in self.reals.items():
            finer[i] = axis.at_position(float(position[self.columns[i].start]), x[self.columns[i]])
        return finer if self.allows(finer := mended(finer)) else mended(point)

    def encode(self, point: Point, name: str = "x") -> Array:
        if len(point) != len(self.axes):
            raise _LengthError(
                f"`{name}` and the space use inconsistent dimensions: {point} has {len(point)} "
                f"entries, not {len(self.axes)}"
            )
        if self._plain_box is not None and all(isinstance(value, float) for value in point):
            (low, high, span), values = self._plain_box, np.array(point)
            if ((low <= values) & (values <= high)).all():
                return np.asarray((values - low) / span)
        try:
            return np.concatenate([a.encode(v) for a, v in zip(self.axes, point, strict=True)])
        except ValueError as error:
            raise ValueError(f"`{name}` is not within the bounds of the space: {error}") from None

    def key(self, point: Point) -> bytes:
        """Tells a point from all others, which the cube cannot do for all the user's reals."""
        reals = [float(point[i]) + 0.0 for i in self.reals]
        return self.encode(point).tobytes() + np.array(reals).tobytes()

    def allows(self, point: Point) -> bool:
        polytope = self.polytope
        return (not polytope or bool(polytope.holds(polytope.numbers(point)))) and self.permits(
            point
        )

    def permits(self, point: Point) -> bool:
        """By `space_constraint` alone."""
        return all(read_verdict(test(list(point)), point) for test in self.constraints)

    def _undo_overshoot(self, point: Point, asked: Sequence[Point]) -> None:
        """A bound that was asked for may come back rounded to just beyond itself."""
        for i, axis in self.reals.items():
            if i < len(point) and _is_number(point[i]):
                inside = min(max(float(point[i]), axis.low), axis.high)
                near = 0 < abs(float(point[i]) - inside) < ROUNDING * (axis.high - axis.low)
                if near and any(x[i] == inside for x in asked):
                    point[i] = inside

    def _unlabelled(self, given: Any, name: str) -> Any:
        if labelled.is_labelled(given):
            return labelled.read_points(given, self.names, self.axes, name)
        return given

    def points(
        self,
        given: Any,
        name: str,
        asked: Sequence[Point] = (),
        is_answer: Callable[[Point], bool] | None = None,
    ) -> tuple[list[Point], bool]:
        """One point or several as a list of checked points, and whether it was several."""
        if isinstance(given, np.ndarray):
            given = given.tolist()
        given = self._unlabelled(given, name)
        if not isinstance(given, list | tuple):
            raise ValueError(f"`{name}` should be a list: a point, or several; got {given!r}")
        given = [self._unlabelled(entry, name) for entry in given]
        several = all(isinstance(entry, list | tuple | np.ndarray) for entry in given)
        if several and given and isinstance(first := self.axes[0], CategoricalAxis):
            # A category may itself be a tuple.
            several = tuple(given[0]) not in [c for c in first.categories if isinstance(c, tuple)]
        rows = given if several else [given]
        points = [p.tolist() if isinstance(p, np.ndarray) else list(p) for p in rows]
        for point in points:
            self._undo_overshoot(point, asked)
            self.encode(point, name)
            # Rounding may carry an ask across the constraint, and its value is paid for.
            if not self.permits(point) and not (is_answer and is_answer(point)):
                raise ValueError(f"`{name}` breaks `space_constraint` at {point}")
        return points, several

    def full_derivative(self, given: Any, order: int, name: str) -> Array:
        """A copy of a gradient or Hessian, with one entry per dimension and 0 where not Real."""
        d, reals = len(self.axes), list(self.reals)
        shapes = dict.fromkeys([(d,) * order, (len(reals),) * order])
        given = labelled.in_order(given, self.names, reals, name)
        try:
            filled = np.ma.filled(given, np.nan) if np.ma.is_masked(given) else given
            array = np.array(filled, dtype=float, ndmin=order)
        except (TypeError, ValueError):
            raise ValueError(f"`{name}` must give an array of numbers, got {given!r}") from None
        if order == 1 and array.ndim == 2 and 1 in array.shape:
            array = array.ravel()
        if array.shape not in shapes:
            expected = " or ".join(map(str, shapes))
            raise ValueError(f"`{name}` must give shape {expected}, got {np.shape(given)}")
        full, chosen = np.zeros((d,) * order), np.ix_(*[reals] * order)
        full[chosen] = array[chosen] if len(array) == d else array
        return full

    def _chain(self, point: Point) -> tuple[Array, Array]:
        """d value / d column and the second derivative, each (columns, dimensions)."""
        first, second = np.zeros((2, self.n_columns, len(self.axes)))
        for i, axis in self.reals.items():
            entry = self.columns[i], i
            first[entry], second[entry] = axis.derivatives(float(point[i]))
        return first, second

    def gradient_in_cube(self, point: Point, gradient: Array) -> Array:
        return self._chain(point)[0] @ gradient

    def gradient_from_cube(self, point: Point, gradient: Array) -> Array:
        first = self._chain(point)[0]
        return gradient @ np.divide(1, first, out=np.zeros(first.shape), where=first != 0)

    def hessian_in_cube(self, point: Point, gradient: Array, hessian: Array) -> Array:
        first, second = self._chain(point)
        return first @ ((hessian + hessian.T) / 2) @ first.T + np.diag(second @ gradient)


@frozen(eq=False)
class SpaceTask(Task):
    space: Space

    @property
    def continuous(self) -> Mask:
        return self.space.continuous

    @property
    def origin(self) -> Array:
        return self.space.origin

    @property
    def unit(self) -> Array:
        return self.space.unit

    def spacing(self, position: Array) -> Array:
        columns = self.space.columns
        return self.space.by_real(lambda axis, i: axis.spacing(position[columns[i].start]), 0.0)

    def linear(self, position: Array, step: Array | None = None) -> tuple[Array, Array]:
        if self.space.polytope is None:
            return super().linear(position, step)
        return self.space.polytope.linear(position + self.origin, position, step)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.space.confined(self.space.quantile(rng.random((n, len(self.space.axes)))), rng)

    def snap(self, points: Array) -> Array:
        pairs = zip(self.space.axes, self.space.columns, strict=True)
        points = np.hstack([axis.snap(points[:, columns]) for axis, columns in pairs])
        return self.space.polytope.confined(points) if self.space.polytope else points

    def allows(self, x: Array) -> bool:
        is_free = not (self.space.constraints or self.space.polytope)
        return is_free or self.space.allows(self.space.decode(x))

    def permits(self, x: Array) -> bool:
        return not self.space.constraints or self.space.permits(self.space.decode(x))
