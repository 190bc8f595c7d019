"""Other optimisers. Each runs, restarting if it stops, until the meter ends it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import skopt
from scipy.optimize import dual_annealing, minimize

from lago._core.extras import needs_extra
from lago.benchmarks._meter import Finished, Meter

TIGHT: dict[str, dict[str, float]] = {
    "L-BFGS-B": {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 10_000},
    "SLSQP": {"ftol": 1e-13, "maxiter": 10_000},
}


def _restarted(method: str, meter: Meter, seed: int) -> None:
    rng = np.random.default_rng(seed)
    bounds, options = meter.problem.bounds, TIGHT[method]
    while True:
        start = rng.uniform(*np.transpose(bounds))
        minimize(meter.func, start, jac=meter.jac, bounds=bounds, method=method, options=options)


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


GRADIENT_PEERS: dict[str, Callable[[Meter, int], None]] = {
    "l-bfgs-b": partial(_restarted, "L-BFGS-B"),
    "slsqp": partial(_restarted, "SLSQP"),
    "annealing": _annealing,
    "mlsl": _mlsl,
}
PEERS = GRADIENT_PEERS | {"skopt": _skopt, "optuna": _optuna, "pybads": _bads}
