"""Other optimisers. Each runs, restarting if it stops, until the meter ends it."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import skopt
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    dual_annealing,
    least_squares,
    minimize,
)
from scipy.stats import qmc

from lago._core.extras import needs_extra
from lago.benchmarks._problems.constraints import FEASIBLE, ConstrainedProblem, Constraints
from lago.benchmarks._races.meter import ConstrainedMeter, Finished, FitMeter, Meter

TIGHT: dict[str, dict[str, float]] = {
    "L-BFGS-B": {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 10_000},
    "SLSQP": {"ftol": 1e-13, "maxiter": 10_000},
}
EGOBOX_CALLS, TREGO_CALLS = 50, 150


def _restarted(method: str, meter: Meter, seed: int, constraints: Constraints = ()) -> None:
    rng = np.random.default_rng(seed)
    bounds = meter.problem.bounds
    given = {"bounds": bounds, "constraints": constraints, "options": TIGHT[method]}
    while True:
        start = rng.uniform(*np.transpose(bounds))
        minimize(meter.func, start, jac=meter.jac, method=method, **given)


def _annealing(meter: Meter, seed: int) -> None:
    bounds = meter.problem.bounds
    local = {"method": "L-BFGS-B", "jac": meter.jac, "bounds": bounds}
    local["options"] = TIGHT["L-BFGS-B"]
    dual_annealing(meter.func, bounds, maxiter=10**6, minimizer_kwargs=local, seed=seed)


def _mlsl(meter: Meter, seed: int) -> None:
    with needs_extra("peers"):
        import nlopt

    def objective(x: Any, gradient: Any) -> float:
        try:
            value = meter.func(x)
            if gradient.size:
                gradient[:] = meter.jac(x)
        except Finished:
            # An exception does not pass cleanly through NLopt's nested solvers.
            meter.budget = 0
            search.force_stop()
            return 0.0
        return value

    low, high = np.transpose(meter.problem.bounds)
    nlopt.srand(seed)
    local = nlopt.opt(nlopt.LD_LBFGS, len(low))
    local.set_ftol_rel(1e-15)
    local.set_xtol_rel(1e-12)
    search = nlopt.opt(nlopt.G_MLSL, len(low))
    search.set_local_optimizer(local)
    search.set_lower_bounds(low)
    search.set_upper_bounds(high)
    search.set_min_objective(objective)
    rng = np.random.default_rng(seed)
    while meter.budget:
        try:
            search.optimize(rng.uniform(low, high))
        except (nlopt.ForcedStop, nlopt.RoundoffLimited, nlopt.runtime_error):
            continue


def _skopt(meter: Meter, seed: int) -> None:
    bounds, n_calls = meter.problem.bounds, int(meter.budget)
    skopt.gp_minimize(meter.func, bounds, n_calls=n_calls, random_state=seed)


def optuna_study(seed: int) -> Any:
    with needs_extra("peers"):
        import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    return optuna.create_study(sampler=sampler)


def _optuna(meter: Meter, seed: int) -> None:
    study = optuna_study(seed)
    while True:
        trial = study.ask()
        x = [trial.suggest_float(f"x{i}", *side) for i, side in enumerate(meter.problem.bounds)]
        study.tell(trial, meter.func(x))


def _bads(meter: Meter, seed: int) -> None:
    with needs_extra("peers"):
        from pybads import BADS

    rng = np.random.default_rng(seed)
    low, high = np.transpose(meter.problem.bounds)
    settings = {"display": "off", "uncertainty_handling": False, "tol_fun": 1e-8}
    while True:
        options = settings | {"random_seed": int(rng.integers(2**31))}
        start = rng.uniform(low, high)
        # The plausible bounds default to the box too, but with a warning amid our tables.
        bounds = (low, high, low, high)
        BADS(lambda x: meter.func(x.ravel()), start, *bounds, options=options).optimize()


def _constrained_slsqp(meter: ConstrainedMeter, seed: int) -> None:
    _restarted("SLSQP", meter, seed, meter.constraints)


def _cobyqa(meter: ConstrainedMeter, seed: int) -> None:
    """On the unit cube, as its own `scale` option mangles constraints. Needs SciPy 1.14."""
    low, high = np.transpose(meter.problem.bounds)
    width = high - low

    def scaled(limit: Any) -> Any:
        if isinstance(limit, LinearConstraint):
            shift = limit.A @ low
            return LinearConstraint(limit.A * width, limit.lb - shift, limit.ub - shift)
        return NonlinearConstraint(lambda u: limit.fun(low + width * u), limit.lb, limit.ub)

    # Not the meter's: it asks for them again at old points, which differ by rounding.
    constraints = list(map(scaled, meter.problem.constraints))
    rng = np.random.default_rng(seed)
    while True:
        minimize(
            lambda u: meter.func(low + width * u),
            rng.random(len(low)),
            method="COBYQA",
            bounds=[(0, 1)] * len(low),
            constraints=constraints,
            # A larger radius would move every start to the centre or onto a face.
            options={"initial_tr_radius": 0.1, "final_tr_radius": 1e-8},
        )


def _egobox(meter: Meter, seed: int, trego: bool = False) -> None:
    """Its steps are slow, so a run is cut short. The expected cost then assumes restarts."""
    os.environ.setdefault("RAYON_NUM_THREADS", "1")
    os.environ.setdefault("EGOBOX_LOG", "off")  # It would log the meter's ending as an error.
    with needs_extra("peers"):
        from egobox import CstrSpec, Egor

    problem, finished = meter.problem, False

    def specs(limit: Any, outputs: Any) -> list[Any]:
        def spec(low: float, high: float) -> Any:
            if low == high:
                return CstrSpec.eq(low, tol=FEASIBLE)
            if low == -np.inf:
                return CstrSpec.leq(high, tol=FEASIBLE)
            return CstrSpec.between(low, high, tol=FEASIBLE)

        return list(map(spec, *np.broadcast_arrays(limit.lb, limit.ub, outputs)[:2]))

    def outputs(points: Any) -> Any:
        nonlocal finished
        try:
            return np.array([np.hstack([meter.func(x), *(c.fun(x) for c in dear)]) for x in points])
        except Finished:
            # Egor swallows the exception, or turns it into a RuntimeError.
            finished = True
            raise

    constraints = problem.constraints if isinstance(problem, ConstrainedProblem) else []
    free = [c for c in constraints if isinstance(c, LinearConstraint)]
    dear = [c for c in constraints if c not in free]
    meter.budget = min(meter.budget, TREGO_CALLS if trego else EGOBOX_CALLS)
    bounds = np.array(problem.bounds, dtype=float)
    rng = np.random.default_rng(seed)
    modelled = [spec for c in dear for spec in specs(c, c.fun(problem.minimizer))]
    while not finished:
        try:
            Egor(bounds, cstr_specs=modelled or None, trego=trego).minimize(
                outputs,
                fcstrs=[(row.dot, lambda _, row=row: row) for c in free for row in c.A],
                fcstr_specs=[spec for c in free for spec in specs(c, c.lb)],
                max_iters=int(meter.budget),
                seed=int(rng.integers(2**31)),
                stop_on_error=True,
            )
        except RuntimeError:
            if not finished:
                raise


def _starts(meter: Meter, seed: int) -> Iterator[Any]:
    """Latin hypercubes of ten points, one after another."""
    sampler = qmc.LatinHypercube(len(meter.problem.bounds), seed=seed)
    while True:
        yield from qmc.scale(sampler.random(10), *np.transpose(meter.problem.bounds))


def _least_squares(meter: FitMeter, seed: int) -> None:
    jac = meter.problem.jacobian if meter.has_jacobian else "2-point"
    for start in _starts(meter, seed):
        # It refuses a start at which the model overflows.
        with suppress(ValueError):
            least_squares(meter.residuals, start, jac, tuple(np.transpose(meter.problem.bounds)))


def _dfols(meter: FitMeter, seed: int) -> None:
    with needs_extra("peers"):
        import dfols

    box = tuple(np.transpose(meter.problem.bounds))
    for start in _starts(meter, seed):
        with suppress(np.linalg.LinAlgError):
            dfols.solve(
                meter.residuals, start, bounds=box, scaling_within_bounds=True, do_logging=False
            )


GRADIENT_PEERS: dict[str, Callable[[Meter, int], None]] = {
    "l-bfgs-b": partial(_restarted, "L-BFGS-B"),
    "slsqp": partial(_restarted, "SLSQP"),
    "annealing": _annealing,
    "mlsl": _mlsl,
}
PEERS = GRADIENT_PEERS | {"skopt": _skopt, "optuna": _optuna, "pybads": _bads}
PEERS["trego"] = partial(_egobox, trego=True)
CONSTRAINED_PEERS = {"slsqp": _constrained_slsqp, "cobyqa": _cobyqa, "egobox": _egobox}
FIT_PEERS = {"least_squares": _least_squares, "dfo-ls": _dfols}
