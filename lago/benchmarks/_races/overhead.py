"""CPU time per proposal, side by side on one thread."""

import pickle
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import skopt
from threadpoolctl import threadpool_limits

from lago import Optimizer, lago_minimize
from lago.benchmarks._problems.more import rotated_styblinski_tang_in
from lago.benchmarks._problems.paper import styblinski_tang_in
from lago.benchmarks._problems.problem import Problem
from lago.benchmarks._races.peers import optuna_study
from lago.benchmarks._races.tables import geometric_mean, table

_SIZES = [(2, 50), (5, 200), (10, 500), (10, 1000)]


def _data(problem: Problem, n: int) -> tuple[list[list[float]], list[float]]:
    low, high = np.transpose(problem.bounds)
    points = np.random.default_rng(0).uniform(low, high, (n, len(low)))
    return points.tolist(), [problem.func(x) for x in points]


def _lago(
    problem: Problem, n: int, clock: Callable[[], float] = time.process_time, free: bool = False
) -> tuple[float, float]:
    """Time per global step, over a stretch that holds a refit; then with local steps' time too.

    A local step that refits, or that wins against a global candidate, counts in both.
    With `free`, every value comes with its gradient.
    """
    optimizer = Optimizer(problem.bounds, jac=free or "on-request", random_state=0, tol=0)
    points, values = _data(problem, int(0.8 * n))
    optimizer.tell(points, values, grad=list(map(problem.jac, points)) if free else None)

    def advance() -> None:
        x = optimizer.ask()
        y = problem.func(x)
        wanted = free or optimizer.wants_gradient(x, y)
        optimizer.tell(x, y, grad=problem.jac(x) if wanted else None)

    while len(optimizer.yi) < n:
        advance()
    steps, global_time, all_time = 0, 0.0, 0.0
    while steps < max(20, 0.2 * n):
        before, started = optimizer.state, clock()
        advance()
        seconds, after = clock() - started, optimizer.state
        is_global = len(after.history) > len(before.history) and after.history[-1].kind == "global"
        searched = is_global or after.last_global is not before.last_global
        steps += is_global
        global_time += seconds * (searched or after.fitted_at != before.fitted_at)
        all_time += seconds
    return global_time / steps, all_time / steps


def _mean_time(step: Callable[[], object], repeats: int) -> float:
    started = time.process_time()
    for _ in range(repeats):
        step()
    return (time.process_time() - started) / repeats


def _optuna(problem: Problem, n: int) -> float:
    study = optuna_study(0)
    from optuna.distributions import FloatDistribution
    from optuna.trial import create_trial

    sides = {f"x{i}": FloatDistribution(*side) for i, side in enumerate(problem.bounds)}
    for x, y in zip(*_data(problem, n), strict=True):
        named = dict(zip(sides, x, strict=True))
        study.add_trial(create_trial(params=named, distributions=sides, value=y))

    def step() -> None:
        trial = study.ask(sides)
        study.tell(trial, problem.func([trial.params[name] for name in sides]))

    step()  # Its first fit is cold.
    return _mean_time(step, 10 if n <= 200 else 3)


def _skopt(problem: Problem, n: int) -> float:
    """One step, since it fits from scratch every time."""
    optimizer = skopt.Optimizer(problem.bounds, random_state=0)
    data = _data(problem, n)
    return _mean_time(lambda: optimizer.tell(*data), 1)


def overhead() -> str:
    rows, ratios = [], []
    with warnings.catch_warnings(action="ignore"):
        # Loads Optuna's libraries, so that the thread limit covers them.
        _optuna(styblinski_tang_in(2), 12)
        for d, n in _SIZES:
            problem = styblinski_tang_in(d)
            with threadpool_limits(1):
                # Short measurements take turns, since a shared core's speed drifts.
                turns = [(*_lago(problem, n), _optuna(problem, n)) for _ in range(max(500 // n, 1))]
                ours, with_local, optuna = 1e3 * np.mean(turns, axis=0)
                other = 1e3 * _skopt(problem, n)
            ratios.append(optuna / ours)
            cells = [(ours, with_local), (optuna / ours, optuna / with_local)]
            cells.append((other / ours, other / with_local))
            ms, to_optuna, to_other = (f"{first:.1f} ({second:.1f})" for first, second in cells)
            rows.append([f"{d}, {n}", ms, f"{optuna:.0f}", to_optuna, f"{other:.0f}", to_other])
    heading = ["d, n", "LAGO (ms)", "Optuna (ms)", "ratio", "scikit-optimize (ms)", "ratio"]
    mean = geometric_mean(ratios)
    return f"{table(heading, rows)}\n\nOptuna over LAGO, geometric mean: {mean:.1f}."


def dimensions() -> str:
    """With a gradient at each of 500 points, in 10-D and in 100-D."""
    families = (styblinski_tang_in, rotated_styblinski_tang_in)
    problems, rows = [family(d) for family in families for d in (10, 100)], []
    with warnings.catch_warnings(action="ignore"):
        with threadpool_limits(1):
            times = 1e3 * np.array([_lago(problem, 500, free=True) for problem in problems])
        # Before Optuna loads its libraries, which the second thread limit must cover.
        peak = _peak_megabytes()
        _optuna(styblinski_tang_in(2), 12)
        with threadpool_limits(1):
            optuna = [1e3 * _optuna(problem, 500) for problem in problems]
    for i, (problem, ours, theirs) in enumerate(zip(problems, times, optuna, strict=True)):
        cells = (ours, ours / times[i - i % 2], theirs / ours)
        ms, growth, ratio = (f"{first:.1f} ({second:.1f})" for first, second in cells)
        rows.append([problem.name, ms, growth, f"{theirs:.0f}", ratio])
    heading = ["problem", "LAGO (ms)", "over 10-D", "Optuna (ms)", "ratio"]
    return f"{table(heading, rows)}\n\nPeak memory over LAGO's four runs: {peak:.0f} MB."


def scaling() -> str:
    """Wall-clock time per step: with ten times the points, and with BLAS left at its default."""
    problem = styblinski_tang_in(10)

    def milliseconds(n: int, threads: int | None) -> float:
        with threadpool_limits(threads):
            return 1e3 * _lago(problem, n, time.monotonic)[1]

    rows = []
    for n in (100, 1000):
        # A shared core's speed drifts, and the first run is cold.
        turns = [(milliseconds(n, 1), milliseconds(n, None)) for _ in range(5)]
        rows.append([f"10, {n}", *(f"{median:.1f}" for median in np.median(turns, axis=0))])
    return table(["d, n", "one thread (ms)", "default threads (ms)"], rows)


def _peak_megabytes() -> float:
    import resource  # Not on Windows

    per_megabyte = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_megabyte


def long_run() -> str:
    problem, started = styblinski_tang_in(10), time.process_time()
    options: dict[str, Any] = {"n_calls": 2100, "gradient_cost": 0, "tol": 0, "random_state": 1000}
    result = lago_minimize(problem.func, problem.bounds, jac=problem.jac, **options)
    peak = _peak_megabytes()
    return (
        f"Styblinski-Tang 10 with {result.nfev} values and {result.njev} free gradients: "
        f"{time.process_time() - started:.0f} s, peak memory {peak:.0f} MB, "
        f"pickled result {len(pickle.dumps(result)) / 1e6:.1f} MB, "
        f"error {result.fun - problem.minimum:.0e}."
    )
