"""The border between the user's space and the unit cube."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
from attrs import frozen
from skopt import space as skopt_space

from lago._core.losses import Loss
from lago._core.records import Array, Mask, Task
from lago._problem import labelled
from lago._problem.arrays import as_floats
from lago._problem.axes import Axis, CategoricalAxis, OpenAxis, RealAxis
from lago._problem.constraints import Constraints
from lago._problem.dimensions import axis_of, is_number, read_dimensions, within_window
from lago._problem.polytope import Polytope
from lago._problem.subclasses import stand_in
from lago._problem.verdicts import is_plain, read_verdict

# How far, in the unit cube, a point may move on its way to the objective, say in an input file.
ROUNDING = 0.005
# As a share of a bound: what single precision or printed digits may put a start beyond it.
_START_ROUNDING = 1e-6
Point = list[Any]
Constraint = Callable[[Point], Any]
Window = dict[int, tuple[float, float]]  # For dimensions with an open side, by position


class _LengthError(ValueError, RuntimeError):
    """scikit-optimize raises the one from `tell` and the other from `gp_minimize`."""


def _size_of(dimension: Any) -> float:
    if isinstance(dimension, skopt_space.Categorical):
        return len(dimension.categories)
    is_whole = isinstance(dimension, skopt_space.Integer)
    return float(dimension.high - dimension.low + 1) if is_whole else math.inf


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
        parsed = read_dimensions(dimensions, pairs_are_real)
        self._use(list(map(axis_of, range(len(parsed)), parsed)), parsed, constraint or own)
        for test in self.constraints:
            self._try_out(test)

    def _use(self, axes: list[Axis], dimensions: list[Any], constraint: Any) -> None:
        self.axes = axes
        self.skopt = skopt_space.Space(list(map(within_window, dimensions, axes)), constraint)
        ends = np.cumsum([axis.width for axis in axes])
        self.columns = [slice(end - a.width, end) for a, end in zip(axes, ends, strict=True)]
        self.n_columns = int(ends[-1])
        self.reals = {
            i: a for i, a in enumerate(axes) if isinstance(a, RealAxis) and a.is_continuous
        }

    @cached_property
    def open_axes(self) -> dict[int, OpenAxis]:
        return {i: axis for i, axis in enumerate(self.axes) if isinstance(axis, OpenAxis)}

    @cached_property
    def open_sides(self) -> Mask:
        sides = np.zeros((2, self.n_columns), dtype=bool)
        for i, axis in self.open_axes.items():
            sides[:, self.columns[i].start] = np.isinf(axis.bounds)
        return sides

    @property
    def window(self) -> Window:
        return {i: (axis.low, axis.high) for i, axis in self.open_axes.items()}

    def with_axes(self, changed: dict[int, OpenAxis]) -> Self:
        """Another space, since runs and results that hold this one must not change."""
        space = copy.copy(self)
        for name, member in vars(Space).items():
            if isinstance(member, cached_property):
                vars(space).pop(name, None)
        axes = [changed.get(i, axis) for i, axis in enumerate(self.axes)]
        space._use(axes, self.skopt.dimensions, self.skopt.constraint)
        space.constrain(self.limits)
        return space

    def covering(self, window: Window) -> Self:
        return self.with_axes({i: self.open_axes[i].covering(*ends) for i, ends in window.items()})

    def room_for(self, point: Point, sizes: float, needed: float = 0.0) -> Window:
        """So many sizes around `point`, for each axis whose window has fewer than `needed`."""
        window = {}
        for i, axis in self.open_axes.items():
            low, high = np.clip(axis.reach_of(float(point[i]), needed), *axis.bounds)
            if low < axis.low or high > axis.high:
                window[i] = axis.reach_of(float(point[i]), sizes)
        return window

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
        return math.prod(map(_size_of, self.skopt.dimensions))

    @cached_property
    def n_choices(self) -> float:
        dimensions = enumerate(self.skopt.dimensions)
        return math.prod(_size_of(each) for i, each in dimensions if i not in self.reals)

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
        axes = [a for a in self.reals.values() if type(a) in (RealAxis, OpenAxis)]
        axes = [axis for axis in axes if not axis.logarithmic]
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
        x = self.encode(point)
        x[self.open_sides.any(axis=0)] = 0  # The window may move.
        return x.tobytes() + np.array(reals).tobytes()

    def allows(self, point: Point) -> bool:
        polytope = self.polytope
        return (not polytope or bool(polytope.holds(polytope.numbers(point)))) and self.permits(
            point
        )

    def permits(self, point: Point) -> bool:
        """By `space_constraint` alone."""
        return all(read_verdict(test(list(point)), point) for test in self.constraints)

    def _undo_overshoot(self, point: Point, asked: Sequence[Point] | None) -> None:
        """A bound that was asked for, or a start on one, may come rounded to just beyond it."""
        for i, axis in self.reals.items():
            if i < len(point) and is_number(point[i]):
                low, high = axis.bounds if isinstance(axis, OpenAxis) else (axis.low, axis.high)
                inside, width = min(max(float(point[i]), low), high), axis.high - axis.low
                if not 0 < (gap := abs(float(point[i]) - inside)) < ROUNDING * width:
                    continue
                size = max(abs(inside), min(width, 1.0) * (not axis.logarithmic))
                is_start = asked is None and gap <= _START_ROUNDING * size
                if is_start or any(x[i] == inside for x in asked or ()):
                    point[i] = inside

    def _unlabelled(self, given: Any, name: str) -> Any:
        if labelled.is_labelled(given):
            return labelled.read_points(given, self.names, self.axes, name)
        return given

    def points(
        self,
        given: Any,
        name: str,
        asked: Sequence[Point] | None = None,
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
            array = np.array(as_floats(given), ndmin=order)
        except (TypeError, ValueError):
            raise ValueError(f"`{name}` must give an array of numbers, got {given!r}") from None
        if order == 1 and array.ndim == 2 and 1 in array.shape:
            array = array.ravel()
        if array.shape not in shapes:
            expected = " or ".join(map(str, shapes))
            raise ValueError(f"`{name}` must give shape {expected}, got {array.shape}")
        full, chosen = np.zeros((d,) * order), np.ix_(*[reals] * order)
        full[chosen] = array[chosen] if len(array) == d else array
        return full

    def full_jacobian(self, matrix: Array) -> Array:
        """Likewise, with a row for each output. Its columns are as many as `full_derivative`'s."""
        reals, full = list(self.reals), np.zeros((len(matrix), len(self.axes)))
        full[:, reals] = matrix[:, reals] if matrix.shape == full.shape else matrix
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

    @property
    def n_choices(self) -> float:
        return self.space.n_choices

    @property
    def open_sides(self) -> Mask:
        return self.space.open_sides

    def spacing(self, position: Array) -> Array:
        columns = self.space.columns
        return self.space.by_real(lambda axis, i: axis.spacing(position[columns[i].start]), 0.0)

    def _relative(self, position: Array) -> Array:
        columns = self.space.columns
        return self.space.by_real(lambda axis, i: axis.relative(position[columns[i].start]), 0.0)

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
