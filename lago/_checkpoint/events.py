"""A search's events as entries of the journal."""

import base64
import math
import re
from typing import Any

import numpy as np
from skopt import space as skopt_space

from lago._checkpoint.file import FORMAT, Entry
from lago._core.losses import Loss
from lago._core.records import Array
from lago._orders.ledger import Call, Ledger
from lago._orders.order_book import Order
from lago._orders.outputs import may_be_best
from lago._problem.axes import CategoricalAxis
from lago._problem.constraints import Constraints
from lago._problem.dimensions import read_dimensions
from lago._problem.residuals import read_loss
from lago._problem.space import Point, Space, Window

GAINS = ("global_gain", "local_gain", "radius")
# A fit's arrays of more numbers than this are packed, which halves them.
_READABLE = 200
# So are the Jacobians of more constraints than this, which no release that cannot read them takes.
_MANY_ROWS = 1001


def _plain(value: Any) -> Any:
    """For JSON, which has no NaN, no infinity and no NumPy."""
    if isinstance(value, np.ndarray) and value.dtype == float and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _packed(array: Array | None, space: Space) -> Any:
    if array is None or array.size <= _READABLE or not (space.loss or len(array) > _MANY_ROWS):
        return _plain(array)
    data = base64.b64encode(array.astype("<f8").tobytes()).decode()
    return {"shape": list(array.shape), "base64": data}


def unpacked(stored: Any) -> Array:
    if not isinstance(stored, dict):
        return np.array(stored, dtype=float)
    data = np.frombuffer(base64.b64decode(stored["base64"], validate=True), "<f8")
    return data.astype(float).reshape(stored["shape"])


def _labels(categories: tuple[Any, ...]) -> list[Any]:
    """Categories as JSON: themselves, or their repr without any memory address."""
    labels: list[Any] = []
    for position, category in enumerate(categories):
        label = _plain(category)
        if not isinstance(label, str | int | float) and category is not None:
            label = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(category))
        labels.append(f"{label} #{position}" if label in labels else label)
    return labels


def _describe(dimension: Any) -> Entry:
    if isinstance(dimension, skopt_space.Categorical):
        return {"type": "categorical", "categories": _labels(dimension.categories)}
    kind, cast = ("integer", int) if isinstance(dimension, skopt_space.Integer) else ("real", float)
    low, high = cast(dimension.low), cast(dimension.high)
    return {"type": kind, "low": low, "high": high, "prior": dimension.prior}


def header(space: Space, seed: int) -> Entry:
    dimensions = space.stand_ins
    described, names = [_describe(d) for d in dimensions], [d.name for d in dimensions]
    entry = {"format": FORMAT, "version": 1, "seed": seed, "space": described, "names": names}
    if limits := space.limits:
        linear = {"A": _plain(limits.matrix), "lb": _plain(limits.low), "ub": _plain(limits.high)}
        nonlinear = [{"lb": _plain(low), "ub": _plain(high)} for low, high in limits.nonlinear]
        constraints = {"linear": linear, "nonlinear": nonlinear}
        entry |= {"version": 2, "constraints": constraints, "constraint_tol": _tolerance(limits)}
    if loss := space.loss:
        entry |= {"version": 3, "fit": {"loss": loss.name, "f_scale": loss.f_scale}}
    if isinstance(entry.get("constraint_tol"), dict):
        entry |= {"version": 4}
    for i, axis in space.open_axes.items():
        described[i] |= {"low": _plain(axis.bounds[0]), "high": _plain(axis.bounds[1])}
    if starts := [[i, axis.start] for i, axis in space.open_axes.items()]:
        entry |= {"version": 5, "start": starts, "window": window_event(space.window)["window"]}
    return entry


def _tolerance(limits: Constraints) -> Any:
    """One number or None, if that says it all."""
    if not limits.own_tolerances:
        return limits.tolerance
    distinct = np.unique(np.concatenate(limits.own_tolerances))
    if len(distinct) == 1:
        return _plain(distinct[0])
    linear, *nonlinear = map(_plain, limits.own_tolerances)
    return {"linear": linear, "nonlinear": nonlinear}


def loss_of(entry: Entry) -> Loss | None:
    return read_loss(True, **entry["fit"]) if "fit" in entry else None


def constraints_of(entry: Entry) -> Constraints | None:
    def sides(stored: Entry) -> tuple[Array, Array]:
        low, high = (np.array(stored[side], dtype=float) for side in ("lb", "ub"))
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    if (stored := entry.get("constraints")) is None:
        return None
    matrix = np.array(stored["linear"]["A"], dtype=float).reshape(-1, len(entry["space"]))
    nonlinear = tuple(map(sides, stored["nonlinear"]))
    if not isinstance(tolerance := entry["constraint_tol"], dict):
        return Constraints(matrix, *sides(stored["linear"]), nonlinear, tolerance)
    own = [np.array(part, dtype=float) for part in (tolerance["linear"], *tolerance["nonlinear"])]
    if [part.ndim for part in own] != [1] * (1 + len(nonlinear)) or len(own[0]) != len(matrix):
        raise ValueError("constraint_tol must have an entry for each constraint")
    return Constraints(matrix, *sides(stored["linear"]), nonlinear, None, tuple(own))


def space_of(entry: Entry) -> Space:
    def dimension(stored: Entry, name: str | None) -> Any:
        if stored["type"] == "categorical":
            return skopt_space.Categorical(stored["categories"], name=name)
        if stored["type"] == "integer":
            return skopt_space.Integer(stored["low"], stored["high"], stored["prior"], name=name)
        (real,) = read_dimensions([(stored["low"], stored["high"], stored["prior"])], True)
        real.name = name
        return real

    pairs = zip(entry["space"], entry["names"], strict=True)
    space = Space([dimension(*pair) for pair in pairs], False, None)
    if space.open_axes:
        around = {i: space.open_axes[i].around(float(start)) for i, start in entry["start"]}
        space = space.with_axes(around).covering(window_of(entry, space))
    space.constrain(constraints_of(entry))
    space.loss = loss_of(entry)
    return space


def window_event(window: Window) -> Entry:
    return {"event": "window", "window": [[i, *ends] for i, ends in window.items()]}


def window_of(entry: Entry, space: Space) -> Window:
    window = {i: (float(low), float(high)) for i, low, high in entry["window"]}
    for i, ends in window.items():
        for end in np.clip(ends, *space.open_axes[i].bounds):
            space.open_axes[i].encode(end)
    return window


def _store(space: Space, x: Point) -> list[Any]:
    return [
        _labels(axis.categories)[axis.index(v)] if isinstance(axis, CategoricalAxis) else _plain(v)
        for axis, v in zip(space.axes, x, strict=True)
    ]


def load_point(space: Space, stored: list[Any]) -> Point:
    x = [
        axis.categories[_labels(axis.categories).index(v)]
        if isinstance(axis, CategoricalAxis)
        else v
        for axis, v in zip(space.axes, stored, strict=True)
    ]
    space.encode(x)
    return x


def start_event(ledger: Ledger) -> Entry:
    budget = _plain(ledger.budget)
    entry = {"event": "start", "n_calls": budget, "gradient_cost": ledger.gradient_cost}
    return entry | {"absolute_sigma": True} if ledger.absolute_sigma else entry


def order_event(space: Space, kind: str, order: Order, lie: float | None = None) -> Entry:
    entry = {"event": kind, "x": _store(space, order.x), "wants": order.wants}
    return entry if lie is None else entry | {"lie": lie}


def value_event(space: Space, call: Call, gradient: Array | None, earlier: list[Call]) -> Entry:
    x, value = _store(space, call.x), _plain(call.value)
    entry = {"event": "value", "x": x, "value": value, "kind": call.kind}
    optional = {name: _plain(getattr(call, name)) for name in ("failure", "seconds", *GAINS)}
    optional["gradient"] = _packed(gradient, space)
    optional["constraints"] = _plain(list(call.outputs)) or None
    if call.residuals is call.sketch or may_be_best(call, earlier, space):
        optional["residuals"] = _packed(call.residuals, space)
    else:
        optional["sketch"] = _packed(call.sketch, space)
    return entry | {name: value for name, value in optional.items() if value is not None}


def labels_entry(ledger: Ledger) -> Entry:
    """The order of pandas' rows, which a resumed run must keep."""
    return {"labels": [[i, list(map(str, rows))] for i, rows in (ledger.labels or {}).items()]}


def derivative_event(space: Space, kind: str, x: Point, derivative: Array | None) -> Entry:
    return {"event": kind, "x": _store(space, x), kind: _packed(derivative, space)}
