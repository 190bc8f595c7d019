"""A search whose every event goes to the journal, if there is one, and that can resume from it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from attrs import evolve

from lago._algorithm.algorithm import Halt
from lago._checkpoint import events
from lago._checkpoint.file import Entry, Journal
from lago._checkpoint.replay import Recording
from lago._core.records import Array, Task
from lago._core.run import Run
from lago._orders.ledger import Call
from lago._orders.order_book import Order
from lago._orders.search import Search
from lago._orders.window import window_wanted
from lago._problem.design import ENDLESS, Design
from lago._problem.space import Point


class Recorder:
    _held: list[Entry] | None = None  # In a batch, its latest entry
    _labels: object = None  # Those of the ledger's that the journal has

    def __init__(self, search: Search, journal: Journal | None) -> None:
        self.search, self.journal, self.n_initial = search, journal, search.run.n_initial
        self._orphans: list[Order] = []

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str] | None,
        search_for: Callable[[Run], Search],
        design: Design,
        task: Task,
        seed: int | None,
        budget: float,
        given: list[Call],
    ) -> Self:
        """A new search, or the one in the journal at `path`, with its seed and its design."""
        journal = None if path is None else Journal(path)
        try:
            recording, first_budget = None, budget
            if journal and (entries := journal.read()):
                recording = Recording(entries, journal.path, design.space)
                seed = recording.seed if seed is None else seed
                first_budget = [*recording.settings("n_calls"), budget][0]
            # From NumPy's global state, so that `np.random.seed` fixes a run as in scikit-optimize.
            seed = int(np.random.randint(2**31 - 1)) if seed is None else seed  # noqa: NPY002
            run = design.first_run(task, first_budget, seed)
            if design.requested == ENDLESS:
                run = evolve(run, n_initial=ENDLESS)
            recorder = cls(search_for(run), journal)
            recorder._begin(recording, budget, design.x0, given)
        except BaseException:
            if journal:
                journal.close()
            raise
        return recorder

    def close(self) -> None:
        if self.journal:
            self.journal.close()

    def _begin(
        self, recording: Recording | None, budget: float, x0: list[Point], given: list[Call]
    ) -> None:
        """Resume from `recording`, then take in whatever of `x0` it lacks."""
        search, unpaid = self.search, [] if given else x0
        search.queue_initial(unpaid)
        if recording is None:
            self._write(events.header(search.space, search.run.seed))
        else:
            recording.play(search, in_step=True)
            self._labels = search.ledger.labels
            search.queue_initial(unpaid)
        # What was in flight when the last sitting ended goes out again first.
        self._orphans = list(search.book.pending)
        search.begin_sitting(budget)
        self._write(events.start_event(search.ledger))
        stored = set(search.calls_at)
        with self.batch():
            for call in given:
                if search.space.key(call.x) not in stored:
                    self.add_value(call, None)

    @contextmanager
    def batch(self) -> Iterator[None]:
        """One sync for all events within: each is written when the next comes, the last durably."""
        held: list[Entry] = []
        self._held = held
        try:
            yield
        finally:
            self._held = None
            if held:
                self._write(held[0])

    def next_order(self, may_stop: bool, lie: float | None = None) -> Order | Halt:
        search = self.search
        while self._orphans:
            order = self._orphans.pop(0)
            if order in search.book.pending:
                if search.budget_left >= 0:
                    return order
                self.withdraw(order)
        is_open = bool(search.space.open_axes)
        if is_open and (window := window_wanted(search.caught_up(), search.space, search.call_of)):
            self._apply(partial(events.window_event, window), search.widen, window)
        outcome = search.next_order(may_stop, lie)
        if not isinstance(outcome, Halt):
            self._orphans.append(outcome)  # Should the write fail, it is still to be handed out.
            self._write(events.order_event(search.space, "ask", outcome, lie), durable=False)
            self._orphans.pop()
        return outcome

    def leave_orphans_pending(self) -> list[Order]:
        """Someone is still working on them."""
        orphans, self._orphans = self._orphans, []
        return orphans

    def withdraw(self, order: Order) -> None:
        entry = partial(events.order_event, self.search.space, "withdraw", order)
        self._apply(entry, self.search.withdraw, order)

    def add_value(self, call: Call, gradient: Array | None) -> None:
        def entry() -> Entry:
            event = events.value_event(self.search.space, call, gradient, ledger.calls)
            is_new, self._labels = ledger.labels is not self._labels, ledger.labels
            return event | events.labels_entry(ledger) if is_new else event

        ledger = self.search.ledger
        self._apply(entry, self.search.add_value, call, gradient)

    def add_gradient(self, x: Point, gradient: Array | None) -> None:
        entry = partial(events.derivative_event, self.search.space, "gradient", x, gradient)
        self._apply(entry, self.search.add_gradient, x, gradient)

    def add_hessian(self, x: Point, hessian: Array) -> None:
        entry = partial(events.derivative_event, self.search.space, "hessian", x, hessian)
        self._apply(entry, self.search.add_hessian, x, hessian)

    def _apply(
        self, entry: Callable[[], Entry], take_in: Callable[..., None], *arguments: Any
    ) -> None:
        """On disk first, and in memory even if that fails."""
        try:
            if self.journal:
                self._write(entry())
        finally:
            take_in(*arguments)

    def _write(self, entry: Entry, durable: bool = True) -> None:
        if self.journal is None:
            return
        if self._held is None:
            self.journal.append(entry, durable)
            return
        self._held.append(entry)
        if len(self._held) > 1:
            self.journal.append(self._held.pop(0), durable=False)
