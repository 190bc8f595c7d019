"""Reads SciPy's constraints: the linear ones as a matrix, the others as functions with limits."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from attrs import frozen
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lago._core.checks import check_number, takes, warn_unused
from lago._core.records import Array
from lago._problem.arrays import as_floats
from lago._problem.labelled import by_rows, labels_of
from lago._problem.tolerances import check_size, is_sequence, read_tolerances

MAX_CONSTRAINTS = 20_000
Outputs = tuple[Array, ...]  # The values of each nonlinear constraint
ConstraintTol = float | Sequence[float | Sequence[float | None] | Array | None] | Array | None


@frozen
class Function:
    """What computes a nonlinear constraint."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...] = ()


@frozen(eq=False)
class Constraints:
    """`low <= matrix @ x <= high`, and the (low, high) of each nonlinear constraint.

    Attributes:
        tolerance: `constraint_tol`, if that is one number.
        own_tolerances: If it is a sequence: an array for the rows of `matrix`, then one for each
            nonlinear constraint, with one number or one for each value. NaN is the default.
        positions: Of the nonlinear constraints in the user's list. A journal does not keep them.
        labels: For each of those, the order of its values, if its limits are a pandas Series.
        layout: For each entry of that list, its number of linear rows, or None.
    """

    matrix: Array
    low: Array
    high: Array
    nonlinear: tuple[tuple[Array, Array], ...]
    tolerance: float | None
    own_tolerances: tuple[Array, ...] = ()
    positions: tuple[int, ...] = ()
    labels: tuple[list[Any] | None, ...] = ()
    layout: tuple[int | None, ...] = ()

    def by_entry(self, numbers: Any, sizes: list[int]) -> list[Any]:
        """One for each output, as an array for each constraint. A journal has the linear first."""
        layout = self.layout or (len(self.low),) * bool(len(self.low)) + (None,) * len(sizes)
        rows = [n for n in layout if n is not None]
        parts = np.split(numbers, np.cumsum([*rows, *sizes])[:-1])
        linear, nonlinear = iter(parts), iter(parts[len(rows) :])
        return [next(nonlinear if n is None else linear) for n in layout]

    def read_outputs(self, given: Any, sizes: list[int] | None) -> Outputs:
        """What was told for one point. `sizes` are those of the points before."""
        parts = tuple(_dense(part, "values").ravel() for part in self.each(given, "constraints"))
        for i, (part, (low, _)) in enumerate(zip(parts, self.nonlinear, strict=True)):
            expected = sizes[i] if sizes else len(part) if len(low) == 1 else len(low)
            # A bare NaN is a fair way to fail.
            if len(part) != expected and (np.isfinite(part).all() or len(part) > 1):
                raise ValueError(
                    f"`constraints`: nonlinear constraint {i} must give {expected} values, "
                    f"got {len(part)}"
                )
        if sum(map(len, parts)) + len(self.low) > MAX_CONSTRAINTS:
            raise ValueError(f"`constraints` may have {MAX_CONSTRAINTS} values in all")
        return parts

    def each(self, given: Any, name: str) -> Sequence[Any]:
        """With one constraint, its entry may come bare."""
        n = len(self.nonlinear)
        is_each = isinstance(given, list | tuple | np.ndarray) and np.iterable(given)
        if is_each and len(given) == n:
            return list(given)
        if n > 1:
            raise ValueError(
                f"`{name}` must have an entry for each of the {n} nonlinear constraints"
            )
        return [given]

    def sides(self, sizes: list[int]) -> tuple[Array, Array]:
        """The lower and upper limits of all outputs, the linear ones first."""
        low, high = (
            np.concatenate([linear, *map(np.broadcast_to, [b[k] for b in self.nonlinear], sizes)])
            for k, linear in enumerate((self.low, self.high))
        )
        return low, high

    def tolerances(self, sizes: list[int]) -> Array:
        """One for each output, in the order of `sides`, and NaN where the default applies."""
        counts = [len(self.low), *sizes]
        if not self.own_tolerances:
            return np.full(sum(counts), np.nan if self.tolerance is None else self.tolerance)
        return np.concatenate([*map(np.broadcast_to, self.own_tolerances, counts)])

    def check_tolerances(self, sizes: list[int]) -> None:
        """Where the limits are single numbers, only an evaluation shows how many are needed."""
        for i, tolerances in enumerate(self.own_tolerances[1:]):
            check_size(tolerances, sizes[i], self.name(i))

    def label(self, row: int, sizes: list[int]) -> str:
        """The user's name for a nonlinear output. `row` counts those alone, from 0."""
        i = owner_of(row, sizes)
        name = self.name(i)
        return name if sizes[i] == 1 else f"value {row - sum(sizes[:i])} of {name}"

    def name(self, i: int) -> str:
        if self.positions:
            return f"`constraints[{self.positions[i]}]`"
        return f"nonlinear constraint {i}" if len(self.low) else f"`constraints[{i}]`"


def _dense(given: Any, what: str) -> Array:
    try:
        return as_floats(given)
    except (TypeError, ValueError):
        raise ValueError(f"`constraints`: expected numbers as {what}, got {given!r:.300}") from None


def owner_of(row: int, sizes: list[int]) -> int:
    """The nonlinear constraint that has this output. Both count those alone, from 0."""
    return int(np.searchsorted(np.cumsum(sizes), row, side="right"))


def listed(given: Any) -> list[Any]:
    """One constraint, or any collection of them, as a list."""
    is_several = isinstance(given, Iterable) and not isinstance(given, dict | str)
    return [] if given is None else list(given) if is_several else [given]


def read_constraints(given: Any, tolerance: ConstraintTol, n_dims: int) -> Constraints | None:
    linear, nonlinear = [(np.zeros((0, n_dims)), np.zeros(0), np.zeros(0))], []
    positions: list[int] = []
    sizes: list[int | None] = []
    labels = []
    for i, entry in enumerate(listed(given)):
        try:
            if isinstance(entry, LinearConstraint):
                matrix = np.atleast_2d(_dense(entry.A, "A"))
                if matrix.shape[1] != n_dims or not np.isfinite(matrix).all():
                    raise ValueError(f"A must be finite, with {n_dims} columns; got {matrix.shape}")
                sides = (np.broadcast_to(side, len(matrix)) for side in _sides(entry.lb, entry.ub))
                linear.append((matrix, next(sides), next(sides)))
                sizes.append(len(matrix))
            else:
                nonlinear.append(limits := _limits_of(entry))
                positions.append(i)
                labels.append(_labels_of_limits(entry))
                sizes.append(None if len(limits[0]) == 1 else len(limits[0]))
        except (ValueError, TypeError) as error:
            raise type(error)(f"`constraints[{i}]`: {error}") from None
    matrix, low, high = map(np.concatenate, zip(*linear, strict=True))
    if len(low) + sum(len(sides[0]) for sides in nonlinear) > MAX_CONSTRAINTS:
        raise ValueError(f"`constraints` may have {MAX_CONSTRAINTS} values in all")
    if len(low) or nonlinear:
        common, own = _read_tolerance(tolerance, sizes, positions)
        layout = tuple(None if i in positions else n for i, n in enumerate(sizes))
        further = common, own, tuple(positions), tuple(labels), layout
        return Constraints(matrix, low, high, tuple(nonlinear), *further)
    if tolerance is not None and not (isinstance(tolerance, list | tuple) and not tolerance):
        raise ValueError("`constraint_tol` has no use without `constraints`")
    return None


def _read_tolerance(
    given: Any, sizes: list[int | None], positions: list[int]
) -> tuple[float | None, tuple[Array, ...]]:
    """As `Constraints.tolerance` and `Constraints.own_tolerances`."""
    if not is_sequence(given):
        return None if given is None else check_number("constraint_tol", given), ()
    each = read_tolerances(given, sizes)
    rows = [np.broadcast_to(each[i], n or 0) for i, n in enumerate(sizes) if i not in positions]
    return None, (np.concatenate([np.zeros(0), *rows]), *(each[i] for i in positions))


def _labels_of_limits(entry: Any) -> list[Any] | None:
    return labels_of(getattr(entry, "lb", None)) or labels_of(getattr(entry, "ub", None))


def _limits_of(entry: Any) -> tuple[Array, Array]:
    if isinstance(entry, NonlinearConstraint):
        if np.any(entry.keep_feasible):
            raise ValueError("keep_feasible is not supported for a nonlinear constraint")
        if callable(entry.hess):
            warn_unused("The `hess` of a constraint has no effect: LAGO makes its own updates.")
        return _sides(entry.lb, by_rows(entry.ub, _labels_of_limits(entry)))
    if not isinstance(entry, dict):
        raise TypeError(
            f"expected a LinearConstraint, a NonlinearConstraint or a dict, got {entry!r}"
        )
    if unknown := set(entry) - {"type", "fun", "jac", "args"}:
        raise ValueError(f"unknown keys {sorted(unknown)}")
    if (kind := str(entry.get("type")).lower()) not in ("eq", "ineq"):
        raise ValueError(f"its type must be 'eq' or 'ineq', got {entry.get('type')!r}")
    return _sides(0, 0 if kind == "eq" else np.inf)


def _sides(lb: Any, ub: Any) -> tuple[Array, Array]:
    low, high = np.array(
        np.broadcast_arrays(*(_dense(side, "limits").ravel() for side in (lb, ub)))
    )
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"no value lies between lb={lb} and ub={ub}")
    return low, high


def read_functions(given: Any) -> tuple[Function, ...]:
    """Of the nonlinear constraints. A Jacobian by name, SciPy's default, counts as none."""
    functions = []
    for i, entry in enumerate(listed(given)):
        if isinstance(entry, NonlinearConstraint | dict):
            parts = entry if isinstance(entry, dict) else {"fun": entry.fun, "jac": entry.jac}
            fun, jac, args = parts.get("fun"), parts.get("jac"), parts.get("args", ())
            if not callable(fun) or not (callable(jac) or jac is None or isinstance(jac, str)):
                raise TypeError(f"`constraints[{i}]` needs a callable as fun, and as any jac")
            # SciPy unpacks an array too. A function that takes it whole gets it whole.
            is_unpacked = isinstance(args, np.ndarray) and args.ndim > 0 and not takes(fun, 2)
            args = tuple(args) if isinstance(args, list | tuple) or is_unpacked else (args,)
            functions.append(Function(fun, jac if callable(jac) else None, args))
    return tuple(functions)
