"""The result of a run."""

import copy
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lago._algorithm.endings import with_live_region_judged
from lago._algorithm.evidence import assessed
from lago._core.checks import pickles
from lago._core.feasible import is_flat
from lago._core.limits import best_of
from lago._core.precision import quietly
from lago._core.run import Run
from lago._core.steps import Descent
from lago._orders.ledger import Call
from lago._orders.outputs import outputs_of
from lago._orders.search import Search
from lago._orders.window import falls_without_end
from lago._results.covariance import covariance_at
from lago._results.descents import descents_table
from lago._results.minima import answer, distinct_minima, is_same
from lago._results.multipliers import constraint_note, multipliers_at
from lago._results.printing import printed
from lago._results.remarks import scale_advice, shortfall, window_remark


class Status(IntEnum):
    """What ended a run: the values of `result.status`."""

    UNFINISHED = -1
    TOLERANCE = 0
    BUDGET = 1
    CALLBACK = 2
    EXHAUSTED = 3
    CONVERGED = 4
    ALL_FAILED = 5
    UNBOUNDED = 6
    MISS_CHANCE = 7


_MESSAGES = {
    Status.UNFINISHED: "The run has not finished.",
    Status.TOLERANCE: "Stopped early: neither a global nor a local step promises more than `tol`.",
    Status.BUDGET: "The budget `n_calls` is spent.",
    Status.CALLBACK: "Stopped by a callback.",
    Status.EXHAUSTED: "The space is exhausted: no allowed point is left to evaluate.",
    Status.CONVERGED: "The local search has converged, and the selector explores no further.",
    Status.UNBOUNDED: "The objective falls without end, as far as it was followed.",
    Status.MISS_CHANCE: "Stopped: the chance of a lower minimum is within `miss_chance`.",
    Status.ALL_FAILED: "Every evaluation failed.",
}
_ONE_DESCENT = "Stopped after one descent, as `miss_chance=1` asks."
_NONE_FOUND = "No other point that `space_constraint` allows was found, though there may be more."
_FLAT = (
    "`space_constraint` leaves too little room for a descent, as an equality does, so the best "
    "point need not be a minimum. Leave out a variable, and compute it from the others."
)
# Random draws find every point of a space up to this size.
_COUNTABLE = 50_000
_NO_MINIMUM = "The covariance holds only at a minimum, and this point is not known to be one."
_INFEASIBLE = (
    "No feasible point was found: the best breaks the constraints by {:.3g}. If they are no more "
    "precise than that, set `constraint_tol`."
)


class Result(OptimizeResult):  # type: ignore[misc]
    """A `scipy.optimize.OptimizeResult` with scikit-optimize's fields as well.

    Attributes:
        x (list): The best point: the lowest feasible one, or else the least violating.
        fun (float): Its value.
        jac (ndarray): The gradient there, or None if it was not obtained.
        success (bool): False if every evaluation failed, none is feasible, the run is not over, the
            objective falls without end, or `space_constraint` left too little room to search.
        converged (bool): Whether a descent ended at `x` because it is a local minimum, to the
            precision that the values allow. If not, `message` says why.
        minima (list): The distinct local minima that descents converged to, best first, each
            with `x` and `fun`.
        miss_chance (float): The estimated chance that a lower minimum than `fun` has been missed;
            1 while nothing can be said.
        descents (dict): A table like `history`, with a row for each descent: its `start` and `end`,
            `value`, `cost`, `ending`, and the number of the `basin` that it leads to, or -1.
        maxcv (float): The largest violation of `constraints` at `x`, in their own units.
        violations (ndarray): With `constraints`, the same for each point. `feasible` says which are
            within the tolerance, and `constraint_vals` has a row of the nonlinear ones' values.
        multipliers (list): An array for each constraint as given, with ∇f + Σ λ·∇c = 0: positive at
            an upper limit, 0 where it is not active, and NaN where the slopes are not known.
            `constraint_note` names the active limits, or the most violated one.
        reduced_chi2 (float): In a fit, `fun` over the number of residuals that are to spare.
        residuals (ndarray): In a fit, those at `x`, before any robust loss.
        covariance (ndarray): In a fit, that of the parameters, and `standard_errors` are the roots
            of its diagonal: NaN for one on a bound or not Real, and infinite for one that the data
            do not determine. `covariance_note` is empty unless something limits their meaning.
        status (Status): What ended the run.
        message (str): The same in words.
        nfev (int): Calls of `func`; `njev` and `nhev` count gradients and Hessians.
        nit (int): Global and local steps.
        cost (float): `nfev + gradient_cost * njev`.
        x_iters (list): Every point, in the order of arrival.
        func_vals (ndarray): Their values, `inf` for a failure.
        failures (dict): The reason for each failure, by index.
        step_kinds (list): For each point "given" (with `y0`), "initial", "informed", "global",
            "local", "probe" (a finite difference) or "told" (never asked for).
        costs (ndarray): The cost so far when each value arrived.
        global_gains (ndarray): The EI at each step, NaN where none was sought.
        local_gains (ndarray): The predicted local gain, likewise.
        radii (ndarray): The trust region's radius in the unit cube, likewise.
        models (list): A regressor for each step after the initial design.
        space (skopt.space.Space): The space, with the window that was searched in place of an open
            side; `random_state` and `specs` are also as in scikit-optimize.
    """

    @property
    def history(self) -> dict[str, Any]:
        """One column per dimension and per record of a step, ready for `pandas.DataFrame`."""
        columns = {
            "value": self.func_vals,
            "kind": self.step_kinds,
            "cost": self.costs,
            "global_gain": self.global_gains,
            "local_gain": self.local_gains,
            "radius": self.radii,
            "failure": [self.failures.get(i) for i in range(len(self.x_iters))],
        }
        if "feasible" in self:
            columns |= {"maxcv": self.violations, "feasible": self.feasible}
            columns |= {f"constraint_{i}": each for i, each in enumerate(self.constraint_vals.T)}
        points: dict[str, Any] = {}
        for position, name in enumerate(self.space.dimension_names):
            label = f"{name}_{position}" if name in columns or name in points else name
            points[label] = [x[position] for x in self.x_iters]
        return points | columns

    def __repr__(self) -> str:
        return printed(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))


def _portable(space: Any) -> Any:
    """A copy for the result, which must pickle even if the constraint does not."""
    constraint = space.constraint if pickles(space.constraint) else None
    portable = copy.copy(space)
    portable.dimensions, portable.constraint = list(map(copy.copy, space.dimensions)), constraint
    return portable


def _latest(search: Search, status: Status) -> Run:
    """The run with its last result taken in, and judged if the early stop came first."""
    if search.book.pending:
        return search.run  # Catching up after each result of a batch would repeat all the work.
    try:
        run = search.caught_up()
    except Exception:
        return search.run  # A strategy's error must not cost the result. The next step raises it.
    return assessed(with_live_region_judged(run)) if status == Status.TOLERANCE else run


@quietly
def make_result(search: Search, status: Status, **fields: Any) -> Result:
    """A snapshot: it shares nothing that changes."""
    ledger, calls, is_over = search.ledger, search.ledger.calls, status != Status.UNFINISHED
    run = _latest(search, status)
    values, limits = np.array([call.value for call in calls]), run.task.limits
    outputs = np.zeros((len(calls), 0))
    violations = np.zeros(len(calls))
    excess = violations + (np.nan if search.space.limits else 0)
    if limits:
        rows = (outputs_of(call, search.space) for call in calls)
        outputs = np.array([np.nan * limits.scale if row is None else row for row in rows])
        violations, excess = (
            limits.violation(outputs),
            limits.excess(outputs).max(axis=1, initial=0),
        )
        excess[values == np.inf] = np.nan
    index = best_of(values, violations) if calls else None
    descents = distinct_minima(run)
    minima = [search.call_of[descent.centre] for descent in descents]
    found = answer(run, values[index], outputs[index]) if index is not None and minima else None
    if found:
        descent, is_there = found
        own = search.call_of[descent.centre]
        # Of a fit with many residuals, those of a point that is not the best may be gone.
        if not (is_there or (search.space.loss and own.residuals is None)):
            index = calls.index(own)
    best, converged = None if index is None else calls[index], found is not None
    if found and best:
        minima = [
            best,
            *(c for c, d in zip(minima, descents, strict=True) if not is_same(d, descent, run)),
        ]
    gradient = None if best is None else search.gradient_at(best)
    kinds = [call.kind for call in calls]
    result = Result(
        x=None if best is None else list(best.x),
        fun=np.inf if best is None else best.value,
        jac=None if gradient is None else gradient.copy(),
        converged=converged,
        minima=[OptimizeResult(x=list(call.x), fun=call.value) for call in minima],
        miss_chance=0.0 if _is_all_known(search, status) else run.miss_chance,
        descents=descents_table(run, search.call_of),
        nfev=ledger.nfev,
        njev=ledger.njev,
        nhev=ledger.nhev,
        nit=kinds.count("global") + kinds.count("local"),
        cost=ledger.cost,
        x_iters=[list(call.x) for call in calls],
        func_vals=values,
        multipliers=[],
        maxcv=0.0 if index is None else float(excess[index]),
        failures={i: call.failure for i, call in enumerate(calls) if call.failure},
        step_kinds=kinds,
        costs=np.array([call.cost_so_far for call in calls]),
        global_gains=np.array([call.global_gain for call in calls]),
        local_gains=np.array([call.local_gain for call in calls]),
        radii=np.array([call.radius for call in calls]),
        space=_portable(search.space.skopt),
        **fields,
    )
    if any(call.seconds for call in calls):
        result.log_time = np.log([call.seconds or np.nan for call in calls])
    if search.space.limits:
        result.violations, result.feasible = excess, (violations == 0) & (values < np.inf)
        result.constraint_vals = outputs[:, len(search.space.limits.low) :]
        result.update(_limit_fields(best, found[0] if found else None, run, search))
    if search.space.loss:
        result.update(_fit_fields(best, run, search, converged))
    is_unbounded = is_over and falls_without_end(run, search.space, search.call_of)
    result = with_status(result, Status.UNBOUNDED if is_unbounded else status)
    if result.status is Status.MISS_CHANCE and search.active._wants_one_descent:
        result.message = result.message.replace(_MESSAGES[status], _ONE_DESCENT)
    if is_over and run.kept:
        number_of = {id(call): number for number, call in enumerate(calls, 1)}
        numbers = [number_of[id(call)] for call in search.call_of]
        why = "" if converged or is_unbounded else shortfall(run, numbers)
        remarks = [result.message, why, window_remark(search.space, result.x, converged)]
        remarks.append(scale_advice(run, search.space, converged))
        result.message = " ".join(filter(None, remarks))
        if search.space.constraints and not search.space.polytope:
            _admit_confinement(result, search)
    return result


def _is_all_known(search: Search, status: Status) -> bool:
    is_counted = search.space.size <= _COUNTABLE and search.run.task.noise is None
    return status is Status.EXHAUSTED and is_counted and bool(search.run.kept)


def _limit_fields(
    best: Call | None, descent: Descent | None, run: Run, search: Search
) -> dict[str, Any]:
    given, sizes = search.space.limits, search.ledger.sizes or []
    assert given is not None
    if best is None or best.failure or run.task.limits is None:
        unknown = [np.array([np.nan]) for _ in given.layout]
        return {"multipliers": unknown, "constraint_note": ""}
    point = run.history[descent.centre if descent else run.best]
    multipliers, is_active = multipliers_at(point, descent.report if descent else None, run)
    note = constraint_note(point, is_active, run, given, sizes)
    return {"multipliers": given.by_entry(multipliers, sizes), "constraint_note": note}


def _fit_fields(best: Call | None, run: Run, search: Search, converged: bool) -> dict[str, Any]:
    if best is None or best.residuals is None:
        fields = dict.fromkeys(["residuals", "covariance", "standard_errors", "reduced_chi2"])
        return fields | {"covariance_note": "No evaluation has succeeded."}
    covariance, note, chi2 = covariance_at(best, run, search.space, search.ledger)
    if not (converged or np.isnan(covariance).all()):
        note = f"{_NO_MINIMUM} {note}".strip()
    return {
        "residuals": best.residuals.copy(),
        "covariance": covariance,
        "standard_errors": np.sqrt(covariance.diagonal()),
        "covariance_note": note,
        "reduced_chi2": chi2,
    }


def _admit_confinement(result: Result, search: Search) -> None:
    """A run that the constraint kept from searching is no success."""
    if result.status is Status.EXHAUSTED and search.space.size > _COUNTABLE:
        message = result.message.replace(_MESSAGES[Status.EXHAUSTED], _NONE_FOUND)
        # Without a continuum, the points that were found may well be all.
        is_endless = search.space.continuous.any()
        result.update(success=result.success and not is_endless, message=message)
    if not result.converged and is_flat(search.run.task, search.run.points[:100]):
        result.update(success=False, message=f"{result.message} {_FLAT}")


def with_status(result: Result, status: Status) -> Result:
    message = _MESSAGES[status]
    if result.failures and result.fun == np.inf and status != Status.UNFINISHED:
        status = Status.ALL_FAILED
        message = f"{_MESSAGES[status]} The first: {result.failures[0]}"
    success = result.fun < np.inf and status not in (Status.UNFINISHED, Status.UNBOUNDED)
    if result.fun < np.inf and not result.get("feasible", np.True_).any():
        success, message = False, f"{message} {_INFEASIBLE.format(result.maxcv)}"
    return Result(result, success=success, status=status, message=message)
