"""A search whose every event goes to the journal, if there is one, and that can resume from it."""

from collections.abc import Callable
from typing import Any

from lago import _events as events
from lago._composer import Halt
from lago._journal import Entry, Journal
from lago._ledger import Call
from lago._records import Array
from lago._search import Order, Search
from lago._space import Point


class JournaledSearch:
    def __init__(self, search: Search, journal: Journal | None) -> None:
        self.search, self.journal = search, journal
        self._orphans: list[Order] = []

    def begin(
        self, recording: events.Recording | None, budget: float, x0: list[Point], given: list[Call]
    ) -> None:
        """Resume from `recording`, then take in whatever of `x0` it lacks."""
        search, unpaid = self.search, [] if given else x0
        search.queue_initial(unpaid)
        if recording is None:
            self._write(events.header(search.space, search.run.seed))
        else:
            recording.play(search, in_step=True)
            search.queue_initial(unpaid)
        # What was in flight when the last sitting ended goes out again first.
        self._orphans = list(search.pending)
        search.begin_sitting(budget)
        self._write(events.start_event(search))
        stored = set(search.calls_at)
        for call in given:
            if search.key(call.x) not in stored:
                self.add_value(call, None)

    def next_order(self, may_stop: bool, lie: float | None = None) -> Order | Halt:
        search = self.search
        while self._orphans:
            order = self._orphans.pop(0)
            if order in search.pending:
                if search.budget_left >= 0:
                    return order
                self.withdraw(order)
        outcome = search.next_order(may_stop, lie)
        if not isinstance(outcome, Halt):
            self._orphans.append(outcome)  # Should the write fail, it is still to be handed out.
            self._write(events.ask_event(search.space, outcome, lie), durable=False)
            self._orphans.pop()
        return outcome

    def leave_orphans_pending(self) -> list[Order]:
        """Someone is still working on them."""
        orphans, self._orphans = self._orphans, []
        return orphans

    def withdraw(self, order: Order) -> None:
        self._apply(events.withdraw_event(self.search.space, order), self.search.withdraw, order)

    def add_value(self, call: Call, gradient: Array | None) -> None:
        entry = events.value_event(self.search.space, call, gradient)
        self._apply(entry, self.search.add_value, call, gradient)

    def add_gradient(self, x: Point, gradient: Array | None) -> None:
        entry = events.derivative_event(self.search.space, "gradient", x, gradient)
        self._apply(entry, self.search.add_gradient, x, gradient)

    def add_hessian(self, x: Point, hessian: Array) -> None:
        entry = events.derivative_event(self.search.space, "hessian", x, hessian)
        self._apply(entry, self.search.add_hessian, x, hessian)

    def _apply(self, entry: Entry, take_in: Callable[..., None], *arguments: Any) -> None:
        """On disk first, and in memory even if that fails."""
        try:
            self._write(entry)
        finally:
            take_in(*arguments)

    def _write(self, entry: Entry, durable: bool = True) -> None:
        if self.journal is not None:
            self.journal.append(entry, durable)
