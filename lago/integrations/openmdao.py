"""LAGO as a driver of OpenMDAO. It needs the `openmdao` extra, and is tested with OpenMDAO 3.45.

Like OpenMDAO's own drivers, it rests on protected members of `Driver`. They are used only here.
"""

import os
from typing import Any
from warnings import warn

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lago import Composer, LagoWarning, Optimizer, Request, Result
from lago._core.extras import needs_extra
from lago._problem.dimensions import named

with needs_extra("openmdao"):
    from openmdao.api import AnalysisError
    from openmdao.core.driver import Driver, RecordingDebugging

__all__ = ["LagoDriver"]

_Array = NDArray[np.float64]
_SUPPORTED = """optimization inequality_constraints equality_constraints two_sided_constraints
linear_constraints simultaneous_derivatives gradients"""
# Those of `lago_minimize`: the types, and what each is for.
_OPTIONS: dict[str, tuple[Any, str]] = {
    "n_calls": (int, "The most runs of the model; by default 200, and 20 more for each variable."),
    "miss_chance": (int | float, "Stop at this chance of a lower minimum. 1 means one descent."),
    "random_state": (int, "The seed."),
    "checkpoint": (str | os.PathLike, "A journal of every evaluation, from which a run resumes."),
    "tol": (int | float, "Stop once no step promises more than this, in the scaled objective."),
    "constraint_tol": (int | float, "The violation that still counts as feasible, when scaled."),
    "n_initial_points": (int, "The size of the initial design."),
    "composer": (str | Composer, "A preset, or your own strategies."),
}
# What OpenMDAO has long used for an open side.
_OPEN = 1e30
# As a share of the scaled variables: a descent's last probes are this near its minimum.
_CLOSE = 1e-4
# As a share of its terms: what a linear constraint may be off by, with slopes from differences.
_LINEAR = 1e-6


def _scaler(meta: dict[str, Any]) -> Any:
    return 1.0 if meta["total_scaler"] is None else meta["total_scaler"]


def _units(variables: Any) -> _Array:
    return np.concatenate([np.full(v["size"], v.get("unit_scaler") or 1.0) for v in variables])


def _sides(limits: Any, meta: dict[str, Any], size: int) -> _Array:
    low, high = limits.lower, limits.upper
    if limits.equals is not None:
        low = high = limits.equals
    sides = np.zeros((2, size))
    sides[0], sides[1] = -np.inf if low is None else low, np.inf if high is None else high
    # A negative scaler swaps the sides.
    sides = np.where(np.abs(sides) >= _OPEN, np.copysign(np.inf, sides * _scaler(meta)), sides)
    return np.where(np.ravel(_scaler(meta)) < 0, sides[::-1], sides)


class LagoDriver(Driver):  # type: ignore[misc]
    """Set `prob.driver = LagoDriver()`. The run succeeds if it has converged at a feasible point.

    Its options are `n_calls`, `miss_chance`, `random_state`, `checkpoint`, `tol`, `constraint_tol`,
    `n_initial_points` and `composer`, as in `lago_minimize`; `gradients`, and `disp`.

    Attributes:
        lago_result: The whole result of the latest run, in the driver's scaled units.
        multipliers: By the constraint's name, unscaled, in the units that it and the objective were
            added with.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in self.supports:
            self.supports[name] = name in _SUPPORTED.split()
        self.supports._read_only = True
        self.lago_result: Result | None = None
        self.multipliers: dict[str, _Array] = {}
        self._total_jac_format = "array"

    def _declare_options(self) -> None:
        for name, (kinds, purpose) in _OPTIONS.items():
            types = getattr(kinds, "__args__", kinds)
            self.options.declare(name, None, types=types, allow_none=True, desc=purpose)
        self.options["random_state"] = 0
        self.options.declare("gradients", True, types=bool, desc="Whether to use derivatives.")
        self.options.declare("disp", True, types=bool, desc="Whether to print the result.")

    def _get_name(self) -> str:
        return "LAGO"

    def _setup_driver(self, problem: Any) -> None:
        self.supports._read_only = False
        self.supports["gradients"] = self.supports["linear_constraints"] = self.options["gradients"]
        self.supports._read_only = True
        super()._setup_driver(problem)
        if len(self._objs) > 1:
            raise RuntimeError(f"{self.msginfo} currently does not support multiple objectives.")
        if problem.comm.size > 1:
            raise RuntimeError(f"{self.msginfo} does not run under MPI.")

    def run(self) -> bool:
        """Optimise, and leave the model at the best point. Returns whether that has failed."""
        self.result.reset()
        self.iter_count, self._total_jac, self._total_jac_linear = 0, None, None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise RuntimeError("Problem has no design variables.")
        self._at: list[float] | None = None
        self._states = self._copy_of_states()
        kept, self.lago_result = (self._at, self._states), None

        with self._optimizer() as optimizer:
            while request := optimizer.request():
                result = self.lago_result = self._answer(request, optimizer)
                kept = (self._at, self._states) if result.x == self._at else kept
            result = self.lago_result = optimizer.get_result()
        if result.fun < np.inf and result.x != self._at:
            self._states = kept[1]
            self._return_to(result.x, has_states=kept[0] == result.x)
        self._report(result)
        return not (result.fun < np.inf and self._are_linear(result.x) and result.converged)

    def _optimizer(self) -> Optimizer:
        values, limits = self.get_design_var_values(), self._autoscaler.get_bounds_scaling
        box = np.hstack(
            [
                _sides(limits("design_var")[name], self._designvars[name], v.size)
                for name, v in values.items()
            ]
        )
        start = np.clip(np.concatenate([np.ravel(v) for v in values.values()]), *box)

        sizes = {name: v.size for name, v in self.get_constraint_values().items()}
        sides = {
            name: _sides(limits("constraint")[name], self._cons[name], size)
            for name, size in sizes.items()
        }
        planes = self._linear = self._planes(start)
        self._nonlinear = {name: size for name, size in sizes.items() if name not in planes}
        constraints = [
            LinearConstraint(planes[name][0], *(sides[name] - planes[name][1]))
            if name in planes
            else NonlinearConstraint(None, *sides[name])
            for name in sizes
        ]
        given = {name: self.options[name] for name in _OPTIONS if self.options[name] is not None}
        if self.options["gradients"]:
            given |= {"jac": "on-request", "gradient_cost": 0.0}
        names = [
            name + f"[{i}]" * (v.size > 1) for name, v in values.items() for i in range(v.size)
        ]
        usual: dict[str, Any] = {"n_calls": 200 + 20 * len(start), "jac": False}
        return Optimizer(named(box, names), x0=start, constraints=constraints, **(usual | given))

    def _planes(self, start: _Array) -> dict[str, tuple[_Array, _Array]]:
        """The slopes and offsets of the linear constraints, which take a run that works."""
        names = [name for name, meta in self._cons.items() if meta["linear"]]
        if not (names and self.options["gradients"]) or self._evaluate(start.tolist()):
            return {}
        values, blocks = self.get_constraint_values(), self._totals(names)
        return {n: (a, values[n] - a @ start) for n, a in zip(names, blocks, strict=True)}

    def _answer(self, request: Request, optimizer: Optimizer) -> Result:
        x, error = request.x, self._evaluate(request.x)
        if request.wants == "value" and error:
            return optimizer.tell(x, error)
        if request.wants == "value":
            (value,), outputs = self.get_objective_values().values(), self.get_constraint_values()
            told = [outputs[name] for name in self._nonlinear] or None
            result = optimizer.tell(x, value, constraints=told)
            # A descent may start at any other point later, when the model has moved on.
            if result.step_kinds[-1] in ("local", "probe") or not self.options["gradients"]:
                return result
        try:
            gradient, *blocks = [np.nan] if error else self._slopes()
        except AnalysisError:
            gradient, blocks = np.nan, []
        return optimizer.tell(x, grad=gradient, constraint_jac=blocks or None)

    def _evaluate(self, x: list[float]) -> Exception | None:
        """Run the model at `x`, unless it is there. After a failure its states are as before."""
        if x == self._at:
            return None
        model, self._at = self._problem().model, None
        self._vectors["design_var"].set_data(np.array(x), driver_scaling=True)
        self._set_design_vars(driver_scaling=True)
        error: Exception | None = None
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                with model._relevance.nonlinear_active("iter"):
                    self._run_solve_nonlinear()
            except AnalysisError as caught:
                model._clear_iprint()
                error = caught
        responses = [*self.get_objective_values().values(), *self.get_constraint_values().values()]
        if error or not all(np.isfinite(response).all() for response in responses):
            self._restore()
            return error or AnalysisError("the objective or a constraint was not finite")
        self._at, self._states = x, self._copy_of_states()
        return None

    def _model_vectors(self) -> tuple[Any, ...]:
        model = self._problem().model
        return model._inputs, model._outputs, model._residuals

    def _copy_of_states(self) -> list[_Array]:
        return [vector.asarray(copy=True) for vector in self._model_vectors()]

    def _restore(self) -> None:
        for vector, values in zip(self._model_vectors(), self._states, strict=True):
            vector.set_val(values)

    def _return_to(self, x: list[float], has_states: bool) -> None:
        """What components keep outside the vectors needs another run, unless the last was close."""
        self._restore()
        if not (has_states and self._at and np.allclose(self._at, x, rtol=_CLOSE, atol=_CLOSE)):
            self._evaluate(x)
            return
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1

    def _slopes(self) -> list[_Array]:
        """The objective's gradient, then each nonlinear constraint's Jacobian."""
        if self._total_jac is None:
            self._problem().get_total_coloring(self._coloring_info, run_model=False)
        return self._totals([*self._objs, *self._nonlinear])

    def _totals(self, names: list[str]) -> list[_Array]:
        matrix = self._compute_totals(names, list(self._designvars), "array").copy()
        responses = [(self._objs | self._cons)[name] for name in names]
        # OpenMDAO converts the units only for its usual set of responses, which has no linear ones.
        used: Any = self._total_jac or self._total_jac_linear
        if not (used._resp_unit_scalers or used._desvar_unit_scalers):
            matrix *= _units(responses)[:, None] / _units(self._designvars.values())
        return np.split(matrix, np.cumsum([meta["size"] for meta in responses])[:-1])

    def _are_linear(self, x: list[float]) -> bool:
        """Whether the model, which is at `x`, agrees with the planes that stood in for it."""
        values = self.get_constraint_values()
        for name, (slopes, offsets) in self._linear.items():
            sizes = np.abs(slopes) @ (np.abs(x) + 1) + np.abs(offsets)
            if (np.abs(slopes @ x + offsets - values[name]) > _LINEAR * sizes).any():
                warn(f"`{name}` has linear=True, but is not linear.", LagoWarning, stacklevel=2)
                return False
        return True

    def _report(self, result: Result) -> None:
        (objective,) = self._objs.values()
        self.multipliers = {
            name: each * _scaler(meta) / _scaler(objective)
            for (name, meta), each in zip(self._cons.items(), result.multipliers, strict=True)
        }
        if self.options["disp"]:
            text = repr(result)
            for i, name in enumerate(self._cons):
                text = text.replace(f"`constraints[{i}]`", f"`{name}`")
            print(f"LAGO, in the driver's scaled units:\n{text}")
