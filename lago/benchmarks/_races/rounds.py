"""Rounds of evaluations side by side until the target, against as many streams of restarts."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from lago.benchmarks._problems.catalogue import problem_named
from lago.benchmarks._problems.constraints import ConstrainedProblem
from lago.benchmarks._problems.fits import FitProblem
from lago.benchmarks._problems.large import MIDDLING
from lago.benchmarks._problems.problem import Problem
from lago.benchmarks._races.lockstep import in_rounds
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


def rounds_of(problem: Problem, seed: int, workers: int, most: int, x0: Any = None) -> float:
    """Infinite if so many are not enough. From an `x0` there is no gradient."""
    each = in_rounds(problem, workers, x0 is None, x0=x0, random_state=seed, tol=0)
    arrivals = (n for n, (_, error) in enumerate(islice(each, most), 1) if error <= _TARGET)
    return next(arrivals, np.inf)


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


def _from_guess(number: int, seed: int, workers: int) -> float:
    problem, rng = MIDDLING[number], np.random.default_rng(seed)
    low, high = np.transpose(problem.bounds)
    x0 = problem.minimizer + 0.12 * (high - low) * rng.uniform(-1, 1, len(low))
    with threadpool_limits(1):
        found = rounds_of(problem, seed, workers, 4 * _MAX_ROUNDS, np.clip(x0, low, high).tolist())
    return min(found, 4 * _MAX_ROUNDS)


def without_gradient(seeds: Sequence[int], processes: int) -> str:
    """The rounds of 8 workers over those of one, from a guess in 8 to 12 variables."""
    rows, ratios = [], []
    with ProcessPoolExecutor(processes) as pool:
        for i, problem in enumerate(MIDDLING):
            one, eight = (
                np.mean(_each(pool, _from_guess, [(i, s, n) for s in seeds])) for n in (1, 8)
            )
            ratios.append(float(eight / one))
            rows.append([problem.name, f"{one:.0f}", f"{eight:.0f}", f"{eight / one:.2f}"])
    rows.append(["geometric mean", "", "", f"{geometric_mean(ratios):.2f}"])
    return table(["problem", "1 worker", "8 workers", "ratio"], rows)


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
