"""Wall-clock time with several workers, on an objective that sleeps for uneven times."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from lago import lago_minimize
from lago.benchmarks._catalogue import PROBLEMS
from lago.benchmarks._runner import TARGET
from lago.benchmarks._tables import table


def _solve(seed: int, workers: int, seconds: float) -> tuple[float, float, bool]:
    """The time to solve Styblinski-Tang 5, the share of it that workers were busy, and success."""
    problem, rng = PROBLEMS["styblinski-tang-5"], np.random.default_rng(seed)
    goal = problem.minimum + TARGET * abs(problem.minimum)
    spans, solved = [], []

    def slowly(function: Any, x: list[float]) -> Any:
        begun = time.monotonic()
        time.sleep(seconds * rng.uniform(0.25, 1.75))
        spans.append((begun, time.monotonic()))
        return function(x)

    def is_solved(result: Any) -> bool:
        if result.fun <= goal:
            solved.append(time.monotonic())
        return bool(solved)

    started = time.monotonic()
    with ThreadPoolExecutor(workers) as pool:
        lago_minimize(
            lambda x: slowly(problem.func, x),
            problem.bounds,
            jac=lambda x: slowly(problem.jac, x),
            n_calls=1050,
            random_state=seed,
            callback=is_solved,
            executor=pool,
            n_parallel=workers,
        )
    end = min(solved, default=time.monotonic())
    busy = sum(max(min(finish, end) - begun, 0) for begun, finish in spans)
    return end - started, busy / (workers * (end - started)), bool(solved)


def parallel(seeds: Sequence[int], seconds: float) -> str:
    rows, times = [], []
    for workers in (1, 8):
        elapsed, busy, solved = np.mean([_solve(seed, workers, seconds) for seed in seeds], axis=0)
        times.append(elapsed)
        speed_up = times[0] / elapsed
        rows.append([workers, f"{elapsed:.0f}", f"{busy:.0%}", f"{solved:.0%}", f"{speed_up:.1f}"])
    return table(["workers", "mean seconds", "busy", "solved", "speed-up"], rows)
