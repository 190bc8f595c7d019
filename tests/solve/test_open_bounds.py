"""Open sides: descents that go as far as they must, and the window of the global search."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    least_squares,
    rosen,
    rosen_der,
)
from skopt.plots import plot_evaluations, plot_objective
from skopt.space import Real
from support import Counted, assert_no_repeats, never, q, until_converged

from lago import Optimizer, Status, lago_least_squares, lago_minimize, load_result
from lago.plots import plot_iteration

OPEN = (None, None)


def far_bowl(x):
    offsets = np.array(x) - [300, -40]
    return float(offsets @ offsets + 1e-3 * offsets[0] ** 4), 2 * offsets + [
        4e-3 * offsets[0] ** 3,
        0,
    ]


@pytest.mark.parametrize("far", [2, 1e3, 1e11])
@pytest.mark.parametrize("jac", ["given", None, "2-point"])
def test_a_descent_goes_as_far_as_it_must(far, jac):
    def func(x):
        return rosen(np.array(x) / far) if far < 1e4 else q(np.array(x) / far + 0.3 - 1)

    def grad(x):
        return (
            rosen_der(np.array(x) / far) / far if far < 1e4 else 2 * (np.array(x) / far - 1) / far
        )

    given = grad if jac == "given" else jac
    result = until_converged(
        func, [OPEN, (-np.inf, np.inf)], jac=given, x0=[-1.2, 1.0], n_calls=600
    )
    assert result.converged and np.allclose(result.x, far, rtol=1e-7, atol=0)
    assert all(low < x < high for x, (low, high) in zip(result.x, result.space.bounds, strict=True))
    assert_no_repeats(result.x_iters)


def test_crossing_the_window_costs_about_what_a_box_does():
    costs = [
        until_converged(
            lambda x: (rosen(np.array(x) / 1e3), rosen_der(np.array(x) / 1e3) / 1e3),
            box,
            jac=True,
            x0=[1.0] * 6,
        ).nfev
        for box in ([OPEN] * 6, [(-4e3, 4e3)] * 6)
    ]
    assert costs[0] < 1.3 * costs[1]


def test_a_finite_side_holds_and_other_dimensions_stay_as_they_are():
    func = Counted(lambda x: (x[0] + 5) ** 2 + (x[1] + 70) ** 2 + (x[2] != "b") + (x[3] - 2) ** 2)
    space = [Real(0, np.inf, name="a"), (None, 3), ["a", "b"], (0, 4)]
    result = lago_minimize(func, space, x0=[1.0, 1.0, "a", 0], n_calls=150, random_state=0)
    assert min(x[0] for x in func.points) == 0 and max(x[1] for x in func.points) <= 3
    assert np.allclose(result.x[:2], [0, -70]) and result.x[2:] == ["b", 2]
    assert "`a` from 0 to 11" in result.message


def test_a_logarithmic_dimension_may_be_open():
    result = until_converged(lambda x: np.log(x[0] / 1e-12) ** 2, [(*OPEN, "log-uniform")], x0=[1])
    assert result.x[0] == pytest.approx(1e-12, rel=1e-7)


@pytest.mark.parametrize("with_jacobian", [True, False])
def test_a_fit_and_its_errors_agree_with_scipy(with_jacobian):
    t = np.linspace(0, 4, 30)
    data = 3e5 * np.exp(-0.8 * t) + 1e3 * np.sin(37 * t * t)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) - data

    def jacobian(p):
        return np.exp(-p[1] * t)[:, None] * np.column_stack([0 * t + 1, -p[0] * t])

    theirs = least_squares(residuals, [3e5, 0.8], jacobian, xtol=1e-15, ftol=1e-15)
    errors = np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)) * 2 * theirs.cost / 28)
    jac = jacobian if with_jacobian else None
    ours = lago_least_squares(
        residuals, [OPEN] * 2, jac=jac, x0=[1, 1], n_calls=130, random_state=0
    )
    assert ours.converged and np.allclose(ours.x, theirs.x, rtol=1e-7)
    assert np.allclose(ours.standard_errors, errors, rtol=1e-3)


def test_the_feasible_set_may_lie_outside_the_first_window():
    disc = NonlinearConstraint(
        lambda x: (x[0] - 500) ** 2 + x[1] ** 2, -np.inf, 4, jac=lambda x: 2 * (x - [500, 0])
    )
    options = {"jac": True, "x0": [1, 1]}
    result = until_converged(lambda x: (sum(x), [1, 1]), [OPEN] * 2, constraints=disc, **options)
    assert np.allclose(result.x, [500 - 2**0.5, -(2**0.5)], atol=1e-6)

    func, line = (
        Counted(lambda x: (q(x), 2 * (np.array(x) - 0.3))),
        LinearConstraint([1, 2], 5e3, 5e3),
    )
    result = until_converged(func, [OPEN, (0, None)], constraints=line, **options)
    assert np.allclose(result.x, 0.3 + np.array([1, 2]) * (5e3 - 0.9) / 5)
    assert np.allclose(np.array(func.points) @ [1, 2], 5e3, rtol=1e-12)


def test_the_window_follows_the_minima():
    def ripples(x):
        return np.cos(x[0]) + 1e-3 * (x[0] - 60) ** 2

    result = lago_minimize(ripples, [OPEN], x0=[1.0], n_calls=200, tol=0, random_state=0)
    grid = np.linspace(0, 120, 100_001)
    assert result.converged and result.fun <= ripples([grid]).min()
    ((low, high),) = result.space.bounds
    assert low == -9 and 80 < high < 1500


@pytest.mark.parametrize("seed", range(3))
def test_descents_that_do_not_lead_neither_move_the_edge_nor_find_minima_on_it(seed):
    def well(x):
        size = 1 + np.square(x).sum()
        return -2 / size - 0.5 * np.tanh(size / 300), np.array(x) * (
            4 / size**2 - 1 / 300 / np.cosh(size / 300) ** 2
        )

    result = lago_minimize(well, [OPEN] * 2, jac=True, x0=[0.5, 0.5], tol=0, random_state=seed)
    assert result.space.bounds == [(-9.5, 10.5)] * 2 and len(result.minima) == 1


@pytest.mark.parametrize("fall", [lambda v: v, lambda v: -v * v, lambda v: -np.exp(v)])
def test_an_objective_that_falls_without_end_is_reported(fall):
    result = lago_minimize(lambda x: fall(x[0]) + x[1] ** 2, [OPEN, (-1.0, 1.0)], x0=[1.0, 1.0])
    assert result.status is Status.UNBOUNDED and result.nfev < 60
    assert not (result.success or result.converged or result.minima)


def test_a_slow_fall_is_suspected_and_a_steep_one_that_ends_is_not():
    slow = lago_minimize(lambda x: -np.log1p(x[0] ** 2), [OPEN], x0=[1.0], n_calls=40)
    assert not slow.converged and "there may be no minimum" in slow.message

    def tail(x):
        height = np.exp(-((x[0] - 200) ** 2) / 200)
        return -height, [height * (x[0] - 200) / 100]

    steep = until_converged(tail, [OPEN], jac=True, x0=[1.0])
    assert steep.success and steep.x[0] == pytest.approx(200)


@pytest.mark.parametrize("composer", ["paper", "paper-grad"])
def test_any_local_proposer_crosses_the_edge(composer):
    result = lago_minimize(far_bowl, [OPEN] * 2, jac=True, x0=[1, 1], composer=composer)
    assert np.allclose(result.x, [300, -40], atol=1e-3)


def test_without_a_start_the_error_names_the_dimension_and_both_remedies():
    with pytest.raises(ValueError, match=r"`dimensions\[1\]`.*finite bounds.*`x0`"):
        lago_minimize(never, [(0.0, 1.0), (0, None)])


@pytest.mark.parametrize("side", [(np.inf, None), (np.nan, None), (0, None, "log-uniform")])
def test_an_open_dimension_must_hold_a_value(side):
    with pytest.raises(ValueError, match=r"`dimensions\[0\]`"):
        lago_minimize(never, [side], x0=[1.0])


@pytest.mark.parametrize(
    ("side", "start", "moved"),
    [((0.0, 2.0), 2 + 4e-16, 2), ((0, None), -1e-17, 0), ((0.0, 0.1), np.float32(0.1), 0.1)],
)
def test_rounding_does_not_put_a_start_outside(side, start, moved):
    assert lago_minimize(q, [side], x0=[start], n_calls=1).x == [moved]
    with pytest.raises(ValueError, match="`x0`"):
        lago_minimize(never, [side], x0=[start + 1e-3 * np.sign(float(start) - moved)])


@pytest.mark.parametrize("jac", [True, "2-point"])
def test_a_run_resumes_exactly_wherever_it_was_stopped(tmp_path, jac):
    def run(**options):
        func = far_bowl if jac is True else lambda x: far_bowl(x)[0]
        return lago_minimize(
            func, [OPEN] * 2, jac=jac, x0=[1, 1], n_calls=30, random_state=0, **options
        )

    whole, path = run(), tmp_path / "run.jsonl"
    for n in range(2, 20):
        part = run(checkpoint=path, callback=lambda result, n=n: result.nfev >= n)
    assert load_result(path).space.bounds == part.space.bounds != [(-9, 11)] * 2
    assert run(checkpoint=path).x_iters == whole.x_iters


def test_a_stored_journal_opens():
    stored = load_result(Path(__file__).parents[1] / "data" / "journal-v5.jsonl")
    assert stored.nfev == 12 and stored.space.bounds == [(-9, 1331), (-99, 5)]


def test_points_that_are_told_or_in_flight_move_with_the_window():
    optimizer = Optimizer([OPEN] * 2, jac="2-point", x0=[1.0, 1.0], random_state=0)
    for step in range(60):
        asked = optimizer.ask(3)
        if step in (1, 9):
            optimizer.tell(stray := [-1e3 * step, 50.0], far_bowl(stray)[0])
            optimizer = pickle.loads(pickle.dumps(optimizer))
        result = optimizer.tell(asked, [far_bowl(x)[0] for x in asked])
    assert result.step_kinds.count("told") == 2 and np.allclose(result.x, [300, -40], atol=1e-4)
    assert 0 <= optimizer.state.points.min() <= optimizer.state.points.max() <= 1


def test_parallel_runs_cross_the_edge():
    with ThreadPoolExecutor(4) as pool:
        options = {"executor": pool, "n_parallel": 4, "n_calls": 300}
        result = until_converged(far_bowl, [OPEN] * 2, jac=True, x0=[1, 1], **options)
    assert np.allclose(result.x, [300, -40], atol=1e-6)


def test_models_and_plots_are_those_of_the_last_window():
    optimizer = Optimizer(Bounds([-np.inf] * 2), jac=True, x0=[1, 1], random_state=0)
    result = optimizer.run(far_bowl, 30)
    for model in result.models[0], result.models[-1]:
        seen = result.space.transform(result.x_iters[:1])
        assert model.predict(seen) == pytest.approx(result.func_vals[0], rel=0.05)
    assert plot_iteration(optimizer).get_xlim() == pytest.approx(result.space.bounds[0])
    plot_evaluations(result)
    plot_objective(result, n_points=4, n_samples=4)


@pytest.mark.parametrize("factor", [1.0, 1e9])
def test_the_window_does_not_confine_what_a_linear_constraint_ties_to_it(factor):
    tie = LinearConstraint([[factor, -1]], -np.inf, 0)
    for first in (OPEN, (0.0, 20.0)):
        result = until_converged(
            lambda x: (x[0] - 8) ** 2, [first, OPEN], x0=[0.0, 0.0], constraints=tie
        )
        assert result.converged and result.x[0] == pytest.approx(8)


def test_nor_does_it_confine_whole_numbers():
    tie = LinearConstraint([[100, -1]], 0, 0)
    result = lago_minimize(lambda x: (x[0] - 7) ** 2, [(0, 9), OPEN], x0=[0, 0.0], constraints=tie)
    assert result.x == [7, pytest.approx(700)]


@pytest.mark.parametrize("best", [3e-24, 3e22, 1e-200])
def test_on_a_logarithmic_dimension_no_number_is_too_far(best):
    side = (*OPEN, "log-uniform")
    result = until_converged(lambda x: np.log(x[0] / best) ** 2, [side], x0=[1.0])
    assert result.converged and result.x[0] == pytest.approx(best, rel=1e-6, abs=0)
    assert lago_minimize(lambda x: np.log(x[0]), [side], x0=[1.0]).status is Status.UNBOUNDED


@pytest.mark.parametrize("box", [None, Bounds(), Bounds(0, np.inf)])
def test_one_pair_of_sides_or_none_stands_for_all(box):
    assert until_converged(q, box, x0=[1.0, 2.0, 3.0]).x == pytest.approx([0.3] * 3)


def test_the_first_descent_can_be_drawn():
    optimizer = Optimizer([OPEN] * 2, x0=[1.0, 2.0], jac=True)
    optimizer.run(far_bowl, 3)
    assert "trust region" in plot_iteration(optimizer).get_legend_handles_labels()[1]
