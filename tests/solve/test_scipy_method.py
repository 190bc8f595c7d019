"""What SciPy's own bounded methods accept, and the budget through SciPy's wrappers."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds, basinhopping, minimize
from support import SQUARE, never, q, q_gradient

from lago import scipy_method

OPTIONS = {"n_calls": 8, "tol": 0, "random_state": 0}


def test_threads_do_not_share_scipys_cache():
    calls, together = [], threading.Barrier(4, timeout=60)

    def func(x):
        calls.append(x)
        if len(calls) <= 4:
            together.wait()
        return q(x), q_gradient(x)

    with ThreadPoolExecutor(4) as pool:
        options = OPTIONS | {"executor": pool, "n_parallel": 4, "n_initial_points": 5}
        result = minimize(func, [0, 0], (), scipy_method, True, bounds=SQUARE, options=options)
    assert len(calls) == result.nfev == 8
    assert list(result.func_vals) == [q(x) for x in result.x_iters]


@pytest.mark.parametrize("failure", [np.nan, (np.nan, None), (np.inf, [0, 0], "extra")], ids=str)
def test_a_failure_is_one_call(failure):
    calls = []

    def func(x):
        calls.append(x)
        return failure if x[0] > 0.5 else (q(x), q_gradient(x))

    result = minimize(func, [0.9, 0], (), scipy_method, True, bounds=SQUARE, options=OPTIONS)
    assert len(calls) == result.nfev == 8 and 0 in result.failures


@pytest.mark.parametrize("bounds", [[(0, 1)], Bounds(0, 1), Bounds([0, 0], 1), [(0, 1)] * 2])
def test_one_pair_stands_for_all_and_x0_is_clipped(bounds):
    result = minimize(q, [-2, 1.5], method=scipy_method, bounds=bounds, options=OPTIONS)
    assert result.x_iters[0] == [0, 1] and result.nfev == 8


@pytest.mark.parametrize("bounds", [[(0, 1)] * 3, [(0, None)], [(1, 0)], Bounds(0, np.inf)])
def test_bad_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="`bounds`"):
        minimize(never, [0.5, 0.5], method=scipy_method, bounds=bounds)


def test_basinhopping():
    settings = {"method": scipy_method, "bounds": SQUARE, "options": OPTIONS}
    assert basinhopping(q, [1, 1], 2, stepsize=9, minimizer_kwargs=settings, seed=1).nfev == 24
