"""The race from a starting point, on CUTEst, against SLSQP and L-BFGS-B."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lago import lago_minimize
from lago._core.extras import needs_extra
from lago.benchmarks._cutest_names import GROUPS, NAMES
from lago.benchmarks._meter import Finished
from lago.benchmarks._peers import TIGHT
from lago.benchmarks._tables import geometric_mean, table
from lago.benchmarks._variants import composer_named

BUDGET = 300


class Course:
    """A problem with its start and its box. Each new point costs one call."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem
        self.x0 = np.clip(problem.x0, problem.xl, problem.xu)
        reach = 10 * np.maximum(1, np.abs(self.x0))
        low = np.where(np.isfinite(problem.xl), problem.xl, self.x0 - reach)
        high = np.where(np.isfinite(problem.xu), problem.xu, self.x0 + reach)
        self.bounds = np.transpose([low, high])
        self.values: dict[bytes, float] = {}
        self.target = -np.inf

    def __call__(self, x: Any) -> tuple[float, NDArray[np.float64]]:
        point = np.array(x, dtype=float)
        value = float(self.problem.fun(point))
        self.values[point.tobytes()] = value if np.isfinite(value) else np.inf
        if len(self.values) >= BUDGET or -np.inf < value <= self.target:
            raise Finished
        return value, self.problem.grad(point)

    def run(self, method: str, seed: int = 0) -> list[float]:
        """The value at each call."""
        self.values = {}
        with suppress(Finished), warnings.catch_warnings(action="ignore"):
            if method in TIGHT:
                options = TIGHT[method]
                minimize(self, self.x0, (), method, True, bounds=self.bounds, options=options)
            else:
                ours = partial(lago_minimize, composer=composer_named(method), random_state=seed)
                ours(self, self.bounds, jac=True, x0=self.x0, n_calls=BUDGET, tol=0)
        return list(self.values.values())


def calls_to_match(course: Course, method: str, seed: int) -> tuple[float, float]:
    """Ours and the faster peer's, to within a millionth of the lower of the peers' values."""
    peers = [course.run(peer) for peer in TIGHT]
    start, lowest = peers[0][0], min(map(min, peers))
    course.target = lowest + 1e-6 * min(max(0.01, abs(lowest)), start - lowest)

    def calls(values: list[float]) -> float:
        return next((n for n, value in enumerate(values, 1) if value <= course.target), np.inf)

    return calls(course.run(method, seed)), min(map(calls, peers))


def _race(method: str, seed: int, name: str) -> tuple[float, float]:
    with needs_extra("peers"):
        from optiprofiler.problem_libs.s2mpj import s2mpj_load

    with threadpool_limits(1):
        return calls_to_match(Course(s2mpj_load(name)), method, seed)


def chosen(words: Sequence[str]) -> dict[str, list[str]]:
    """The problems that each word, a group or a problem, stands for."""
    for word in words:
        if word not in GROUPS and word not in NAMES:
            raise ValueError(f"unknown problem {word!r}; choose from {[*GROUPS, *NAMES]}")
    return {word: GROUPS.get(word, [word]) for word in words}


def summary(groups: dict[str, dict[str, tuple[float, float]]]) -> str:
    rows = []
    for group, calls in groups.items():
        ratios = [ours / theirs for ours, theirs in calls.values() if ours < np.inf]
        missed = [name for name, (ours, _) in calls.items() if ours == np.inf]
        ratio = f"{geometric_mean(ratios):.2f}" if ratios else "–"
        matched = f"{len(ratios) / len(calls):.1%}"
        rows.append([group, len(calls), ratio, matched, ", ".join(missed)])
    return table(["group", "problems", "ratio where matched", "matched", "not matched"], rows)


def cutest(groups: dict[str, list[str]], method: str, seed: int, workers: int) -> str:
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    with ProcessPoolExecutor(workers) as pool:
        outcomes = tqdm(pool.map(partial(_race, method, seed), names), total=len(names))
        calls = dict(zip(names, outcomes, strict=True))
    return summary({word: {name: calls[name] for name in group} for word, group in groups.items()})
