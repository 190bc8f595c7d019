"""CPU time per proposal, side by side on one thread."""

import pickle
import time
import tracemalloc
import warnings
from collections.abc import Callable

import numpy as np
import skopt
from threadpoolctl import threadpool_limits

from lago import Optimizer, lago_minimize
from lago.benchmarks._paper_problems import styblinski_tang_in
from lago.benchmarks._peers import optuna_study
from lago.benchmarks._problem import Problem
from lago.benchmarks._tables import geometric_mean, table

SIZES = [(2, 50), (5, 200), (10, 100), (10, 500), (10, 1000)]


def _data(problem: Problem, n: int) -> tuple[list[list[float]], list[float]]:
    points = np.random.default_rng(0).uniform(*np.transpose(problem.bounds), (n, len(problem.bounds)))
    return points.tolist(), [problem.func(x) for x in points]


def _lago(problem: Problem, n: int, clock: Callable[[], float] = time.process_time) -> float:
    """All the time of a stretch that holds a refit, local steps too, over its global steps."""
    optimizer = Optimizer(problem.bounds, jac="on-request", random_state=0, tol=0)
    optimizer.tell(*_data(problem, int(0.8 * n)))

    def advance() -> None:
        x = optimizer.ask()
        y = problem.func(x)
        optimizer.tell(x, y, grad=problem.jac(x) if optimizer.wants_gradient(x, y) else None)

    while len(optimizer.yi) < n:
        advance()
    started = clock()
    while (steps := sum(e.kind == "global" for e in optimizer.state.history[n:])) < max(16, 0.16 * n):
        advance()
    return (clock() - started) / steps


def _mean_time(step: Callable[[], None], repeats: int) -> float:
    started = time.process_time()
    for _ in range(repeats):
        step()
    return (time.process_time() - started) / repeats


def _optuna(problem: Problem, n: int) -> float:
    study = optuna_study(0)
    import optuna

    sides = {f"x{i}": optuna.distributions.FloatDistribution(*b) for i, b in enumerate(problem.bounds)}
    for x, y in zip(*_data(problem, n), strict=True):
        named = dict(zip(sides, x, strict=True))
        study.add_trial(optuna.trial.create_trial(params=named, distributions=sides, value=y))

    def step() -> None:
        trial = study.ask(sides)
        study.tell(trial, problem.func([trial.params[name] for name in sides]))

    step()  # Its first fit is cold.
    return _mean_time(step, 10 if n <= 200 else 3)


def _skopt(problem: Problem, n: int) -> float:
    optimizer = skopt.Optimizer(problem.bounds, random_state=0)
    points, values = _data(problem, n)
    optimizer.tell(points[:-1], values[:-1], fit=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _mean_time(lambda: optimizer.copy().tell(points[-1], values[-1]), 1) / 2


def overhead(with_skopt: bool) -> str:
    rows, ratios = [], []
    for d, n in SIZES:
        problem = styblinski_tang_in(d)
        optuna_study(0).sampler  # noqa: B018 - loads its libraries, so that the limit covers them
        with threadpool_limits(1):
            ours, theirs = _lago(problem, n), _optuna(problem, n)
            other = _skopt(problem, n) if with_skopt else np.nan
        ratios += [theirs / ours] * ((d, n) != (10, 100))
        rows.append([f"{d}, {n}", f"{1e3 * ours:.1f}", f"{1e3 * theirs:.0f}", f"{theirs / ours:.1f}", f"{1e3 * other:.0f}", f"{other / ours:.0f}"])
    heading = ["d, n", "LAGO (ms)", "Optuna (ms)", "ratio", "scikit-optimize (ms)", "ratio"]
    return f"{table(heading, rows)}\n\nOptuna over LAGO, geometric mean without (10, 100): {geometric_mean(ratios):.1f}"
