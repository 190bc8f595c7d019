"""The modules and classes that have moved. An old module is made only when a pickle asks for it."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from lago._old_pickles.regions import RetiredPart, RetiredRegion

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
# From `benchmarks._name` to `benchmarks._problems.name`. A result holds its `func`.
_PROBLEMS = {name: name for name in ("catalogue", "constraints", "pde", "problem")}
_PROBLEMS |= {f"{name}_problems": name for name in ("constrained", "large", "more", "paper")}
_PROBLEMS |= {"fit_problems": "fits"}
# The public names among these went to `lago.local`. The others were parts of a region.
_LOCAL = """audit correction curvature derivative_free fitted frame least_squares noise quadratic
residual_model residual_region secant sqp sqp_region survey trust_region"""

_MODULES = {f"_{m}": f"{folder}.{m}" for folder, names in _FOLDERS.items() for m in names.split()}
_MODULES |= {f"benchmarks._{old}": f"benchmarks._problems.{new}" for old, new in _PROBLEMS.items()}
_MODULES |= {f"local._{name}": "local" for name in _LOCAL.split()}
_MODULES |= {
    "_journal": "_checkpoint.file",
    "_journaled": "_checkpoint.recorder",
    "_load": "_checkpoint.load",
    "_scipy": "_solve.scipy_method",
    "_orders.result": "_results.result",
    "_orders.result_model": "_results.result_model",
    "strategies._search": "strategies._acquisition_search",
}
_CLASSES = {
    "_composer.Halt": "_algorithm.algorithm.Halt",
    "_search.Order": "_orders.order_book.Order",
    "_journaled.JournaledSearch": "_checkpoint.recorder.Recorder",
}


def _current(old_module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)  # With today's `__file__`, it would pass for that file's owner.
    module, name = _CLASSES.get(f"{old_module}.{name}", f"{_MODULES[old_module]}.{name}").rsplit(
        ".", 1
    )
    home = import_module(f"lago.{module}")
    if module == "local" and name not in home.__all__:
        return RetiredRegion if name.endswith("Region") else RetiredPart
    return getattr(home, name)


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("lago.") and name.removeprefix("lago.") in _MODULES
        return ModuleSpec(name, self) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("lago.")
        vars(module)["__getattr__"] = lambda name: _current(old, name)


def install() -> None:
    sys.meta_path.append(_Finder())
    # This module is still there, without these two.
    vars(import_module("lago.local._region")).update(
        QuadraticRegion=RetiredRegion, Miss=RetiredPart
    )
