"""Opens what earlier releases pickled: their names lead to today's, and their states are converted.

Nothing else in the package knows of them. Importing this module is what installs it.
"""

import sys
from collections.abc import Callable
from functools import cached_property, partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import attrs

from lago._algorithm.composer import Composer
from lago._ask_tell.optimizer import Optimizer
from lago._core.records import Evaluation, Flaw, Proposal, Region, Report
from lago._core.run import Run, Step
from lago._orders.differences import Stencil
from lago._orders.gradients import Gradients, Source
from lago._orders.ledger import Call, Ledger
from lago._orders.order_book import OrderBook
from lago._orders.rounding import Answers
from lago._orders.search import Search
from lago._problem.constraints import Constraints
from lago._results.result import Result
from lago._results.result_model import ModelSource

State = dict[str, Any]

# The modules that went from `lago._name` to `lago._folder.name`.
_FOLDERS = {
    "_ask_tell": "intake optimizer options",
    "_results": "result result_model",
    "_orders": "differences ledger search",
    "_algorithm": "composer modelling",
    "_problem": "axes space",
    "_core": "checks contracts interfaces posterior records run",
    "_solve": "minimize progress",
}
_MODULES = {f"_{m}": f"{folder}.{m}" for folder, names in _FOLDERS.items() for m in names.split()}
_MODULES |= {
    "_journal": "_checkpoint.file",
    "_journaled": "_checkpoint.recorder",
    "_load": "_checkpoint.load",
    "_scipy": "_solve.scipy_method",
    "_orders.result": "_results.result",
    "_orders.result_model": "_results.result_model",
    "strategies._search": "strategies._acquisition_search",
    "local._quadratic": "local._region",
}
# From `benchmarks._name` to `benchmarks._problems.name`. A result holds its `func`.
_PROBLEMS = {name: name for name in ("catalogue", "constraints", "pde", "problem")}
_PROBLEMS |= {f"{name}_problems": name for name in ("constrained", "large", "more", "paper")}
_PROBLEMS |= {"fit_problems": "fits"}
_CLASSES = {
    "_composer.Halt": "_algorithm.algorithm.Halt",
    "_search.Order": "_orders.order_book.Order",
    "_journaled.JournaledSearch": "_checkpoint.recorder.Recorder",
    "local._quadratic.QuadraticRegion": "local._secant.SecantRegion",
    "local._derivative_free._FittedRegion": "local._fitted.FittedRegion",
}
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
    # Its `run` goes through the property.
    return {"_changes": {}, "_answers": Answers(), "_n_audits": 0} | state


def _stencil(state: State) -> State:
    return {
        "origin": None,
        "centre": state["step"].x,
        "n_linear": 0,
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


def _forward(alias: ModuleType, new: str) -> None:
    vars(alias)["__getattr__"] = partial(getattr, import_module(f"lago.{new}"))


class _ProblemFinder(MetaPathFinder, Loader):
    """Makes these aliases on demand, so that `import lago` need not import the benchmarks."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_ours = name.startswith("lago.benchmarks._") and name.partition("._")[2] in _PROBLEMS
        return ModuleSpec(name, self) if is_ours else None

    def exec_module(self, module: ModuleType) -> None:
        _forward(module, f"benchmarks._problems.{_PROBLEMS[module.__name__.partition('._')[2]]}")


def _install() -> None:
    sys.meta_path.append(_ProblemFinder())
    for old, new in _MODULES.items():
        sys.modules[f"lago.{old}"] = alias = ModuleType(f"lago.{old}")
        _forward(alias, new)
    for old, new in _CLASSES.items():
        (old_module, old_name), (module, name) = old.rsplit(".", 1), new.rsplit(".", 1)
        current = getattr(import_module(f"lago.{module}"), name)
        setattr(import_module(f"lago.{old_module}"), old_name, current)
    # These hold all the others, whose fields they complete.
    converters: dict[Any, Callable[[State], State]] = {Search: _search, Optimizer: _optimizer}
    converters[Stencil] = _stencil
    converters |= dict.fromkeys(
        [Evaluation, Proposal, Step, Run, Call, Ledger, Composer, ModelSource, Constraints], dict
    )
    for kind, convert in converters.items():
        kind.__setstate__ = _restorer(convert)
    Optimizer._recorder = late = cached_property(_late_recorder)  # type: ignore[assignment]
    late.__set_name__(Optimizer, "_recorder")
    Region.__getattr__ = _late_report  # type: ignore[attr-defined]
    Result.__missing__ = lambda _, name: {"converged": False, "minima": [], "maxcv": 0.0}[name]


_install()
