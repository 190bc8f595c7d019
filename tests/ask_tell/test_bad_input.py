"""Bad input is refused by name, before any evaluation."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import Bounds
from sklearn.linear_model import LinearRegression
from skopt.space import Real
from support import SQUARE, never, q

from lago import Composer, LagoWarning, lago_minimize
from lago.local import DerivativeFreeTrustRegion, NewtonTrustRegion
from lago.strategies import GammaSelector, LengthscaleFilter
from lago.surrogates import GaussianProcess

BAD = {
    "dimensions": [
        [(1.0, 0.0)],
        [(3, 1)],
        [(0, 2**60)],
        [(0.0, np.inf)],
        [(np.nan, 1.0)],
        [(np.inf, np.inf)],
        [(-1e308, 1e308)],
        [Real(0, np.inf)],
        Bounds([0, 0], [1, np.inf]),
        [(0.0, 1.0, "log-uniform")],
        [(-2.0, -1.0, "log-uniform")],
        [(0.0, None)],
        (0.0, 1.0),
        [],
        None,
        [(0.0, 1.0)] * 201,
        [list(map(str, range(500)))],
    ],
    "n_calls": [-1, 0, np.nan, "10", None, 10**9],
    "n_initial_points": [-1, 0, 2.5, 10**9],
    "initial_point_generator": ["best", 3],
    "x0": [[0.5], [0.5, 0.5, 0.5], [0.5, 1.5], [np.nan, 0.5], [[0.5, 0.5], [2, 0]], 0.5, ["a", 0]],
    "y0": [[1.0]],
    "acq_func": ["MES", "best"],
    "acq_optimizer": ["newton"],
    "base_estimator": ["GBRT", LinearRegression(), 3],
    "random_state": [-1, "a", 0.5],
    "callback": [3, [3]],
    "n_points": [0],
    "n_restarts_optimizer": [-1],
    "xi": [np.nan],
    "kappa": [-1],
    "noise": [-1.0, "poisson"],
    "n_jobs": [0],
    "model_queue_size": [-1, "a"],
    "space_constraint": [3, lambda x: False],
    "jac": ["cs", 3, np.zeros(2)],
    "hess": [q, 3],
    "gradient_cost": [1],
    "composer": ["fast", GaussianProcess()],
    "tol": [-1],
    "catch": ["ValueError", (ValueError, 3)],
    "checkpoint": ["no/such/folder/run.jsonl", 3],
    "executor": ["threads"],
    "n_parallel": [0, 2],
}


@pytest.mark.parametrize(("name", "value"), [(n, v) for n, values in BAD.items() for v in values])
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        lago_minimize(never, **{"dimensions": SQUARE, name: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"n_calls": 5, "n_initial_points": 7, "x0": [[0.1, 0.1], [0.2, 0.2]]},
            "`n_calls` >= 9, got 5",
        ),
        ({"x0": [[0.1, 0.1]], "y0": [1, 2]}, "same length"),
        ({"x0": [0.1, 0.1], "y0": "low"}, "y0"),
        ({"x0": [0.1, 0.1], "space_constraint": lambda x: x[0] > 0.5}, "`x0` breaks"),
        ({"jac": never, "gradient_cost": -1}, "gradient_cost"),
        ({"jac": True, "acq_func": "EIps"}, "per-second"),
        ({"jac": never, "composer": Composer(local_proposer=NewtonTrustRegion())}, "needs `hess`"),
        (
            {
                "jac": never,
                "hess": never,
                "composer": Composer(local_proposer=DerivativeFreeTrustRegion()),
            },
            "not use `hess`",
        ),
        (
            {"base_estimator": "RF", "composer": Composer(surrogate=GaussianProcess(nu=3.5))},
            "conflict",
        ),
        ({"executor": ThreadPoolExecutor(1), "n_parallel": 1.5}, "n_parallel"),
    ],
)
def test_arguments_that_conflict_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lago_minimize(never, SQUARE, **options)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (Composer, "selector", GammaSelector),
        (Composer, "patience", 0),
        (GammaSelector, "gamma", -1),
        (LengthscaleFilter, "nu", np.nan),
        (GaussianProcess, "nu", 1.5),
        (GaussianProcess, "variance_bounds", (2, 1)),
    ],
)
def test_a_strategy_checks_its_settings(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        kind(**{name: value})


def test_an_option_without_effect_is_not_silent():
    with pytest.warns(LagoWarning, match="`kappa` has no effect"):
        lago_minimize(q, SQUARE, n_calls=2, acq_func="EI", kappa=3)


@pytest.mark.parametrize("value", [None, "1.0", [1.0, 2.0], 1j, {}])
def test_a_value_that_is_no_number_is_refused(value):
    with pytest.raises(ValueError, match="`func` should return a scalar"):
        lago_minimize(lambda x: value, SQUARE)


@pytest.mark.parametrize("gradient", [[1.0], np.zeros((3, 1)), np.zeros((2, 2)), 1.0, "ab"])
@pytest.mark.parametrize("together", [False, True])
def test_a_gradient_of_the_wrong_shape_is_refused_and_its_value_kept(gradient, together):
    calls = []

    def jac(x):
        calls.append(x)
        return gradient

    with pytest.raises(ValueError, match="`jac` must give") as caught:
        lago_minimize((lambda x: (q(x), jac(x))) if together else q, SQUARE, jac=together or jac)
    kept = caught.value.lago_result
    assert len(calls) == 1 and kept.func_vals[kept.x_iters.index(calls[0])] == q(calls[0])


def test_jac_true_needs_a_pair():
    with pytest.raises(ValueError, match=r"\(value, gradient\)") as caught:
        lago_minimize(q, SQUARE, jac=True)
    assert caught.value.lago_result.nfev == 1
