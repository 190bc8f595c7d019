"""Reads what the user tells: values, failures and derivatives, singly or in batches."""

import math
from contextlib import nullcontext
from itertools import count
from typing import Any

import numpy as np
from attrs import evolve, frozen

from lago._checkpoint.recorder import Recorder
from lago._core.checks import MAX_EVALUATIONS, check_count, check_number, warn
from lago._core.losses import Loss
from lago._core.records import Array, Kind
from lago._orders.gradients import Source
from lago._orders.ledger import Call
from lago._problem.arrays import GAPS, as_floats, named_gaps
from lago._problem.labelled import (
    by_rows,
    check_rows,
    in_order,
    is_labelled,
    labels_of,
    rows,
    unlabelled,
)
from lago._problem.residuals import (
    is_broadcast,
    read_jacobian,
    read_residuals,
    sketch_of,
    slopes_of,
)
from lago._problem.space import Point, Space

OF_RESIDUALS = "the residuals were"
_NO_RESIDUALS = "the residuals or their sum were not finite"
_BROADCAST = (
    "`func` returned residuals of shape {}, as it does when a column is broadcast against a row. "
    "If the data have shape (n, 1), flatten them."
)
# Among the outputs whose labels are kept, before the constraints from 0.
_RESIDUALS = -1
# So many calls that fail in the same entries point to the data, not to the points.
_N_ALIKE = 16
_WHERE = ", where the value was "


def read_call(x: Point, y: Any, kind: Kind, per_second: bool, loss: Loss | None) -> Call:
    """`y` is an exception, a fit's residuals, or a scalar, perhaps with its duration."""
    if isinstance(y, BaseException):
        return Call(x, math.inf, kind, f"{type(y).__name__}: {y}")
    if loss:
        residuals = read_residuals(y)
        with np.errstate(all="ignore"):
            if not math.isfinite(total := loss.total(residuals)):
                gaps = named_gaps(residuals)
                failure = f"{OF_RESIDUALS} {gaps}" if gaps else _NO_RESIDUALS
                return Call(x, math.inf, kind, failure)
        return Call(x, total, kind, residuals=residuals, sketch=sketch_of(residuals, loss))
    y, seconds = unlabelled(y), None
    if per_second and isinstance(y, list | tuple | np.ndarray) and np.shape(y) == (2,):
        y, seconds = y[0], max(check_number("seconds", y[1]), 1e-9)
    try:
        entry = y.item() if hasattr(y, "item") else np.array(y).item()
        if isinstance(entry, str | bytes):
            raise TypeError
        value = math.nan if np.ma.is_masked(y) else float(entry)
    except OverflowError:
        value = math.inf
    except (TypeError, ValueError, RuntimeError):
        name = "`y0` has" if kind == "given" else "its value `y` is"
        raise ValueError(f"`func` should return a scalar, but {name} {y!r}") from None
    if not math.isfinite(value):
        return Call(x, math.inf, kind, f"the value was {value}", seconds)
    if per_second and seconds is None and kind != "given":
        raise TypeError(f"a per-second `acq_func` expects (value, seconds), got {y!r}")
    return Call(x, value, kind, None, seconds)


def read_start(space: Space, x0: Any, y0: Any, per_second: bool) -> tuple[list[Point], list[Call]]:
    """The points of `x0`, and their calls if `y0` gives the values."""
    points = [] if x0 is None else space.points(x0, "x0")[0]
    if len(points) > 1:
        check_rows(x0=x0, y0=y0)
    check_count("len(x0)", len(points), 0, MAX_EVALUATIONS)
    if y0 is None:
        return list(map(space.within_polytope, points)), []
    if space.limits and space.limits.nonlinear:
        raise ValueError("`y0` lacks the constraints' values: `tell` both to an Optimizer instead")
    values = rows(y0, keep_labels=False) if np.iterable(y0) else [y0]
    is_one_fit = space.loss and np.iterable(y0) and np.ndim(values[:1]) == 1
    if len(points) == 1 and (is_one_fit or (per_second and len(values) == 2)):
        values = [values]
    if len(values) != len(points):
        raise ValueError("`x0` and `y0` should have the same length")
    pairs = zip(points, values, strict=True)
    calls = [read_call(x, y, "given", per_second, space.loss) for x, y in pairs]
    shapes = {np.shape(y) for y, call in zip(values, calls, strict=True) if call.sketch is not None}
    if len(shapes) > 1 or () in shapes:
        raise ValueError("`y0` must have an array of residuals for each point, all of one length")
    return points, calls


def hopeless_entries(calls: list[Call], n_old: int) -> str:
    """A complaint, if no call has worked, and enough new ones have failed in the same entries."""
    if len(calls) < n_old + _N_ALIKE or not all(call.failure for call in calls):
        return ""
    reasons = {str(call.failure).partition(_WHERE)[0] for call in calls[-_N_ALIKE:]}
    if len(reasons) > 1 or GAPS not in (reason := reasons.pop()):
        return ""
    return (
        f"In each of {_N_ALIKE} calls {reason}, and no call has worked. If data are missing there, "
        f"leave those entries out. If the model fails in most of the box, give an `x0` that works"
    )


def _as_failure(call: Call, reason: str) -> Call:
    failure = f"{reason}{_WHERE}{call.value!r}"
    return evolve(call, value=math.inf, failure=failure, residuals=None, sketch=None)


def _is_failure(derivative: Any) -> bool:
    is_not_finite = isinstance(derivative, float) and not math.isfinite(derivative)
    return is_not_finite or isinstance(derivative, BaseException)


@frozen
class Intake:
    target: Recorder
    per_second: bool

    def tell(self, points: list[Point], several: bool, **columns: Any) -> None:
        if all(column is None for column in columns.values()):
            is_fit = self.target.search.space.loss
            wanted = "must return the residuals" if is_fit else "should return a scalar"
            raise ValueError(f"`func` {wanted}, but its value `y` is None")
        for name, column in columns.items():
            if column is None or not several:
                columns[name] = [column] * len(points)
                continue
            is_output = name != "y" or self.target.search.space.loss
            if name not in ("grad", "hess") and is_output and getattr(column, "ndim", 0) == 2:
                column = [row for _, row in column.iterrows()] if is_labelled(column) else column
            columns[name] = (
                rows(column, keep_labels=name in ("grad", "hess")) if np.iterable(column) else None
            )
            if columns[name] is None or len(columns[name]) != len(points):
                raise ValueError(
                    f"`{name}` must have an entry for each of the {len(points)} points"
                )
        problems = []
        # More points than were asked for are a table of data, whose grid is not a rounding.
        on_grid = len(points) <= len(self.target.search.book.pending)
        with self.target.batch() if len(points) > 1 else nullcontext():
            for x, *entries in zip(points, *columns.values(), strict=True):
                # One bad entry must not cost the others.
                try:
                    self._tell_one(x, on_grid, *entries)
                except (ValueError, TypeError, OSError, Warning) as problem:
                    problems.append(problem)
        if problems:
            raise problems[0]

    def _tell_one(
        self, x: Point, on_grid: bool, y: Any, grad: Any, hess: Any, outputs: Any, jacobian: Any
    ) -> None:
        search = self.target.search
        known = search.known(x)
        y = self._aligned(y, _RESIDUALS) if search.space.loss else y
        is_first = search.ledger.n_residuals is None
        call = None if y is None else read_call(x, y, "told", self.per_second, search.space.loss)
        if call is None and known is None:
            raise ValueError(f"`y` is needed: {x} has no value yet")
        owes_gradient, owes_hessian = search.find(x, "gradient"), search.find(x, "hessian")
        if call and known and call.value == known.value and (owes_gradient or owes_hessian):
            call = None  # The value was only repeated beside the derivative that was asked for.
        call, problem = self._with_outputs(call, outputs, jacobian)
        if call and search.ledger.value_has_gradient and (grad is None or call.failure):
            grad = math.nan  # Charged all the same.
        gradient = None
        try:
            gradient = self._derivative(grad, 1, call or known)
            gradient = self._with_jacobian(gradient, jacobian, call or known)
        finally:
            if call is not None:
                self._add_value(call, None if owes_gradient else gradient, on_grid)
        if problem:
            raise ValueError(problem)
        if call and call.residuals is not None and np.ndim(y) == 0 and len(x) > 1:
            warn("`func` returned one number, which is squared. A fit takes the residuals.")
        if call and call.residuals is not None and is_first and is_broadcast(y):
            warn(_BROADCAST.format(y.shape))
        if owes_gradient or (call is None and gradient is not None):
            self.target.add_gradient(x, gradient)
        if (hessian := self._derivative(hess, 2, None)) is not None:
            self.target.add_hessian(x, hessian)
        elif owes_hessian:
            raise ValueError(f"`hess` is needed at {x}")

    def _aligned(self, given: Any, output: int, is_jacobian: bool = False) -> Any:
        """With pandas' rows in the order of the output's limits, or else of its first values."""
        search = self.target.search
        limits, labels = search.space.limits, search.ledger.labels or {}
        stated = limits.labels[output] if limits and limits.labels and output >= 0 else None
        if not is_jacobian and output not in labels and (first := stated or labels_of(given)):
            search.ledger.labels = labels = labels | {output: first}
        return by_rows(given, labels.get(output))

    def _with_outputs(
        self, call: Call | None, outputs: Any, jacobian: Any
    ) -> tuple[Call | None, str]:
        """The call with its constraints' values, and any problem. Without them it has failed."""
        search = self.target.search
        if call and call.residuals is not None:
            size, expected = len(call.residuals), search.ledger.n_residuals
            if expected not in (None, size):
                problem = f"`func` must return {expected} residuals, as before, but gave {size}"
                return _as_failure(call, problem), problem
        if not ((limits := search.space.limits) and limits.nonlinear):
            is_told = outputs is not None or jacobian is not None
            return call, "`constraints` has no use: the Optimizer has no nonlinear one" * is_told
        if call is None or call.failure:
            return call, ""
        if outputs is None:
            raise ValueError(f"`constraints` is needed: the nonlinear ones' values at {call.x}")
        try:
            each = limits.each(outputs, "constraints")
            parts = limits.read_outputs(
                list(map(self._aligned, each, count())), search.ledger.sizes
            )
            if all(np.isfinite(part).all() for part in parts):
                limits.check_tolerances(list(map(len, parts)))
                return evolve(call, outputs=parts), ""
        except ValueError as error:
            return _as_failure(call, str(error)), str(error)
        gaps = [
            f"{limits.name(i)} was {g}" for i, part in enumerate(parts) if (g := named_gaps(part))
        ]
        return _as_failure(call, "; ".join(gaps) or "a constraint was not finite"), ""

    def _with_jacobian(self, gradient: Array | None, given: Any, call: Call | None) -> Array | None:
        space = self.target.search.space
        # The residuals' rows come after the constraints', known or not.
        needs_rows = given is not None or (gradient is not None and gradient.ndim == 2)
        if not (needs_rows and space.limits and call and call.outputs):
            return gradient
        if gradient is None:
            raise ValueError("`constraint_jac` goes with `grad`")
        n = len(call.outputs)
        each = [None] * n if given is None else space.limits.each(given, "constraint_jac")
        blocks = map(self._jacobian_of, range(n), each, map(len, call.outputs))
        return np.vstack([np.atleast_2d(gradient)[:1], *blocks, np.atleast_2d(gradient)[1:]])

    def _jacobian_of(self, output: int, given: Any, size: int) -> Array:
        """A row for each of a nonlinear constraint's values, of NaN if it has no Jacobian."""
        space = self.target.search.space
        assert space.limits is not None
        d, reals, name = len(space.axes), list(space.reals), space.limits.name(output)
        if given is None or size == 0:
            return np.full((size, d), np.nan)
        given = in_order(self._aligned(given, output, True), space.names, reals, name, size == 1)
        try:
            matrix = as_floats(given)
        except (TypeError, ValueError):
            raise ValueError(
                f"the Jacobian of {name} must be numbers, got {given!r:.300}"
            ) from None
        has_rows = size == 1 or matrix.shape[:1] == (size,)
        if not has_rows or matrix.size not in (size * d, size * len(reals)):
            raise ValueError(
                f"the Jacobian of {name} must have shape {size, d}, got {matrix.shape}"
            )
        return space.full_jacobian(matrix.reshape(size, -1))

    def _derivative(self, given: Any, order: int, call: Call | None) -> Array | None:
        search = self.target.search
        if given is None:
            return None
        if order == 2 and not search.composer.local_proposer.needs_hessian:
            raise ValueError("`hess` has no use unless the Optimizer is made with hess=True")
        has_no_reals = search.space.n_columns and not search.space.reals
        if order == 1 and (search.gradients.source is Source.NONE or has_no_reals):
            raise ValueError(
                "`grad` has no use with jac=False or without a Real dimension. A pair of integers "
                "is an Integer dimension, unless `jac` is given"
            )
        names, reals, loss = search.space.names, list(search.space.reals), search.space.loss
        if _is_failure(given) or (loss and call and call.failure):
            return np.full((len(names),) * order, np.nan)
        if loss and call and call.sketch is not None:
            size = search.ledger.n_residuals or np.asarray(call.residuals).size
            given = in_order(self._aligned(given, _RESIDUALS, True), names, reals, "jac", size == 1)
            jacobian = read_jacobian(given, size, len(names), reals)
            with np.errstate(all="ignore"):
                return slopes_of(jacobian, call.residuals, call.sketch, loss)
        given = in_order(given, names, reals, "grad" if order == 1 else "hess")
        return search.space.full_derivative(given, order, "jac" if order == 1 else "hess")

    def _add_value(self, call: Call, gradient: Array | None, on_grid: bool) -> None:
        if order := self.target.search.find(call.x, "value", on_grid):
            step = order.step
            call.kind, call.radius = step.purpose, step.radius
            call.global_gain, call.local_gain = step.global_gain, step.local_gain
        self.target.add_value(call, gradient)
