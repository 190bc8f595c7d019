"""What the journal's entries mean: writing a search's events, and playing them back."""

import json
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from skopt import space as skopt_space

from lago._axes import CategoricalAxis
from lago._checks import LagoWarning
from lago._composer import Halt
from lago._journal import FORMAT, VERSION, Entry, JournalError
from lago._ledger import Call
from lago._records import Array
from lago._search import Order, Search
from lago._space import Point, Space

_GAINS = ("global_gain", "local_gain", "radius")


def _plain(value: Any) -> Any:
    """For JSON, which has no NaN, no infinity and no NumPy."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
    return {
        "type": kind,
        "low": cast(dimension.low),
        "high": cast(dimension.high),
        "prior": dimension.prior,
    }


def header(space: Space, seed: int) -> Entry:
    dimensions = space.skopt.dimensions
    described, names = [_describe(d) for d in dimensions], [d.name for d in dimensions]
    return {"format": FORMAT, "version": VERSION, "seed": seed, "space": described, "names": names}


def dimensions_of(entry: Entry) -> list[Any]:
    kinds = {"real": skopt_space.Real, "integer": skopt_space.Integer}
    return [
        skopt_space.Categorical(d["categories"], name=name)
        if d["type"] == "categorical"
        else kinds[d["type"]](d["low"], d["high"], d["prior"], name=name)
        for d, name in zip(entry["space"], entry["names"], strict=True)
    ]


def _store(space: Space, x: Point) -> list[Any]:
    return [
        _labels(axis.categories)[axis.index(v)] if isinstance(axis, CategoricalAxis) else _plain(v)
        for axis, v in zip(space.axes, x, strict=True)
    ]


def _load(space: Space, stored: list[Any]) -> Point:
    x = [
        axis.categories[_labels(axis.categories).index(v)]
        if isinstance(axis, CategoricalAxis)
        else v
        for axis, v in zip(space.axes, stored, strict=True)
    ]
    space.encode(x)
    return x


def start_event(search: Search) -> Entry:
    settings = {"n_calls": _plain(search.budget), "gradient_cost": search.ledger.gradient_cost}
    return {"event": "start", **settings}


def ask_event(space: Space, order: Order, lie: float | None) -> Entry:
    entry = {"event": "ask", "x": _store(space, order.x), "wants": order.wants}
    return entry if lie is None else entry | {"lie": lie}


def withdraw_event(space: Space, order: Order) -> Entry:
    return ask_event(space, order, None) | {"event": "withdraw"}


def value_event(space: Space, call: Call, gradient: Array | None) -> Entry:
    entry = {
        "event": "value",
        "x": _store(space, call.x),
        "value": _plain(call.value),
        "kind": call.kind,
    }
    optional = {name: _plain(getattr(call, name)) for name in ("failure", "seconds", *_GAINS)}
    optional["gradient"] = _plain(gradient)
    return entry | {name: value for name, value in optional.items() if value is not None}


def derivative_event(space: Space, kind: str, x: Point, derivative: Array | None) -> Entry:
    return {"event": kind, "x": _store(space, x), kind: _plain(derivative)}


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a number")
    return float(value)


@contextmanager
def _at_line(path: Path, number: int) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise JournalError(f"checkpoint {path} is damaged at line {number}: {error!r}") from None


class Recording:
    """A journal's entries, all checked before any is used."""

    def __init__(self, entries: list[tuple[int, Entry]], path: Path, space: Space | None) -> None:
        number, first = entries[0]
        with _at_line(path, number):
            self.space = space or Space(dimensions_of(first), False, None)
            self.seed, stored = abs(int(first["seed"])), first["space"]
        if stored != (ours := header(self.space, 0)["space"]):
            raise JournalError(
                f"checkpoint {path} belongs to a different space: {json.dumps(stored)}, "
                f"but `dimensions` is {json.dumps(ours)}"
            )
        self.events: list[Entry] = []
        evaluated: set[str] = set()
        for number, entry in entries[1:]:
            with _at_line(path, number):
                self.events.append(self._read(entry, evaluated))

    def _read(self, entry: Entry, evaluated: set[str]) -> Entry:
        kind = entry["event"]
        if kind == "start":
            budget = math.inf if entry["n_calls"] is None else _number(entry["n_calls"])
            return entry | {"n_calls": budget, "gradient_cost": _number(entry["gradient_cost"])}
        event = entry | {"x": _load(self.space, entry["x"])}
        place = repr(self.space.encode(event["x"]).tolist())
        for name, order in (("gradient", 1), ("hessian", 2)):
            if entry.get(name) is not None:
                event[name] = self.space.full_derivative(entry[name], order, name)
        if kind == "value":
            evaluated.add(place)
            failed = entry["value"] is None
            numbers: dict[str, Any] = {
                n: _number(entry[n]) for n in ("seconds", *_GAINS) if n in entry
            }
            value = math.inf if failed else _number(entry["value"])
            failure = str(entry["failure"]) if failed else None
            event["call"] = Call(event["x"], value, str(entry["kind"]), failure, **numbers)
        elif kind in ("ask", "withdraw"):
            event["wants"] = str(entry["wants"])
        elif kind not in ("gradient", "hessian") or kind not in entry or place not in evaluated:
            raise ValueError(f"unexpected {kind!r} event")
        return event

    def settings(self, name: str) -> list[float]:
        return [event[name] for event in self.events if event["event"] == "start"]

    def play(self, search: Search, in_step: bool) -> None:
        """Feed `search` every result.

        With `in_step` it is also asked again wherever it was asked before, which rebuilds its
        state exactly. Once it answers differently, the rest of that sitting is plain data.
        """
        with warnings.catch_warnings():
            # They were given when the events were new.
            warnings.simplefilter("ignore", LagoWarning)
            self._play(search, in_step)

    def _play(self, search: Search, in_step: bool) -> None:
        following = False
        for event in self.events:
            kind = event["event"]
            if kind == "start":
                search.begin_sitting(event["n_calls"])
                following = in_step
            elif kind == "ask" and following:
                following = _asks_the_same(search, event)
            elif kind == "withdraw":
                if (order := search.find(event["x"], event["wants"])) and order in search.pending:
                    search.withdraw(order)
            elif kind == "value":
                search.add_value(event["call"], event.get("gradient"))
            elif kind == "gradient" and (event[kind] is not None or search.find(event["x"], kind)):
                search.add_gradient(event["x"], event[kind])
            elif kind == "hessian" and event[kind] is not None:
                search.add_hessian(event["x"], event[kind])


def _asks_the_same(search: Search, event: Entry) -> bool:
    order = search.next_order(may_stop=False, lie=event.get("lie"))
    if isinstance(order, Halt):
        return False
    if order.key == search.key(event["x"]) and order.wants == event["wants"]:
        return True
    search.withdraw(order)
    return False
