"""Noisy and stepped objectives."""

import numpy as np
import pytest
from support import BRANIN, SQUARE, q, q_gradient

from lago import Composer, LagoWarning, lago_minimize
from lago.strategies import AcquisitionSearch


def noisy(function, deviation, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + deviation * rng.normal()


@pytest.mark.parametrize("jac", [None, BRANIN.jac])
@pytest.mark.parametrize("kind", ["noise", "steps"])
def test_an_undeclared_rough_objective_warns_once_and_does_not_drain_the_budget(kind, jac):
    func = (
        noisy(BRANIN.func, 0.3) if kind == "noise" else lambda x: np.floor(BRANIN.func(x) * 5) / 5
    )
    with pytest.warns(LagoWarning, match="noisy or stepped") as caught:
        result = lago_minimize(func, BRANIN.bounds, jac=jac, n_calls=70, random_state=0, tol=0)
    assert len(caught) == 1 and result.step_kinds.count("local") < result.nfev / 2
    assert BRANIN.func(result.x) < BRANIN.minimum + 0.5


@pytest.mark.parametrize("jac", [None, q_gradient])
def test_local_steps_do_not_chase_gains_below_a_known_noise(jac):
    result = lago_minimize(noisy(q, 0.01), SQUARE, jac=jac, noise=1e-4, n_calls=40, random_state=0)
    assert (result.local_gains[np.array(result.step_kinds) == "local"] >= 0.01).all()
    assert result.models[-1].noise_ == pytest.approx(1e-4) and q(result.x) < 0.02


def test_an_unknown_noise_is_estimated():
    result = lago_minimize(noisy(q, 0.01), SQUARE, noise="gaussian", n_calls=50, random_state=0)
    assert 0.5e-4 < result.models[-1].noise_ < 2e-4


def test_scikit_optimizes_way_of_saying_exact_costs_no_precision():
    assert (
        lago_minimize(BRANIN.func, BRANIN.bounds, noise=1e-10, n_calls=30, random_state=0).fun
        < BRANIN.minimum + 1e-10
    )


def right_basins(**options):
    """In how many of 20 runs scikit-optimize's tutorial function ends in its lowest basin."""

    def tutorial(x):
        return np.sin(5 * x[0]) * (1 - np.tanh(x[0] ** 2))

    results = (
        lago_minimize(noisy(tutorial, 0.1, seed), [(-2.0, 2.0)], random_state=seed, **options)
        for seed in range(20)
    )
    return sum(tutorial(result.x) < -0.4 for result in results)


def test_a_small_budget_is_not_spent_on_repeats_in_the_wrong_basin():
    options = {"n_calls": 15, "n_initial_points": 5, "noise": 0.01}
    plain = Composer(global_proposer=AcquisitionSearch(fill_below=0))
    assert right_basins(**options) >= 16 > right_basins(composer=plain, **options)


@pytest.mark.filterwarnings("ignore:.*noisy or stepped")
def test_nor_is_it_when_the_noise_is_undeclared():
    assert right_basins(n_calls=20) >= 16


def test_in_a_small_budget_one_call_reveals_the_noise():
    with pytest.warns(LagoWarning, match="noisy or stepped"):
        result = lago_minimize(noisy(q, 0.1), SQUARE, n_calls=12, random_state=0)
    assert result.step_kinds.count("local") <= 2


@pytest.mark.parametrize("seed", range(4))
def test_one_call_keeps_a_noisy_guess_from_getting_a_descent(seed):
    options = {"x0": [0.9] * 6, "n_calls": 12, "random_state": seed}
    with pytest.warns(LagoWarning, match="noisy or stepped"):
        result = lago_minimize(noisy(q, 0.1), [(0.0, 1.0)] * 6, **options)
    assert result.step_kinds[:3] == ["initial", "local", "initial"]


@pytest.mark.filterwarnings("ignore::lago.LagoWarning")
@pytest.mark.parametrize("x0", [None, [0.9, 0.8]])
def test_descents_leave_a_coarsely_stepped_objective_most_of_a_small_budget(x0):
    runs = [
        lago_minimize(lambda x: round(30 * q(x)), SQUARE, x0=x0, n_calls=25, random_state=seed)
        for seed in range(5)
    ]
    assert all(result.fun == 0 for result in runs)
    assert np.mean([result.step_kinds.count("local") for result in runs]) < 10
