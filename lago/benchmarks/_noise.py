"""Noisy and stepped objectives, against `gp_minimize` at equal calls."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from skopt import gp_minimize
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lago import lago_minimize
from lago.benchmarks._catalogue import PROBLEMS
from lago.benchmarks._tables import table

_METHODS = {
    "gp_minimize": gp_minimize,
    "lago_minimize": lago_minimize,
    'with noise="gaussian"': partial(lago_minimize, noise="gaussian"),
}


def _noisy_branin(minimize: Any, seed: int) -> float:
    """The true error at the returned point, after 50 calls with noise of deviation 1."""
    branin, rng = PROBLEMS["branin"], np.random.default_rng(seed)
    result = minimize(
        lambda x: branin.func(x) + rng.normal(), branin.bounds, n_calls=50, random_state=seed
    )
    return branin.func(result.x) - branin.minimum


def _svm_tuning(minimize: Any, seed: int) -> float:
    """The cross-validated error rate of an SVM on the breast cancer data, after 30 calls."""
    features, labels = load_breast_cancer(return_X_y=True)

    def error_rate(x: list[float]) -> float:
        model = make_pipeline(StandardScaler(), SVC(C=x[0], gamma=x[1]))
        return 1 - float(cross_val_score(model, features, labels, cv=3).mean())

    space = [(1e-3, 1e4, "log-uniform"), (1e-6, 10.0, "log-uniform")]
    return float(minimize(error_rate, space, n_calls=30, random_state=seed).fun)


_TASKS = {"noisy Branin": _noisy_branin, "SVM tuning": _svm_tuning}


def _score(job: tuple[str, str, int]) -> float:
    task, method, seed = job
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _TASKS[task](_METHODS[method], seed)


def noise(seeds: Sequence[int], workers: int) -> str:
    jobs = [(task, method, seed) for task in _TASKS for method in _METHODS for seed in seeds]
    with ProcessPoolExecutor(workers) as pool:
        scores = np.reshape(
            list(tqdm(pool.map(_score, jobs), total=len(jobs))), (len(_TASKS), -1, len(seeds))
        )
    rows = [
        [
            task,
            *(f"{np.median(s):.4f} ({s.mean():.4f} ± {s.std() / len(s) ** 0.5:.4f})" for s in row),
        ]
        for task, row in zip(_TASKS, scores, strict=True)
    ]
    return table(["median (mean ± standard error)", *_METHODS], rows)
