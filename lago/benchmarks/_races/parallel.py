"""Wall-clock time with several workers, on an objective that sleeps for uneven times."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from lago import lago_minimize
from lago._core.extras import needs_extra
from lago.benchmarks._problems.catalogue import PROBLEMS
from lago.benchmarks._problems.paper import styblinski_tang_in
from lago.benchmarks._races.runner import TARGET
from lago.benchmarks._races.tables import table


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


def _with_gradient(x: list[float], seconds: float) -> tuple[float, Any]:
    time.sleep(seconds)
    problem = styblinski_tang_in(len(x))
    return problem.func(x), problem.jac(x)


def dask(seeds: Sequence[int], seconds: float, n_calls: int, slots: int = 8) -> str:
    """How busy Dask's slots are on Styblinski-Tang 3 with free gradients, over a whole run."""
    with needs_extra("peers"):
        from distributed import Client, LocalCluster

    rows = []
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=slots, **where) as cluster,
        Client(cluster) as client,
    ):
        # The worker's imports are no part of a run.
        client.submit(_with_gradient, [0.0] * 3, 0.0).result()
        for seed in seeds:
            started, cpu = time.monotonic(), time.thread_time()
            n = lago_minimize(
                partial(_with_gradient, seconds=seconds),
                styblinski_tang_in(3).bounds,
                jac=True,
                n_calls=n_calls,
                tol=0,
                random_state=seed,
                executor=client.get_executor(pure=False),
                n_parallel=slots,
            ).nfev
            elapsed, cpu = time.monotonic() - started, time.thread_time() - cpu
            busy = n * seconds / (slots * elapsed)
            rows.append([seed, n, f"{elapsed:.1f}", f"{1e3 * cpu / n:.1f}", f"{busy:.0%}"])
    return table(["seed", "evaluations", "seconds", "CPU per step (ms)", "busy"], rows)
