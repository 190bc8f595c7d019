"""Reads a journal's entries, and plays them back into a search."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np

from lago._algorithm.algorithm import Halt
from lago._checkpoint.events import GAINS, header, load_point, space_of, unpacked, window_of
from lago._checkpoint.file import Entry, JournalError
from lago._core.checks import LagoWarning
from lago._core.records import SKETCH_SIZE, Array, Kind
from lago._orders.ledger import Call
from lago._orders.search import Search
from lago._problem.constraints import Outputs
from lago._problem.residuals import sketch_of
from lago._problem.space import Space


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


def _check_order(stored: list[str | None], ours: list[str | None], path: Path) -> None:
    """A dimension may be renamed, but one that moved would get another's values."""
    for was, name in zip(stored, ours, strict=False):
        if name is not None and name != was and name in stored:
            raise JournalError(
                f"checkpoint {path} has its dimensions in the order {stored}, "
                f"but `dimensions` has {ours}"
            )


class Recording:
    """A journal's entries, all checked before any is used."""

    def __init__(self, entries: list[tuple[int, Entry]], path: Path, space: Space | None) -> None:
        number, first = entries[0]
        with _at_line(path, number):
            self.space = space or space_of(first)
            self.seed, stored = abs(int(first["seed"])), first["space"]
            names = list(first.get("names") or [])
        expected = header(self.space, 0)
        if stored != (ours := expected["space"]):
            raise JournalError(
                f"checkpoint {path} belongs to a different space: {json.dumps(stored)}, "
                f"but `dimensions` is {json.dumps(ours)}"
            )
        if (was := first.get("constraints")) != (now := expected.get("constraints")):
            raise JournalError(
                f"checkpoint {path} belongs to other constraints: {json.dumps(was)[:300]}, "
                f"but `constraints` is {json.dumps(now)[:300]}"
            )
        if (was := first.get("fit")) != (now := expected.get("fit")):
            kinds = [f"a fit with {json.dumps(fit)}" if fit else "no fit" for fit in (was, now)]
            raise JournalError(f"checkpoint {path} belongs to {kinds[0]}, but this is {kinds[1]}")
        self.sizes: list[int] | None = None
        self.n_residuals = 0
        _check_order(names, expected["names"], path)
        self.events: list[Entry] = []
        evaluated: set[str] = set()
        for number, entry in entries[1:]:
            with _at_line(path, number):
                self.events.append(self._read(entry, evaluated))
        if self.space.limits and self.sizes:
            try:
                self.space.limits.check_tolerances(self.sizes)
            except ValueError as error:
                raise JournalError(f"{error} in checkpoint {path}") from None

    def _read(self, entry: Entry, evaluated: set[str]) -> Entry:
        kind = entry["event"]
        if kind == "start":
            budget = math.inf if entry["n_calls"] is None else _number(entry["n_calls"])
            prices = {"n_calls": budget, "gradient_cost": _number(entry["gradient_cost"])}
            return entry | prices | {"absolute_sigma": entry.get("absolute_sigma") is True}
        if kind == "window":
            return entry | {"window": window_of(entry, self.space)}
        event = entry | {"x": load_point(self.space, entry["x"])}
        place = repr(self.space.encode(event["x"]).tolist())
        outputs = self._outputs(entry) if kind == "value" and entry["value"] is not None else {}
        for name, order in (("gradient", 1), ("hessian", 2)):
            if entry.get(name) is not None:
                event[name] = self._derivative(entry[name], order, name)
        if kind == "value":
            evaluated.add(place)
            event["labels"] = {int(i): list(rows) for i, rows in entry.get("labels", ())}
            failed = entry["value"] is None
            numbers: Entry = {n: _number(entry[n]) for n in ("seconds", *GAINS) if n in entry}
            value = math.inf if failed else _number(entry["value"])
            failure = str(entry["failure"]) if failed else None
            purpose = cast(Kind, str(entry["kind"]))
            event["call"] = Call(event["x"], value, purpose, failure, **outputs, **numbers)
        elif kind in ("ask", "withdraw"):
            event["wants"] = str(entry["wants"])
        elif kind not in ("gradient", "hessian") or kind not in entry or place not in evaluated:
            raise ValueError(f"unexpected {kind!r} event")
        return event

    def _derivative(self, stored: Any, order: int, name: str) -> Array:
        rows, d = unpacked(stored), len(self.space.axes)
        if not (order == 1 and (self.sizes or self.n_residuals) and rows.ndim == 2):
            return self.space.full_derivative(rows, order, name)
        n_fitted = self.n_residuals if self.n_residuals < SKETCH_SIZE else SKETCH_SIZE + d
        if rows.shape != (1 + sum(self.sizes or []) + n_fitted, d):
            raise ValueError("the gradient must have a row for each constraint and residual")
        return rows

    def _outputs(self, entry: Entry) -> Entry:
        """The fields of a `Call` that hold its further outputs."""
        fields = {"outputs": self._constraints(entry)}
        if self.space.loss is None:
            return fields
        is_whole = "sketch" not in entry
        stored = unpacked(entry["residuals" if is_whole else "sketch"])
        self.n_residuals = self.n_residuals or stored.size
        size = self.n_residuals if is_whole else SKETCH_SIZE
        if stored.shape != (size,) or not np.isfinite(stored).all():
            raise ValueError(f"expected {size} residuals")
        if not is_whole:
            return fields | {"sketch": stored}
        return fields | {"residuals": stored, "sketch": sketch_of(stored, self.space.loss)}

    def _constraints(self, entry: Entry) -> Outputs:
        if not (self.space.limits and self.space.limits.nonlinear):
            return ()
        numbers = [list(map(_number, part)) for part in entry["constraints"]]
        outputs = self.space.limits.read_outputs(numbers, self.sizes)
        self.sizes = list(map(len, outputs))
        return outputs

    def settings(self, name: str) -> list[float]:
        return [event[name] for event in self.events if event["event"] == "start"]

    def play(self, search: Search, in_step: bool) -> None:
        """Feed `search` every result.

        With `in_step` it is also asked again wherever it was asked before, which rebuilds its
        state exactly. Once it answers differently, the rest of that sitting is plain data.
        """
        # The warnings were given when the events were new.
        with warnings.catch_warnings(action="ignore", category=LagoWarning):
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
            elif kind == "window":
                search.widen(event["window"])
            elif kind == "withdraw":
                order = search.find(event["x"], event["wants"])
                if order and order in search.book.pending:
                    search.withdraw(order)
            elif kind == "value":
                search.ledger.labels = event["labels"] or search.ledger.labels
                search.add_value(event["call"], event.get("gradient"))
            elif kind == "gradient" and (event[kind] is not None or search.find(event["x"], kind)):
                search.add_gradient(event["x"], event[kind])
            elif kind == "hessian" and event[kind] is not None:
                search.add_hessian(event["x"], event[kind])


def _asks_the_same(search: Search, event: Entry) -> bool:
    order = search.next_order(may_stop=False, lie=event.get("lie"))
    if isinstance(order, Halt):
        return False
    if order.key == search.space.key(event["x"]) and order.wants == event["wants"]:
        return True
    search.withdraw(order)
    return False
