"""What SciPy's own bounded methods accept, and the budget through SciPy's wrappers."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    NonlinearConstraint,
    OptimizeWarning,
    basinhopping,
    minimize,
)
from scipy.sparse.linalg import aslinearoperator
from support import SQUARE, never, q, q_gradient

from lago import LagoWarning, Status, scipy_method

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


@pytest.mark.parametrize("bounds", [[(0, 1)] * 3, [(np.inf, None)], [(1, 0)], [(0, np.nan)]])
def test_bad_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="`bounds`"):
        minimize(never, [0.5, 0.5], method=scipy_method, bounds=bounds)


def test_basinhopping():
    settings = {"method": scipy_method, "bounds": SQUARE, "options": OPTIONS}
    hopped = basinhopping(q, [1, 1], 2, stepsize=9, minimizer_kwargs=settings, seed=1)
    assert hopped.nfev == 24 and "lowest_optimization_result" in repr(hopped)


def test_a_result_with_failures_prints_within_scipys():
    settings = {"method": scipy_method, "options": OPTIONS}
    hopped = basinhopping(
        lambda x: np.nan if x[0] > 1 else q(x), [1, 1], 0, minimizer_kwargs=settings
    )
    assert hopped.lowest_optimization_result.failures and "was nan" in repr(hopped)


def solve(options=None, **given):
    options = {"n_calls": 25, "random_state": 0} | (options or {})
    return minimize(q, [0.9, 0.9], method=scipy_method, jac=q_gradient, options=options, **given)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (lambda: None, [0.3, 0.3]),
        (lambda: zip([0.5, None], [None, 2], strict=True), [0.5, 0.3]),
        (lambda: Bounds(0.5), [0.5, 0.5]),
        (lambda: [(np.array([0.5]), np.inf), (None, None)], [0.5, 0.3]),
        (lambda: ((-5, 0), (0, 5)), [0, 0.3]),
    ],
)
def test_bounds_in_scipys_forms(bounds, expected):
    assert np.allclose(solve(bounds=bounds()).x, expected)


HALF = {"type": "ineq", "fun": lambda x: x[0] - 0.5}


@pytest.mark.parametrize(
    "constraints",
    [
        lambda: {0: HALF}.values(),
        lambda: (each for each in [HALF]),
        lambda: [HALF, {"type": "eq", "fun": lambda x: x[:0], "jac": lambda x: np.zeros((0, 2))}],
        lambda: {"type": "ineq", "fun": lambda x, a, b: b * x[0] - a, "args": np.array([1, 2])},
        lambda: {"type": "ineq", "fun": lambda x, a: a[1] * x[0] - a[0], "args": np.array([1, 2])},
    ],
)
def test_constraints_in_scipys_forms(constraints):
    assert np.allclose(solve(constraints=constraints()).x, [0.5, 0.3])


def test_a_constraint_with_no_values_limits_nothing():
    result = solve(constraints={"type": "ineq", "fun": lambda x: []})
    assert result.converged and result.success and result.fun < 1e-20 and result.maxcv == 0


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_a_hessian_need_not_be_dense(form):
    result = solve(hess=lambda x: form(2 * np.eye(2)))
    assert result.nhev and result.func_vals[:4].min() < 1e-20


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"options": {"ftol": 1e-9, "eps": 1}}, "eps, ftol"),
        ({"hess": BFGS()}, "`hess`"),
        ({"hess": SR1()}, "`hess`"),
        ({"hess": "3-point"}, "`hess`"),
        ({"hessp": never}, "`hessp`"),
        ({"hess": never, "constraints": NonlinearConstraint(sum, 0, 9)}, "`hess`"),
        ({"constraints": NonlinearConstraint(sum, 0, 9, hess=never)}, "`hess`"),
        ({"constraints": NonlinearConstraint(sum, 0, 9, keep_feasible=True)}, "`keep_feasible`"),
    ],
)
def test_what_we_cannot_use_gets_one_warning_at_the_users_line(given, named):
    with pytest.warns(OptimizeWarning, match=named) as said:
        assert solve(**given).fun < 1e-20
    assert [(w.filename, issubclass(w.category, LagoWarning)) for w in said] == [(__file__, True)]


@pytest.mark.parametrize("maxiter", [0, 3, 70.0])
def test_maxiter_limits_the_steps(maxiter):
    result = solve({"maxiter": maxiter, "n_calls": None, "tol": 0})
    assert result.nit == maxiter and result.status is Status.BUDGET and "maxiter" in result.message


def test_callbacks_in_scipys_forms():
    class Log(list):
        def __call__(self, x):
            self.append(x)

    log, plain = Log(), []
    assert solve(callback=log).nfev == len(log)
    assert solve(callback=plain.append).nfev == len(plain)
    assert solve(callback=lambda x, state: state.nfev == 3).nfev == 3
