"""The points that keep the linear constraints, which are linear in the user's units."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog

from lago._core.planes import Planes
from lago._core.records import EPSILON, Array, Mask
from lago._problem.axes import Axis, CategoricalAxis, IntegerAxis, OpenAxis, RealAxis
from lago._problem.constraints import Constraints
from lago._problem.lattice import Lattice

# A constraint holds if it is off by no more than this share of its terms.
_ROUNDING = 1e-13
# In shares of the box: a set that is thinner than this is taken for a surface.
_THINNEST = 1e-9
# Mending one constraint may break another, or meet a bound.
_N_MENDS = 8
# If fewer than this share of so many random points can be moved inside, integer programs help.
_RARE, _N_DRAWS = 0.05, 200
NO_POINT = "`constraints`: no point within the bounds keeps the linear ones"


def range_of(axis: Axis, position: int) -> tuple[float, float]:
    """Of a dimension that a linear constraint involves."""
    if isinstance(axis, CategoricalAxis) and all(isinstance(c, Real) for c in axis.categories):
        return min(axis.categories), max(axis.categories)
    is_plain = isinstance(axis, RealAxis) and type(axis) in (RealAxis, OpenAxis)
    if not isinstance(axis, RealAxis) or (
        axis.is_continuous and not (is_plain and axis.dtype == float)
    ):
        raise ValueError(
            f"`constraints`: a linear one cannot involve `dimensions[{position}]`, whose values "
            f"are not plain numbers in double precision"
        )
    return min(axis.low, axis.high), max(axis.low, axis.high)


def numbers_of(point: Sequence[Any], involved: Sequence[bool]) -> Array:
    return np.array([v if used else 0 for v, used in zip(point, involved, strict=True)], float)


class Polytope:
    """`values` are the user's numbers, (n, dimensions), and 0 for a category that has no part."""

    lattice: Lattice | None = None

    def __init__(
        self, constraints: Constraints, axes: Sequence[Axis], columns: list[slice]
    ) -> None:
        self.matrix, self.low, self.high = constraints.matrix, constraints.low, constraints.high
        self.axes, self.columns = axes, columns
        self.involved: list[bool] = [bool(column.any()) for column in self.matrix.T]
        self.reals = [
            i
            for i, axis in enumerate(axes)
            if isinstance(axis, RealAxis) and axis.is_continuous and self.involved[i]
        ]
        self.bottom, self.top = np.array(
            [range_of(a, i) if self.involved[i] else (0, 0) for i, a in enumerate(axes)], float
        ).T
        self.width = self.top - self.bottom
        self.is_logarithmic = np.array([getattr(axis, "logarithmic", False) for axis in axes])
        self._find_interior()
        self.lattice = self._find_lattice()

    @property
    def is_continuous(self) -> bool:
        return len(self.reals) == sum(self.involved)

    def _find_lattice(self) -> Lattice | None:
        is_whole = np.array([type(axis) is IntegerAxis for axis in self.axes]) & self.involved
        choices: dict[int, Sequence[float]] = {
            i: axis.categories
            for i, axis in enumerate(self.axes)
            if self.involved[i] and isinstance(axis, CategoricalAxis)
        }
        # The values of a subclass with steps of its own are not known.
        if self.is_continuous or is_whole.sum() + len(choices) + len(self.reals) < sum(
            self.involved
        ):
            return None
        fractions = np.random.default_rng(0).random((len(self.axes), _N_DRAWS))
        points = np.hstack([axis.quantile(f) for axis, f in zip(self.axes, fractions, strict=True)])
        if self.holds(self.values(self.confined(points))).mean() >= _RARE:
            return None
        limits = LinearConstraint(self.matrix, self.low, self.high)
        lattice = Lattice(limits, Bounds(self.bottom, self.top), is_whole, choices)
        if lattice.is_empty and not len(lattice.anchors):
            raise ValueError(f"{NO_POINT}, with the values that the discrete dimensions have")
        return lattice if len(lattice.anchors) else None

    def _find_interior(self) -> None:
        """The centre of the largest ball inside, with the rows `g·u <= h` and `e·u = f`.

        u are shares of the box, and discrete dimensions count as continuous.
        """
        d, scaled, start = len(self.axes), self.matrix * self.width, self.matrix @ self.bottom
        g = np.vstack([scaled, -scaled, np.eye(d), -np.eye(d)])
        h = np.concatenate([self.high - start, start - self.low, np.ones(d), np.zeros(d)])
        norms = np.linalg.norm(g, axis=1)
        is_equality = np.concatenate([self.low == self.high] * 2 + [np.zeros(2 * d, bool)])
        used, is_empty = (
            (norms > 0) & np.isfinite(h),
            (h[norms == 0] < -_ROUNDING * np.abs(start).max()).any(),
        )
        g, h, is_equality = g[used] / norms[used, None], h[used] / norms[used], is_equality[used]
        while not is_empty:
            rows = np.column_stack([g, ~is_equality])
            found = linprog(-np.eye(d + 1)[d], rows, h, bounds=[(None, None)] * d + [(0, 1)])
            if is_empty := not found.success:
                break
            # Inequalities that leave no room between them are equalities in effect.
            pinched = (found.ineqlin.marginals < -_THINNEST) & ~is_equality
            if found.x[d] > _THINNEST or not pinched.any():
                break
            is_equality |= pinched
        if is_empty:
            raise ValueError(NO_POINT)
        self.centre, self.g, self.h = found.x[:d], g[~is_equality], h[~is_equality]
        self.e, self.f = g[is_equality], h[is_equality]
        self.onto_equalities = np.linalg.pinv(self.e[:, self.reals], 1e-12)

    def numbers(self, point: Sequence[Any]) -> Array:
        return numbers_of(point, self.involved)

    def values(self, points: Array) -> Array:
        values = np.zeros((len(points), len(self.axes)))
        for i in np.flatnonzero(self.involved).tolist():
            axis, columns = self.axes[i], points[:, self.columns[i]]
            if isinstance(axis, RealAxis):
                values[:, i] = axis.values(columns[:, 0])
            else:
                assert isinstance(axis, CategoricalAxis)
                values[:, i] = np.array(axis.categories, dtype=float)[axis.indices(columns)]
        return values

    def outputs(self, values: Array) -> Array:
        """The constraints' values, taken to be on a limit that they pass by rounding alone."""
        outputs = values @ self.matrix.T
        within = np.clip(outputs, self.low, self.high)
        rounding = _ROUNDING * np.abs(values) @ np.abs(self.matrix).T
        return np.where(np.abs(outputs - within) <= rounding, within, outputs)

    def holds(self, values: Array) -> Mask:
        """As far as a point of the cube can, whose numbers are coarser than the user's."""
        outputs = values @ self.matrix.T
        sizes = _ROUNDING * np.abs(values) + 4 * EPSILON * self.width * ~self.is_logarithmic
        excess = np.maximum(self.low - outputs, outputs - self.high)
        return np.asarray((excess <= sizes @ np.abs(self.matrix).T).all(axis=-1))

    def mended(self, point: list[Any]) -> list[Any]:
        """A point that `holds`, without what the cube's rounding has left of a violation."""
        values, held = self.numbers(point), self.low == self.high
        weights = np.where(self.is_logarithmic, values, self.width)[self.reals]
        bottom, top = self.bottom[self.reals], self.top[self.reals]
        for turn in range(_N_MENDS):
            outputs = self.outputs(values)
            errors = outputs - np.clip(outputs, self.low, self.high)
            if not (errors.any() and self.reals and (turn or self.holds(values))):
                break
            held = held | (errors != 0)
            moves = np.linalg.lstsq(self.matrix[held][:, self.reals] * weights, errors[held], None)[
                0
            ]
            moved = values[self.reals] - weights * moves
            values[self.reals] = np.clip(moved, bottom, top)
            weights = weights * (values[self.reals] == moved)
        return (
            [float(values[i]) if i in self.reals else v for i, v in enumerate(point)]
            if turn
            else point
        )

    def confined(self, points: Array, depths: Array | float = 1.0) -> Array:
        """Points of the cube, with those outside moved in if that can be."""
        points = self._moved_in(points, depths)
        if self.lattice and (outside := ~self.holds(values := self.values(points))).any():
            return self._moved_in(
                self._at(points, outside, self.lattice.near(values[outside])), 1.0
            )
        return points

    def _at(self, points: Array, chosen: Mask, values: Array) -> Array:
        points = points.copy()
        for i in np.flatnonzero(self.involved).tolist():
            axis, columns = self.axes[i], self.columns[i]
            if isinstance(axis, CategoricalAxis):
                nearest = np.abs(values[:, [i]] - np.array(axis.categories)).argmin(axis=1)
                points[chosen, columns] = axis.codes[nearest]
            elif isinstance(axis, RealAxis):
                points[chosen, columns.start] = axis.units(values[:, i])
        return points

    def _moved_in(self, points: Array, depths: Array | float) -> Array:
        """By their Real dimensions: onto the equalities, then in to `depths` of the way out."""
        values = self.values(points)
        outside = ~self.holds(values)
        if not (outside.any() and self.reals):
            return points
        shares = self._shares(values[outside])
        centres = shares.copy()
        centres[:, self.reals] = self.centre[self.reals]
        for u in (shares, centres):
            u[:, self.reals] -= (u @ self.e.T - self.f) @ self.onto_equalities.T
        rates, room = (shares - centres) @ self.g.T, self.h - centres @ self.g.T
        reach = np.divide(room, rates, out=np.ones_like(room), where=rates > np.maximum(room, 0))
        reach = reach.min(axis=1, initial=1)
        reach = np.maximum(reach, 0) * np.where(
            reach < 1, (depths + np.zeros(len(points)))[outside], 1
        )
        return self._placed(points, outside, centres + reach[:, None] * (shares - centres))

    def nearest(self, x: Array) -> Array:
        """The point inside that is nearest to `x`, in shares of the box."""
        if self.lattice and (found := self.lattice.nearest(self.values(x[None])[0])) is not None:
            x = self._at(x[None], np.array([True]), found[None])[0]
        shares = self._shares(self.values(x[None]))
        start, others = shares[0, self.reals], shares[0].copy()
        others[self.reals] = 0
        if self.reals:
            # The solver fails on dependent equalities, so it only sees the steps that keep them.
            shift = (self.e @ shares[0] - self.f) @ self.onto_equalities.T
            keep = np.eye(len(start)) - self.onto_equalities @ self.e[:, self.reals]
            room = self.h - self.g @ others - self.g[:, self.reals] @ (start - shift)
            inside = Planes.of(self.g[:, self.reals] @ keep, room - np.inf, room)
            step = inside.nearest(0 * start)
            shares[0, self.reals] = start - shift + (0 if step is None else keep @ step)
        return np.asarray(self.confined(self._placed(x[None], np.array([True]), shares))[0])

    def _shares(self, values: Array) -> Array:
        return np.asarray((values - self.bottom) / np.where(self.width > 0, self.width, 1))

    def _placed(self, points: Array, chosen: Mask, shares: Array) -> Array:
        points, values = points.copy(), self.bottom + np.clip(shares, 0, 1) * self.width
        for i in self.reals:
            axis = self.axes[i]
            assert isinstance(axis, RealAxis)
            points[chosen, self.columns[i].start] = axis.units(values[:, i])
        return points

    def linear(self, x: Array, position: Array, step: Array | None) -> tuple[Array, Array]:
        """As `Task.linear`, where `x` is the point of the cube at `position`."""
        values, slopes = np.zeros(len(self.axes)), np.zeros((len(self.axes), len(x)))
        if step is None:
            values = self.values(x[None])[0]
        for i in self.reals:
            axis, column = self.axes[i], self.columns[i].start
            assert isinstance(axis, RealAxis)
            along = 0.0 if step is None else step[column] * axis.span
            if axis.logarithmic:
                here = axis.low * np.exp(position[column] * axis.span)
                change, slopes[i, column] = here * np.expm1(along), here * np.exp(along) * axis.span
            else:
                here = axis.anchor + position[column] * axis.span
                change, slopes[i, column] = along, axis.span
            values[i] = here if step is None else change
        return self.matrix @ values, self.matrix @ slopes
