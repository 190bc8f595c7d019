"""Checks the options that say how the objective is called, which `Optimizer` does not have."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal, Self, cast

from attrs import frozen
from scipy.optimize import HessianUpdateStrategy

from lago._ask_tell.optimizer import Optimizer
from lago._ask_tell.options import plain_arguments
from lago._core.checks import (
    MAX_EVALUATIONS,
    check_choice,
    check_count,
    check_number,
    warn,
    warn_unused,
)
from lago._core.records import Want
from lago._problem.constraints import Function, read_functions
from lago._results.result import Result
from lago._solve.driver import Driver
from lago._solve.progress import Progress

ToldJac = bool | Literal["on-request", "2-point", "3-point"]
_BY_NAME = ("2-point", "3-point", "cs")


@frozen(kw_only=True)
class Calling:
    """Read before the `Optimizer` is made, so that a mistake here leaves no journal behind."""

    functions: dict[Want, Any]
    told_jac: ToldJac  # `jac`, as `Optimizer` takes it
    args: tuple[Any, ...]
    constraints: tuple[Function, ...]
    catch: tuple[type[BaseException], ...]
    executor: Executor | None
    n_parallel: int
    callbacks: list[Callable[[Result], Any]]
    verbose: bool

    @classmethod
    def read(
        cls,
        *,
        func: Callable[..., Any],
        jac: Callable[..., Any] | bool | str | None,
        hess: Callable[..., Any] | None,
        args: Any,
        constraints: Any,
        catch: type[BaseException] | tuple[type[BaseException], ...],
        executor: Executor | None,
        n_parallel: int,
        callback: Any,
        verbose: bool,
    ) -> Self:
        """The first three have passed `check_functions`."""
        _check_executor(executor, n_parallel)
        callbacks, caught = _read_callbacks(callback), _read_catch(catch)
        outputs = read_functions(constraints)
        if any(f.jac for f in outputs) and not (callable(jac) or jac is True):
            warn("The Jacobians in `constraints` are not used: they go with a gradient from `jac`.")
        return cls(
            functions={"value": func, "gradient": jac, "hessian": hess},
            told_jac="on-request" if callable(jac) else cast(ToldJac, jac or False),
            args=args if isinstance(args, tuple) else (args,),
            constraints=outputs,
            catch=caught,
            executor=executor,
            n_parallel=n_parallel,
            callbacks=callbacks,
            verbose=verbose,
        )

    def solve(
        self, optimizer: Optimizer, n_calls: float, checkpoint: str | os.PathLike[str] | None
    ) -> Result:
        """Answer the optimiser's requests until it has no more."""
        return Driver(
            optimizer=optimizer,
            functions=self.functions,
            constraints=self.constraints,
            args=self.args,
            value_has_gradient=self.told_jac is True,
            catch=self.catch,
            executor=self.executor,
            n_parallel=self.n_parallel,
            callbacks=self.callbacks,
        ).solve(Progress(n_calls) if self.verbose else None, checkpoint)


def specs_of(function: str, as_given: dict[str, Any]) -> dict[str, Any]:
    """`result.specs`, which holds `func` itself, as scikit-optimize's does."""
    return {"args": plain_arguments(as_given) | {"func": as_given["func"]}, "function": function}


def usable_hess(hess: Any, constraints: list[Any]) -> Any:
    """None, with a warning, for what SciPy takes as `hess` and the descent has no use for."""
    if isinstance(hess, HessianUpdateStrategy) or (isinstance(hess, str) and hess in _BY_NAME):
        warn_unused("`hess` has no effect unless it is a function: LAGO makes its own updates.")
        return None
    if callable(hess) and constraints:
        warn_unused("`hess` has no effect under `constraints`: LAGO makes its own updates.")
        return None
    return hess


def check_functions(func: Any, jac: Any, hess: Any, acq_func: Any) -> None:
    if not callable(func):
        raise TypeError(f"`func` must be callable, got {func!r}")
    if not callable(jac):
        check_choice("jac", jac, [None, False, True, "2-point", "3-point"], "Or pass a callable.")
    if hess is not None and not (callable(hess) and jac):
        raise ValueError("`hess` must be callable, and needs `jac`")
    if jac is True and acq_func in ("EIps", "PIps"):
        raise ValueError(
            "jac=True and a per-second `acq_func` both claim `func`'s second value; "
            "pass `jac` as a callable"
        )


def check_start(n_calls: Any, design_size: Any, x0: Any) -> None:
    check_number("n_calls", n_calls, 0, MAX_EVALUATIONS)
    if 0 in (design_size,) and (x0 is None or not len(x0)):
        raise ValueError("Either set `n_initial_points` > 0, or provide `x0`")


def _check_executor(executor: Any, n_parallel: Any) -> None:
    if check_count("n_parallel", n_parallel, 1, 1000) > 1 and executor is None:
        raise ValueError("`n_parallel` above 1 needs an `executor`")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"`executor` must be a concurrent.futures.Executor, got {executor!r}. "
            f"For Dask, pass client.get_executor()"
        )


def _read_callbacks(callback: Any) -> list[Callable[[Result], Any]]:
    is_several = isinstance(callback, list | tuple) and not callable(callback)
    callbacks = list(callback) if is_several else [callback]
    if callback is not None and not all(map(callable, callbacks)):
        raise ValueError("`callback` should be either a callable or a list of callables")
    return [] if callback is None else callbacks


def _read_catch(catch: Any) -> tuple[type[BaseException], ...]:
    classes = tuple(catch) if isinstance(catch, list | tuple) else (catch,)
    if not all(isinstance(c, type) and issubclass(c, BaseException) for c in classes):
        raise TypeError(f"`catch` must be exception classes, got {catch!r}")
    return classes
