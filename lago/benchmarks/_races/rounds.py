"""Rounds of evaluations side by side until the target, against as many streams of restarts."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint
from threadpoolctl import threadpool_limits

from lago import Optimizer
from lago.benchmarks._problems.catalogue import problem_named
from lago.benchmarks._problems.constraints import FEASIBLE, ConstrainedProblem, violation
from lago.benchmarks._problems.fits import FitProblem
from lago.benchmarks._problems.problem import Problem
from lago.benchmarks._races.runner import Job, run_job
from lago.benchmarks._races.tables import cost_to, error_at, geometric_mean, table

MULTIMODAL = {
    "tuning": """styblinski-tang-5 hartmann-6 shekel-4 shifted-levy-4 g08 g13 concave-knapsack
        two-tones ringdown predator-prey wide-basins-20 hidden-ripples-30 double-wells-40
        phase-field-30""",
    "held-out": """rotated-levy-3 three-basins-4 shifted-styblinski-tang-7 gomez sasena g15 chirp
        mixed-peaks van-der-pol hidden-ripples-50 rugged-plane-25 phase-field-45 phase-retrieval-28
        cluster-39""",
}
_TARGET, _MAX_ROUNDS, _N_STREAMS = 1e-6, 150, 256


def _evaluated(problem: Problem, x: Any, has_slopes: bool) -> tuple[dict[str, Any], float]:
    """What is told of a point, and its error."""
    x, is_fit = np.array(x), isinstance(problem, FitProblem)
    value, slopes = (problem.residuals, problem.jacobian) if is_fit else (problem.func, problem.jac)
    told = {"y": value(x)} | ({"grad": slopes(x)} if has_slopes else {})
    limits = problem.constraints if isinstance(problem, ConstrainedProblem) else []
    if nonlinear := [limit for limit in limits if isinstance(limit, NonlinearConstraint)]:
        told["constraints"] = [limit.fun(x) for limit in nonlinear]
        told["constraint_jac"] = [limit.jac(x) for limit in nonlinear] if has_slopes else None
    error = (problem.func(x) - problem.minimum) / problem.unit
    return told, error if violation(limits, x) <= FEASIBLE else np.inf


def rounds_of(problem: Problem, seed: int, workers: int, most: int, x0: Any = None) -> float:
    """Infinite if so many are not enough. From an `x0` there is no gradient."""
    optimizer = Optimizer(
        problem.bounds,
        jac=x0 is None,
        x0=x0,
        least_squares=isinstance(problem, FitProblem),
        constraints=getattr(problem, "constraints", None),
        random_state=seed,
        tol=0,
    )
    for number in range(1, most + 1):
        requests = list(filter(None, (optimizer.request() for _ in range(workers))))
        answers = [_evaluated(problem, request.x, x0 is None) for request in requests]
        if any(error <= _TARGET for _, error in answers):
            return number
        for request, (told, _) in zip(requests, answers, strict=True):
            optimizer.tell(request.x, fit=False, **told)
    return np.inf


def _ours(name: str, seed: int, workers: int) -> float:
    with threadpool_limits(1), np.errstate(all="ignore"):
        return rounds_of(problem_named(name), seed, workers, _MAX_ROUNDS)


def _stream(name: str, peer: str, seed: int) -> float:
    budget = -(-_MAX_ROUNDS // len(problem_named(name).bounds))
    outcome = run_job(Job(peer, name, seed, "free", budget, _TARGET))
    return cost_to(outcome, _TARGET) if error_at(outcome) <= _TARGET else np.inf


def peers_for(problem: Problem) -> list[str]:
    if isinstance(problem, FitProblem):
        return ["least_squares"]
    return ["slsqp"] if isinstance(problem, ConstrainedProblem) else ["slsqp", "l-bfgs-b"]


def expected(arrivals: Any) -> float:
    """All rounds that were spent, over the number of successes, of which half a one is assumed."""
    spent = np.minimum(arrivals, _MAX_ROUNDS).sum()
    return float(spent / max(np.less_equal(arrivals, _MAX_ROUNDS).sum(), 0.5))


def first_of(streams: Sequence[float], workers: int) -> float:
    return expected(np.random.default_rng(0).choice(streams, (2000, workers)).min(axis=1))


def _each(pool: ProcessPoolExecutor, run: Callable[..., float], jobs: list[Any]) -> list[float]:
    return list(pool.map(run, *zip(*jobs, strict=True)))


def rounds(names: list[str], sizes: list[int], seeds: Sequence[int], processes: int) -> str:
    rows, ratios = [], []
    with ProcessPoolExecutor(processes) as pool:
        for name in names:
            streams = [
                _each(pool, _stream, [(name, peer, seeds[0] + i) for i in range(_N_STREAMS)])
                for peer in peers_for(problem_named(name))
            ]
            ours = [expected(_each(pool, _ours, [(name, s, n) for s in seeds])) for n in sizes]
            theirs = [min(first_of(each, n) for each in streams) for n in sizes]
            ratios.append(np.divide(ours, theirs))
            cells = [f"{a:.1f} / {b:.1f} = {a / b:.2f}" for a, b in zip(ours, theirs, strict=True)]
            rows.append([problem_named(name).name, *cells])
    rows.append(["geometric mean", *(f"{geometric_mean(r):.2f}" for r in np.transpose(ratios))])
    return table(["problem", *(f"{n} workers" for n in sizes)], rows)
