"""Converts the states that earlier releases pickled."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs

from lago._algorithm.composer import Composer
from lago._ask_tell.optimizer import Optimizer
from lago._core.limits import Limits
from lago._core.records import Evaluation, Flaw, Proposal, Region, Report
from lago._core.run import Run
from lago._core.steps import Step, Track
from lago._old_pickles.regions import with_todays_region
from lago._orders.differences import Stencil
from lago._orders.gradients import Gradients, Source
from lago._orders.ledger import Call, Ledger
from lago._orders.order_book import OrderBook
from lago._orders.rounding import Answers
from lago._orders.search import Search
from lago._problem.constraints import Constraints
from lago._results.descents import COLUMNS
from lago._results.result import Result
from lago._results.result_model import ModelSource
from lago.local._models.outputs import Models

State = dict[str, Any]

# A field that is missing gets its default, except where a stored preset must keep its meaning.
_OFF = {"ignore_ripples": False, "fill_below": 0.0}


def _search(state: State) -> State:
    if "jac" in state:
        source, in_use = Source(state.pop("jac")), state.pop("jac_is_usable")
        flaws = {Flaw.WRONG} if state.pop("jac_is_wrong") else set()
        state["gradients"] = Gradients(source, in_use, flaws, state.pop("misses"))
        state["book"] = OrderBook(state["space"], state.pop("queue"), state.pop("pending"))
        ledger: Ledger = state["ledger"]
        ledger.budget, ledger.value_has_gradient = state.pop("budget"), source is Source.WITH_VALUE
        task = attrs.evolve(state["run"].task, has_probes=not in_use)
        state["run"] = attrs.evolve(state["run"], task=task)
    _complete(state["active"].local_proposer)
    run = state.pop("run", None) or state["_run"]
    state["_run"] = with_todays_region(run, state["active"].local_proposer)
    return {"_changes": {}, "_answers": Answers(), "_n_audits": 0} | state


def _without(*names: str) -> Callable[[State], State]:
    return lambda state: {name: value for name, value in state.items() if name not in names}


def _composer(state: State) -> State:
    """One that had its own `tol`, as the paper presets have, keeps to that stop."""
    return state if state.get("relative_tol") else {"miss_chance": 0.0} | state


def _run(state: State) -> State:
    if "track" not in state and (starts := state["starts"]):
        later = range(state["started_at"], len(history := state["history"]))
        trials = tuple(index for index in later if history[index].kind == "local")
        state["track"] = Track(len(starts), starts[-1:], trials)
        state["latest_start"] = state["started_at"]
    return _without("flaw")(state)


def _stencil(state: State) -> State:
    return {
        "origin": None,
        "centre": state["step"].x,
        "n_linear": 0,
        "spares": {},
        "start": state["value"],
    } | state


def _optimizer(state: State) -> State:
    if "_journaled" in state:
        state["_recorder"] = state.pop("_journaled")
        del state["_journal"]
        _complete(state["_proposer_for"].args)
    return state


def _late_recorder(optimizer: Any) -> Any:
    """A subclass with its own `__setstate__` bypasses ours, and is converted on first use."""
    recorder = optimizer._journaled
    _optimizer(vars(optimizer))
    return recorder


def _late_report(region: Region, name: str) -> Any:
    """cloudpickle stores a subclass itself, whose `__init__` then never sets a report."""
    return Report() if name == "report" else object.__getattribute__(region, name)


def _late_field(result: Result, name: str) -> Any:
    fields = {"converged": False, "minima": [], "maxcv": 0.0, "miss_chance": 1.0, "multipliers": []}
    return (fields | {"descents": {column: [] for column in COLUMNS}})[name]


def _complete(item: Any) -> None:
    """Give a record or a strategy, even of the user's own subclass, the fields added since."""
    if type(item) is tuple:
        for entry in item:
            _complete(entry)
    for field in attrs.fields(type(item)) if attrs.has(type(item)) else ():
        if not hasattr(item, field.name) and field.default is not attrs.NOTHING:
            object.__setattr__(item, field.name, _OFF.get(field.name, field.default))


def _restorer(convert: Callable[[State], State]) -> Callable[[Any, State], None]:
    def restore(self: Any, state: State | tuple[State | None, State]) -> None:
        # A subclass with slots of its own stores two dicts.
        whole = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state)
        for name, value in convert(whole).items():
            object.__setattr__(self, name, value)
            _complete(value)
        _complete(self)

    return restore


def install() -> None:
    # These hold all the others, whose fields they complete.
    converters: dict[Any, Callable[[State], State]] = {Search: _search, Optimizer: _optimizer}
    converters |= {Stencil: _stencil, Run: _run, Report: _without("flaw", "factor")}
    converters[Composer] = _composer
    converters |= dict.fromkeys(
        [
            Evaluation,
            Proposal,
            Step,
            Limits,
            Gradients,
            Call,
            Ledger,
            ModelSource,
            Models,
            Constraints,
        ],
        dict,
    )
    for kind, convert in converters.items():
        kind.__setstate__ = _restorer(convert)
    Optimizer._recorder = late = cached_property(_late_recorder)  # type: ignore[assignment]
    late.__set_name__(Optimizer, "_recorder")
    Region.__getattr__ = _late_report  # type: ignore[attr-defined]
    Result.__missing__ = _late_field
