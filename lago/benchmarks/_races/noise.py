"""Noisy and stepped objectives, against `gp_minimize` at equal calls."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from skopt import gp_minimize
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lago import lago_minimize
from lago.benchmarks._problems.catalogue import PROBLEMS
from lago.benchmarks._races.tables import table

_METHODS = {
    "gp_minimize": gp_minimize,
    "lago_minimize": lago_minimize,
    'with noise="gaussian"': partial(lago_minimize, noise="gaussian"),
}


@frozen
class _Noisy:
    """A function plus Gaussian noise, scored by the true error at the returned point."""

    func: Callable[[Any], float]
    bounds: Sequence[tuple[float, float]]
    minimum: float
    deviation: float

    def error(self, minimize: Any, seed: int, **options: Any) -> float:
        rng = np.random.default_rng(seed)

        def noisy(x: Any) -> float:
            return self.func(x) + self.deviation * rng.normal()

        result = minimize(noisy, self.bounds, random_state=seed, **options)
        return self.func(result.x) - self.minimum


def _with_noise(name: str, deviation: float) -> _Noisy:
    problem = PROBLEMS[name]
    return _Noisy(problem.func, problem.bounds, problem.minimum, deviation)


def _tutorial(x: list[float]) -> float:
    """From scikit-optimize's introduction to Bayesian optimisation."""
    return float(np.sin(5 * x[0]) * (1 - np.tanh(x[0] ** 2)))


def _forrester(x: list[float]) -> float:
    return float((6 * x[0] - 2) ** 2 * np.sin(12 * x[0] - 4))


def _two_sines(x: list[float]) -> float:
    return float(np.sin(x[0]) + np.sin(10 * x[0] / 3))


def _svm_tuning(minimize: Any, seed: int) -> float:
    """The cross-validated error rate of an SVM on the breast cancer data, after 30 calls."""
    features, labels = load_breast_cancer(return_X_y=True)

    def error_rate(x: list[float]) -> float:
        model = make_pipeline(StandardScaler(), SVC(C=x[0], gamma=x[1]))
        return 1 - float(cross_val_score(model, features, labels, cv=3).mean())

    space = [(1e-3, 1e4, "log-uniform"), (1e-6, 10.0, "log-uniform")]
    return float(minimize(error_rate, space, n_calls=30, random_state=seed).fun)


_TUTORIAL = _Noisy(_tutorial, [(-2.0, 2.0)], -0.90943, 0.1)
_FORRESTER = _Noisy(_forrester, [(0.0, 1.0)], -6.02074, 0.5)
_TWO_SINES = _Noisy(_two_sines, [(2.7, 7.5)], -1.8996, 0.1)
_TASKS: dict[str, Callable[[Any, int], float]] = {
    "tutorial, 20 calls": partial(_TUTORIAL.error, n_calls=20),
    "tutorial, 15 calls, its options": partial(
        _TUTORIAL.error, n_calls=15, n_initial_points=5, noise=0.01
    ),
    "Forrester, 15 calls": partial(_FORRESTER.error, n_calls=15),
    "two sines, 15 calls": partial(_TWO_SINES.error, n_calls=15),
    "Branin, 20 calls": partial(_with_noise("branin", 1.0).error, n_calls=20),
    "Styblinski-Tang, 25 calls": partial(_with_noise("styblinski-tang-2", 2.0).error, n_calls=25),
    "Branin, 50 calls": partial(_with_noise("branin", 1.0).error, n_calls=50),
    "SVM tuning": _svm_tuning,
}


def _score(job: tuple[str, str, int]) -> float:
    task, method, seed = job
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return _TASKS[task](_METHODS[method], seed)


def noise(seeds: Sequence[int], workers: int) -> str:
    jobs = [(task, method, seed) for task in _TASKS for method in _METHODS for seed in seeds]
    with ProcessPoolExecutor(workers) as pool:
        scores = np.array(list(tqdm(pool.map(_score, jobs), total=len(jobs))))
    cells = [
        f"{np.median(s):.4f} ({s.mean():.4f} ± {s.std() / len(s) ** 0.5:.4f})"
        for s in scores.reshape(-1, len(seeds))
    ]
    rows = np.column_stack([list(_TASKS), np.reshape(cells, (len(_TASKS), -1))]).tolist()
    return table(["median (mean ± standard error)", *_METHODS], rows)
