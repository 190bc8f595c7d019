"""The estimate of a miss, the stop that rests on it, and the table of descents."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, rosen, rosen_der
from support import BRANIN, DECAY_BOX, SQUARE, decay_residuals, never, q, q_gradient

from lago import LagoWarning, Optimizer, Status, lago_least_squares, lago_minimize, scipy_method
from lago.benchmarks import PROBLEMS
from lago.plots import plot_descents


def solved(problem=BRANIN, **options):
    options = {"jac": True, "n_calls": 400, "random_state": 0} | options
    return lago_minimize(lambda x: (problem.func(x), problem.jac(x)), problem.bounds, **options)


def test_a_run_stops_as_soon_as_its_estimate_is_low_enough():
    seen = []
    result = solved(callback=lambda r: seen.append((r.miss_chance, r.converged)))
    chances, converged = np.transpose(seen)
    assert result.status is Status.MISS_CHANCE and "`miss_chance`" in result.message
    assert result.miss_chance == chances[-1] <= 0.01 < chances[:-1].min() and result.nfev < 150
    assert (chances[: converged.argmax()] == 1).all() and chances[converged.argmax()] < 1
    assert f"miss_chance: {result.miss_chance:.2g}" in repr(result)
    early = solved(miss_chance=0.2)
    assert (
        early.nfev == 1 + (chances <= 0.2).argmax()
        and early.x_iters == result.x_iters[: early.nfev]
    )


def test_one_means_one_descent_however_it_ends():
    result = minimize(
        rosen, [-1.2, 1], jac=rosen_der, method=scipy_method, options={"miss_chance": 1}
    )
    assert result.converged and "one descent" in result.message
    assert set(result.step_kinds[1:]) == {"local"} and len(result.descents["cost"]) == 1
    flat = lago_minimize(lambda x: 1.0, SQUARE, x0=[0.5, 0.5], miss_chance=1)
    assert flat.descents["ending"] == ["flat"] and flat.nfev < 10 and flat.miss_chance == 1


@pytest.mark.parametrize("options", [{"tol": 0}, {"miss_chance": 0}])
def test_the_stop_can_be_turned_off(options):
    result = solved(n_calls=160, **options)
    assert result.nfev == 160 and result.miss_chance < 0.01


def test_a_given_tolerance_and_the_papers_stop_still_end_a_run():
    assert solved(tol=1e-2, miss_chance=1e-9).status is Status.TOLERANCE
    assert solved(composer="paper").status is Status.TOLERANCE


def test_ask_and_tell_and_fits_have_it_too():
    optimizer = Optimizer(DECAY_BOX, least_squares=True, random_state=0, miss_chance=0.2)
    while request := optimizer.request():
        told = optimizer.tell(request.x, decay_residuals(request.x))
    result = lago_least_squares(
        decay_residuals, DECAY_BOX, random_state=0, miss_chance=0.2, n_calls=900
    )
    assert told.miss_chance == result.miss_chance <= 0.2 and told.x_iters == result.x_iters


def test_nothing_can_be_said_under_heavy_noise():
    rng = np.random.default_rng(0)
    result = lago_minimize(
        lambda x: q(x) + 0.1 * rng.normal(), SQUARE, noise="gaussian", n_calls=50
    )
    assert result.miss_chance == 1


def test_it_stays_high_while_new_minima_turn_up_or_choices_are_unexplored():
    assert solved(PROBLEMS["griewank-2"], n_calls=150).miss_chance > 0.2
    space, options = [*SQUARE, list("abcdefghijklmnopqrst")], {"n_calls": 70, "random_state": 0}
    result = lago_minimize(
        lambda x: (q(x[:2]), q_gradient(x[:2])), space, jac=True, n_initial_points=5, **options
    )
    tried = {end[2] for end in result.descents["end"]}
    assert result.miss_chance >= 1 - len(tried) / 20 > 0.1


@pytest.mark.parametrize("name", ["styblinski-tang-2", "hartmann-3", "camel", "goldstein-price"])
def test_a_run_that_stops_at_five_percent_has_the_best_of_several_minima(name):
    result = solved(PROBLEMS[name], miss_chance=0.05)
    assert result.status is Status.MISS_CHANCE and result.fun < PROBLEMS[name].minimum + 1e-9


@pytest.mark.parametrize("value", [-0.1, 1.5, np.nan, "low"])
def test_a_bad_value_is_named(value):
    with pytest.raises((ValueError, TypeError), match="miss_chance"):
        lago_minimize(never, SQUARE, miss_chance=value)


def test_it_is_not_ignored_in_silence_where_nothing_descends():
    with pytest.warns(LagoWarning, match="miss_chance"):
        result = lago_minimize(q, [(0, 3), (0, 3)], miss_chance=0.1, n_calls=30)
    assert result.status is Status.EXHAUSTED and result.miss_chance == 0


def test_the_table_accounts_for_the_descents_and_the_picture_shows_each():
    problem = PROBLEMS["styblinski-tang-2"]
    result = solved(problem, n_calls=120)
    table = pd.DataFrame(result.descents)
    assert table.cost.sum() == result.step_kinds.count("local") and len(table) > 5
    assert table.value.tolist() == list(map(problem.func, table.end))
    assert all(start in result.x_iters for start in table.start)
    # The basins of this function are its quadrants, near enough.
    for _, rows in table[table.basin >= 0].groupby("basin"):
        assert len({tuple(np.sign(end)) for end in rows.end}) == 1
    assert table.value[table.basin == 0].min() == pytest.approx(problem.minimum)
    drawn = np.vstack([line.get_xydata() for line in plot_descents(result).lines])
    assert sorted(drawn[:, 0]) == list(range(1, len(table) + 1))
    assert sorted(drawn[:, 1]) == sorted(table.value)


def test_one_descent_from_a_guess_says_nothing_of_the_rest():
    assert solved(x0=[0.0, 5.0], miss_chance=1).miss_chance == 1
    assert "informed" in solved(x0=[0.0, 5.0], miss_chance=0.9).step_kinds


def test_a_long_first_descent_leaves_room_for_short_ones():
    result = lago_minimize(rosen, [(-2.0, 2.0)] * 2, x0=[-1.2, 1.0], n_calls=180, random_state=0)
    assert result.descents["cost"][0] > 180 / 3 and len(result.descents["cost"]) > 1
