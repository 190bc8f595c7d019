"""LAGO as an optimizer of pyPESTO. It needs the `pypesto` extra."""

import inspect
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds

from lago import Result, lago_least_squares, lago_minimize
from lago._core.extras import needs_extra
from lago._problem.dimensions import named

with needs_extra("pypesto"):
    from pypesto import OptimizerResult
    from pypesto.C import FVAL, GRAD, HESS, MODE_FUN, MODE_RES, RES, SRES
    from pypesto.optimize import Optimizer
    from pypesto.optimize.optimizer import minimize_decorator_collection

__all__ = ["LagoOptimizer"]

_Array = NDArray[np.float64]
# Those that both kinds of run take, and that neither the problem nor its history has a say in.
_OPTIONS = set(inspect.signature(lago_minimize).parameters)
_OPTIONS &= set(inspect.signature(lago_least_squares).parameters)
_OPTIONS -= {"func", "dimensions", "jac", "x0", "y0", "args", "executor", "n_parallel"}
_CALLS_PER_PARAMETER = 100


class _Simulations:
    """Asks the objective for all that it has at a point, since one simulation gives it all."""

    def __init__(self, objective: Any) -> None:
        self.objective = objective
        self.known: dict[tuple[str, bytes], dict[str, Any]] = {}

    def orders(self, mode: str) -> tuple[int, ...]:
        most = (0, 1, 2) if mode == MODE_FUN else (0, 1)
        choices = (most[:n] for n in range(len(most), 0, -1))
        return next((c for c in choices if self.objective.check_sensi_orders(c, mode)), ())

    def at(self, x: Any, mode: str) -> dict[str, Any]:
        x = np.array(x, dtype=float)
        if (key := (mode, x.tobytes())) not in self.known:
            if mode == MODE_RES:
                # Jacobians are large, and never asked for twice.
                self.known = {k: v for k, v in self.known.items() if k[0] != mode}
            self.known[key] = self.objective(x, self.orders(mode), mode, return_dict=True)
        return self.known[key]

    def read(self, mode: str, names: list[str], x: Any) -> Any:
        outputs = self.at(x, mode)
        return tuple(outputs[name] for name in names) if len(names) > 1 else outputs[names[0]]

    def is_fit(self, x: _Array) -> bool:
        """Whether residuals say all that the value does. Priors and unknown noise may add to it."""
        if not self.orders(MODE_FUN):
            return True
        if len(self.orders(MODE_RES)) < min(len(self.orders(MODE_FUN)), 2):
            return False
        whole = self.at(x, MODE_FUN)
        try:
            fit = self.at(x, MODE_RES)
        except RuntimeError:  # AMICI's way to say that it estimates the noise
            return False
        value = fit.get(FVAL) or fit[RES] @ fit[RES] / 2
        if not (np.isfinite(value) and np.isclose(value, whole[FVAL], rtol=1e-6, atol=0)):
            return False
        if whole.get(GRAD) is None:
            return True
        misfit = np.linalg.norm(fit[RES] @ fit[SRES] - whole[GRAD])
        return bool(misfit <= 1e-4 * np.linalg.norm(np.abs(fit[RES]) @ np.abs(fit[SRES])))


class LagoOptimizer(Optimizer):  # type: ignore[misc]
    """Pass it as `optimizer=` to `pypesto.optimize.minimize`. One start is a whole global search.

    It uses the residuals if they make up the whole objective, and otherwise the gradient and the
    Hessian, as far as there are any. For profiles, take `miss_chance=1`, which is one descent.

    Args:
        options: Those that `lago_minimize` and `lago_least_squares` share. `n_calls` counts
            simulations, and is 100 for each free parameter by default. Each start adds its id to
            the name of `checkpoint`.

    Attributes:
        lago_result: That of the latest start in this process.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        if unknown := sorted(set(options) - _OPTIONS):
            raise TypeError(f"unknown options {unknown}; choose from {sorted(_OPTIONS)}")
        self.options = options
        self.lago_result: Result | None = None

    def __repr__(self) -> str:
        return f"<LagoOptimizer options={self.options}>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"lago_result": None}

    def is_least_squares(self) -> bool:
        return False

    def check_x0_support(self, x_guesses: _Array | None = None) -> bool:
        return x_guesses is not None and bool(np.isfinite(x_guesses).all())

    def supports_maxeval(self) -> bool:
        return True

    def set_maxeval(self, evaluations: int) -> None:
        self.options["n_calls"] = evaluations

    @minimize_decorator_collection  # type: ignore[untyped-decorator]
    def minimize(
        self,
        problem: Any,
        x0: _Array | None = None,
        id: str | None = None,
        history_options: Any = None,
        optimize_options: Any = None,
    ) -> Any:
        simulations, box = _Simulations(problem.objective), Bounds(problem.lb, problem.ub)
        start = (
            np.clip(x0, box.lb, box.ub) if x0 is not None and self.check_x0_support(x0) else None
        )
        budget = _CALLS_PER_PARAMETER * problem.dim
        options: dict[str, Any] = {"n_calls": budget, "x0": start} | self.options
        if path := options.get("checkpoint"):
            options["checkpoint"] = Path(path).with_stem(f"{Path(path).stem}-{id}")

        is_fit = simulations.is_fit((box.lb + box.ub) / 2 if start is None else start)
        mode, names = (MODE_RES, [RES, SRES]) if is_fit else (MODE_FUN, [FVAL, GRAD])
        n_orders = len(simulations.orders(mode))
        if n_orders > 2 and not options.get("constraints"):
            options["hess"] = partial(simulations.read, mode, [HESS])
        solve: Any = partial(lago_least_squares, absolute_sigma=True) if is_fit else lago_minimize
        dimensions = named([box.lb, box.ub], (problem.x_names[i] for i in problem.x_free_indices))
        func = partial(simulations.read, mode, names[:n_orders])
        self.lago_result = result = solve(func, dimensions, jac=n_orders > 1, **options)

        # pyPESTO fills in the rest from its history, which has what the best point came with.
        return OptimizerResult(
            x=np.array(result.x),
            fval=result.fun / 2 if is_fit else result.fun,
            exitflag=int(result.converged),
            message=f"{result.message} The chance of a miss is {result.miss_chance:.2g}.",
            optimizer=str(self),
        )
