"""Linear and nonlinear constraints, from the call to the result."""

import pickle
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from scipy.sparse import csr_array
from skopt.space import Categorical, Integer, Real
from support import SQUARE, Counted, Wavy, assert_no_repeats, never, q, q_gradient, seeds
from support import until_converged as solve

from lago import (
    Composer,
    GlobalProposer,
    JournalError,
    LagoWarning,
    Optimizer,
    Selector,
    lago_minimize,
    load_result,
    scipy_method,
)
from lago.plots import plot_competition, plot_convergence, plot_iteration

FIXTURE = Path(__file__).parents[1] / "data" / "journal-v2.jsonl"
CUBE = [(-2.0, 3.0)] * 3


def cost(x):
    return float(np.exp(x[0] / 2) + (x[1] - 2) ** 2 + x[1] * x[2] + x[2] ** 4)


def cost_gradient(x):
    return np.array([np.exp(x[0] / 2) / 2, 2 * (x[1] - 2) + x[2], x[1] + 4 * x[2] ** 3])


def loads(x):
    return np.array([x @ x, np.sin(x[0]) + x[1] ** 2])


def loads_jacobian(x):
    return np.array([2 * x, [np.cos(x[0]), 2 * x[1], 0]])


def mixture(with_jacobian=True, factor=1.0):
    """A two-sided limit, an equality and a linear limit, of which all three are active."""
    jac = {"jac": lambda x: factor * loads_jacobian(x)} if with_jacobian else {}
    low, high = factor * np.array([[0.5, 0.4], [2, 0.4]])
    return [
        NonlinearConstraint(lambda x: factor * loads(x), low, high, **jac),
        LinearConstraint([0, 1, -1], -np.inf, 1.4),
    ]


def by_scipy(func, x, bounds, constraints):
    with warnings.catch_warnings(action="ignore"):
        return minimize(func, x, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-14)


BEST = by_scipy(cost, [-0.7, 1, -0.4], CUBE, mixture())
MODES = {
    "callable": (cost, cost_gradient, True),
    "together": (lambda x: (cost(x), cost_gradient(x)), True, True),
    "no Jacobian": (cost, cost_gradient, False),
    "none": (cost, None, False),
    "2-point": (cost, "2-point", False),
    "3-point": (cost, "3-point", False),
}


@pytest.mark.parametrize("x0", [None, [2.5, 3.0, -2.0]])
@pytest.mark.parametrize("mode", MODES)
def test_the_minimum_is_scipys_whatever_slopes_there_are(mode, x0):
    func, jac, with_jacobian = MODES[mode]
    result = solve(func, CUBE, jac=jac, x0=x0, constraints=mixture(with_jacobian))
    assert result.converged and result.success and result.maxcv < 1e-9
    assert result.fun == pytest.approx(BEST.fun, abs=1e-9) and result.cost < 120
    assert (np.array(result.x_iters) @ [0, 1, -1] <= 1.4 + 1e-12).all()
    assert_no_repeats(result.x_iters)


def test_the_multipliers_are_those_of_scipys_interior_point_method():
    optimizer = Optimizer(CUBE, jac=True, x0=[0.0, 1.0, 0.0], constraints=mixture())
    while not optimizer.state.descents:
        x = np.array(optimizer.ask())
        told = {"constraints": loads(x), "constraint_jac": loads_jacobian(x)}
        optimizer.tell(x, cost(x), grad=cost_gradient(x), **told)
    options = {"gtol": 1e-10, "barrier_tol": 1e-10}
    theirs = minimize(
        cost, BEST.x, (), "trust-constr", cost_gradient, constraints=mixture(), options=options
    )
    np.testing.assert_allclose(optimizer.state.region.multipliers, theirs.v[0], atol=1e-4)


@settings(max_examples=15)
@given(st.integers(2, 6), seeds, st.sampled_from(["callable", None, "2-point"]))
def test_on_random_problems_linear_limits_always_hold_and_a_claimed_minimum_is_one(d, seed, mode):
    problem, rng = Wavy(d, seed), np.random.default_rng(seed)
    inside = problem.low + problem.width * rng.uniform(0.3, 0.7, d)
    matrix = rng.normal(size=(3, d)) / problem.width
    low, high = matrix @ inside - [np.inf, 0.01, 0], matrix @ inside + [0.1, 0.2, (d < 3) * 1.0]

    def ball(x):
        return 0.1 - np.square((x - inside) / problem.width).sum()

    slope = {"jac": lambda x: -2 * (x - inside) / problem.width**2} if mode == "callable" else {}
    limits = [LinearConstraint(matrix, low, high), {"type": "ineq", "fun": ball, **slope}]
    jac = problem.jac if mode == "callable" else mode
    result = solve(problem.func, problem.bounds, jac=jac, constraints=limits, random_state=seed)

    outputs = np.array(result.x_iters) @ matrix.T
    assert (outputs >= low - 1e-10).all() and (outputs <= high + 1e-10).all()
    assert result.converged and result.fun == result.func_vals[result.feasible].min()
    near = np.clip(
        result.x + 1e-3 * np.outer([-1, 1], problem.width), *np.transpose(problem.bounds)
    )
    polished = by_scipy(problem.func, result.x, near.T, limits)
    assert result.fun <= polished.fun + 1e-7


@pytest.mark.parametrize("jac", ["callable", None, "2-point"])
def test_twenty_fractions_sum_to_one_at_every_point(jac):
    target = np.append(np.linspace(0.02, 0.16, 15), [-0.1] * 5)
    result = solve(
        lambda x: np.square(x - target).sum(),
        [(0.0, 1.0)] * 20,
        jac=(lambda x: 2 * (x - target)) if jac == "callable" else jac,
        constraints=LinearConstraint(np.ones(20), 1, 1),
        n_initial_points=10,
    )
    shift = min((1 - np.cumsum(np.sort(target)[::-1])) / np.arange(1, 21))
    assert np.abs(np.sum(result.x_iters, axis=1) - 1).max() < 1e-12 and np.min(result.x_iters) >= 0
    assert result.x == pytest.approx(np.maximum(target + shift, 0), abs=1e-6)


@pytest.mark.parametrize("jac", [None, "2-point"])
@pytest.mark.parametrize("lower", [-np.inf, 1.0])
def test_a_linear_constraint_is_linear_in_the_users_units(lower, jac):
    space = [(1e-6, 10.0, "log-uniform")] * 3
    result = solve(
        lambda x: -np.log(x) @ [1, 1e-2, 1e-3],
        space,
        jac=jac,
        constraints=LinearConstraint([1, 1, 1], lower, 1),
    )
    sums = np.sum(result.x_iters, axis=1)
    assert (lower - 1e-11 <= sums).all() and (sums <= 1 + 1e-11).all()
    assert result.x == pytest.approx(np.array([1, 1e-2, 1e-3]) / 1.011, rel=1e-3)


def test_inequalities_that_pinch_and_equalities_that_repeat_are_one_equality():
    rows = [[1, 1, 0], [-1, -1, 0], [0, 1, 1], [0, 2, 2]]
    limits = LinearConstraint(csr_array(rows), [-np.inf, -np.inf, 1, 2], [1, -1, 1, 2])
    result = solve(q, [(0.0, 1.0)] * 3, jac=q_gradient, constraints=limits, x0=[0.9, 0.9, 0.9])
    assert result.x == pytest.approx([1.3 / 3, 1.7 / 3, 1.3 / 3])


def test_a_mixed_space_takes_both_kinds():
    space = [Real(0, 4), Real(0, 4), Integer(1, 4), Categorical(["a", "b"]), (2.0, 2.0)]
    limits = [
        LinearConstraint([1, 0, 1, 0, 1], -np.inf, 6),
        {"type": "ineq", "fun": lambda x, k: k - x[1] ** 2 - (x[3] == "a"), "args": (4,)},
    ]
    result = lago_minimize(
        lambda x: -x[0] - x[1] + (x[2] - 2.6) ** 2, space, constraints=limits, random_state=0
    )
    assert all(x[0] + x[2] <= 4 + 1e-12 for x in result.x_iters)
    assert result.x[2:4] == [2, "b"] and result.x[:2] == pytest.approx([2, 2], abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_better_of_two_islands_is_found_from_the_worse(seed):
    def offset(x):
        return min(x - 0.2, x - [0.85, 0.7], key=np.linalg.norm)

    islands = NonlinearConstraint(
        lambda x: offset(x) @ offset(x), -np.inf, 0.01, jac=lambda x: 2 * offset(x)
    )
    # With a gradient, the start gets the first descent.
    result = lago_minimize(
        lambda x: -x[0],
        SQUARE,
        jac=lambda x: [-1.0, 0.0],
        x0=[0.2, 0.2],
        constraints=islands,
        n_calls=70,
        random_state=seed,
    )
    assert [minimum.fun for minimum in result.minima] == pytest.approx([-0.95, -0.3])


@pytest.mark.parametrize("mode", ["callable", "together"])
@pytest.mark.parametrize("threads", [0, 3])
def test_constraints_follow_the_objective_once_at_each_point(mode, threads):
    last, calls = threading.local(), {"values": [], "jacobian": []}

    def remembering(function):
        def call(x):
            last.x = list(x)
            return function(x)

        return call

    def following(name, function):
        def call(x):
            assert x.tolist() == last.x
            calls[name].append(last.x)
            return function(x)

        return call

    func, jac, _ = MODES[mode]
    limit = {"fun": following("values", loads), "jac": following("jacobian", loads_jacobian)}
    with ThreadPoolExecutor(3) as pool:
        result = lago_minimize(
            remembering(func),
            CUBE,
            jac=jac is True or remembering(jac),
            constraints={"type": "ineq", **limit},
            n_calls=30,
            **({"executor": pool, "n_parallel": threads} if threads else {}),
        )
    assert sorted(calls["values"]) == sorted(result.x_iters)
    assert len(calls["jacobian"]) == result.njev > 0


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_constraints_travel_to_other_processes():
    limit = NonlinearConstraint(loads, -np.inf, [1, 0.5])
    with ProcessPoolExecutor(2) as pool:
        result = lago_minimize(
            cost, CUBE, constraints=limit, n_calls=14, executor=pool, n_parallel=2
        )
    np.testing.assert_array_equal(
        result.constraint_vals, [loads(np.array(x)) for x in result.x_iters]
    )


@pytest.mark.parametrize("mode", ["callable", "none"])
@pytest.mark.parametrize("factor", [2.0**-40, 2.0**40])
def test_a_constraints_units_do_not_change_the_run(factor, mode):
    func, jac, with_jacobian = MODES[mode]
    plain, scaled = (
        lago_minimize(func, CUBE, jac=jac, constraints=limits, n_calls=45, random_state=0)
        for limits in (mixture(with_jacobian), mixture(with_jacobian, factor))
    )
    assert scaled.x_iters == plain.x_iters and scaled.x == plain.x and scaled.success


def test_without_a_feasible_point_the_least_violating_is_returned_as_no_success():
    limit = NonlinearConstraint(lambda x: 1 + ((x - 0.8) ** 2).sum(), -np.inf, 0.5)
    result = lago_minimize(q, SQUARE, constraints=limit, n_calls=50, random_state=0)
    assert not (result.success or result.converged or result.minima)
    assert "No feasible point" in result.message and "maxcv: 0.5" in str(result)
    assert (
        result.x == pytest.approx([0.8, 0.8], abs=1e-4) and result.maxcv == result.violations.min()
    )


def test_the_tolerance_decides_what_is_feasible():
    def best(**options):
        optimizer = Optimizer(SQUARE, constraints={"type": "ineq"}, **options)
        points = [[0.1, 0.1], [0.2, 0.2], [0.3, 0.3]]
        return optimizer.tell(points, [1.0, 2.0, 3.0], constraints=[-0.5, -1e-4, 0.0])

    assert best().fun == 3 and best().maxcv == 0
    assert best(constraint_tol=1e-3).fun == 2 and best(constraint_tol=1e-3).maxcv == 1e-4


@pytest.mark.parametrize("fault", [lambda: np.nan, lambda: [1.0, np.inf], lambda: 1 / 0])
def test_a_constraint_that_fails_is_a_failed_evaluation(fault):
    limit = NonlinearConstraint(lambda x: fault() if x[0] > 0.7 else x, 0.4, np.inf)
    result = solve(q, SQUARE, constraints=limit, catch=ZeroDivisionError)
    assert set(result.failures) == {i for i, x in enumerate(result.x_iters) if x[0] > 0.7} != set()
    assert result.x == pytest.approx([0.4, 0.4], abs=1e-9)


def test_a_constraint_that_changes_its_length_is_named_and_the_value_is_kept():
    sizes = iter([2, 2, 3])
    limit = NonlinearConstraint(lambda x: np.ones(next(sizes)), 0, 2)
    with pytest.raises(ValueError, match="must give 2 values, got 3") as caught:
        lago_minimize(q, SQUARE, constraints=limit)
    result = caught.value.lago_result
    assert result.nfev == 3 and repr(q(result.x_iters[2])) in result.failures[2]


@pytest.mark.parametrize("mode", ["callable", "together", "none", "2-point"])
def test_a_checkpoint_resumes_exactly_and_loads(mode, tmp_path):
    func, jac, with_jacobian = MODES[mode]
    path, counted = tmp_path / "run.jsonl", Counted(func)
    options = {"jac": jac, "constraints": mixture(with_jacobian), "n_calls": 44, "random_state": 0}
    whole = lago_minimize(func, CUBE, **options)
    lago_minimize(counted, CUBE, checkpoint=path, callback=lambda r: r.nfev == 15, **options)
    resumed, loaded = lago_minimize(counted, CUBE, checkpoint=path, **options), load_result(path)
    assert resumed.x_iters == whole.x_iters == counted.points == loaded.x_iters
    assert (loaded.x, loaded.maxcv) == (whole.x, whole.maxcv)
    for others in (None, mixture(with_jacobian, 2.0)):
        with pytest.raises(JournalError, match="other constraints"):
            lago_minimize(never, CUBE, checkpoint=path, **options | {"constraints": others})


def test_the_stored_journal_of_the_second_version_opens_and_goes_on(tmp_path):
    path = tmp_path / "run.jsonl"
    path.write_bytes(FIXTURE.read_bytes())
    stored = load_result(path)
    result = solve(cost, CUBE, jac=cost_gradient, constraints=mixture(), checkpoint=path)
    assert result.x_iters[: stored.nfev] == stored.x_iters and stored.nfev == 13
    assert result.fun == pytest.approx(BEST.fun, abs=1e-9)


def test_an_optimizer_pickles_between_any_two_steps():
    def run(between):
        optimizer = Optimizer(CUBE, constraints=mixture(), random_state=0)
        for _ in range(25):
            x = (optimizer := between(optimizer)).ask()
            optimizer.tell(x, cost(x), constraints=[loads(np.array(x))])
        return optimizer.Xi

    assert run(lambda optimizer: pickle.loads(pickle.dumps(optimizer))) == run(lambda same: same)


def test_scipy_passes_its_constraints_on():
    options = {"n_calls": 40, "random_state": 0}
    result = minimize(
        cost,
        [0, 0, 0],
        (),
        scipy_method,
        cost_gradient,
        None,
        None,
        CUBE,
        mixture(),
        options=options,
    )
    assert result.x == pytest.approx(BEST.x, abs=1e-6)


def test_the_history_the_progress_and_the_plots_know_what_is_feasible(capsys):
    limit = NonlinearConstraint(lambda x: x @ x, 0.5, np.inf)
    result = lago_minimize(q, SQUARE, constraints=limit, x0=[0.3, 0.3], n_calls=20, verbose=True)
    frame = pandas.DataFrame(result.history)
    assert "infeasible by 0.32" in capsys.readouterr().err and not frame.feasible[0]
    assert frame.maxcv.to_numpy() == pytest.approx(np.maximum(0.5 - frame.constraint_0, 0))
    assert plot_convergence(result).lines[0].get_ydata().min() == result.fun > 0.07
    plot_convergence([result, result]), plot_competition(result)
    optimizer = Optimizer(SQUARE, constraints=limit)
    optimizer.tell(result.x_iters, result.func_vals, constraints=result.constraint_vals)
    assert plot_iteration(optimizer).has_data()


class Released(GlobalProposer):
    def propose(self, posterior, run, rng):
        return None


class AlwaysLocal(Selector):
    def choose(self, local, global_, run):
        return local


def test_plug_ins_that_need_not_know_of_constraints_work_with_them():
    composer = Composer(global_proposer=Released(), selector=AlwaysLocal())
    result = solve(q, SQUARE, constraints=LinearConstraint([1, 1], 1, 2), composer=composer)
    assert result.x == pytest.approx([0.5, 0.5])


LIMIT = NonlinearConstraint(never, 0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": LinearConstraint([1, 1], 2.1, 3)}, "no point within the bounds"),
        ({"constraints": LinearConstraint([[1, 1], [2, 2]], [1, 1], [1, 1])}, "no point within"),
        ({"constraints": LinearConstraint([0, 0], 1, 2)}, "no point within"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, r"constraints\[0\].*2 columns"),
        ({"constraints": [LIMIT, NonlinearConstraint(never, 1, 0)]}, r"constraints\[1\].*between"),
        ({"constraints": never}, r"constraints\[0\].*LinearConstraint"),
        ({"constraints": {"type": "le", "fun": never}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, "needs a callable"),
        ({"constraints": {"type": "eq", "fun": never, "grad": never}}, "unknown keys"),
        ({"constraints": NonlinearConstraint(never, 0, 1, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": NonlinearConstraint(never, np.zeros(20_001), 1)}, "20000 values"),
        ({"constraints": LIMIT, "constraint_tol": -1}, "constraint_tol"),
        ({"constraint_tol": 1e-6}, "no use without"),
        ({"constraints": LIMIT, "x0": [0.5, 0.5], "y0": 1.0}, "`y0`"),
        ({"constraints": LIMIT, "composer": "paper"}, "TrustRegion cannot respect"),
        ({"constraints": LIMIT, "composer": Composer(global_proposer=Released())}, "Released can"),
    ],
)
def test_bad_constraints_are_refused_before_any_evaluation(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lago_minimize(never, SQUARE, **options)


def test_jacobians_without_a_gradient_are_not_dropped_in_silence():
    with pytest.warns(LagoWarning, match="Jacobians"):
        lago_minimize(cost, CUBE, constraints=mixture(), n_calls=3)


def test_a_value_told_without_its_constraints_is_refused_and_can_be_told_again():
    optimizer = Optimizer(SQUARE, constraints=[LIMIT, LIMIT])
    x = optimizer.ask()
    with pytest.raises(ValueError, match="`constraints` is needed"):
        optimizer.tell(x, 1.0)
    assert optimizer.tell(x, 1.0, constraints=[0.5, [0.1, 0.2]]).step_kinds == ["initial"]


def near(x):
    return float(np.square(np.array(x) - [2.0, 1.0]).sum())


@pytest.mark.parametrize("x0", [None, [0.6, 0.8]])
@pytest.mark.parametrize("lower", [1.0, -1e20])
@pytest.mark.parametrize("side", [3.0, 1e6])
def test_neither_a_wide_box_nor_a_far_limit_changes_what_is_feasible(side, lower, x0, tmp_path):
    path, disc = tmp_path / "run.jsonl", NonlinearConstraint(lambda x: x @ x, lower, 1)
    result = solve(near, [(-side, side)] * 2, constraints=disc, x0=x0, checkpoint=path)
    assert result.fun == pytest.approx((5**0.5 - 1) ** 2, abs=1e-7) and result.maxcv < 1e-8
    assert result.success and (load_result(path).feasible == result.feasible).all()


def test_a_steep_constraint_is_judged_by_its_size_at_its_limit():
    limit = NonlinearConstraint(lambda x: 1 / x.prod(), -np.inf, 400)
    space = [(1e-12, 1.0, "log-uniform")] * 2
    result = lago_minimize(sum, space, constraints=limit, random_state=0)
    assert result.maxcv < 1e-4 and result.fun >= 0.1 - 1e-8


@pytest.mark.parametrize(
    ("space", "row", "low", "high", "x0"),
    [
        ([(1e-14, 1e3, "log-uniform")] * 2, [1, -1], -np.inf, 0, None),
        ([(-1e12, 1e12)] * 2, [1, 1], 1, 1, [1.0, 0.0]),
        ([(-1e20, 1e20)] * 2, [1, 1], 4, np.inf, [0.0, 0.0]),
    ],
)
def test_linear_constraints_hold_to_each_points_own_rounding(space, row, low, high, x0):
    func = near if x0 else lambda x: np.square(np.log(x) + np.array([27, 30])).sum()
    limit = LinearConstraint(row, low, high)
    points = np.array(lago_minimize(func, space, constraints=limit, x0=x0, n_calls=40).x_iters)
    slack = 1e-12 * np.abs(points).sum(axis=1)
    assert (low - slack <= points @ row).all() and (points @ row <= high + slack).all()


def test_probes_run_along_a_slab_that_is_thinner_than_they_are_long():
    slab = LinearConstraint([1, -1], 0.1, 0.1 + 1e-7)
    assert solve(q, SQUARE, jac="3-point", constraints=slab).fun == pytest.approx(0.005, abs=1e-7)


def test_the_violation_of_a_failed_point_is_not_known():
    result = lago_minimize(
        lambda x: np.nan, SQUARE, constraints={"type": "eq", "fun": sum}, n_calls=5
    )
    assert np.isnan(result.maxcv) and not result.feasible.any() and not result.success


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("width", [1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
def test_probes_find_room_in_a_narrow_band(jac, width):
    result = solve(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 1) ** 2 + 3 * x[2] ** 2 + x[0],
        [(0.0, 1.0)] * 3,
        jac=jac,
        constraints=LinearConstraint([1, 1, 1], 1, 1 + width),
    )
    assert result.fun == pytest.approx(0.75 + (0.5 - width) ** 2 / 2, abs=1e-6)


def test_a_huge_violation_elsewhere_does_not_widen_the_tolerance():
    points, margins = [[0.1, 0.1], [0.9, 0.9], [0.2, 0.1]], [[1.0], [-5.0], [-1e12]]
    optimizer = Optimizer(SQUARE, constraints={"type": "ineq"})
    result = optimizer.tell(points, [1.0, 0.0, 1.0], constraints=margins)
    assert list(result.feasible) == [True, False, False]


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_constraint_that_nothing_keeps_is_not_called_kept(seed):
    impossible = NonlinearConstraint(lambda x: np.exp(60 * x[0]) + 1, -np.inf, 0)
    result = lago_minimize(
        lambda x: q(np.array(x) - 0.7),
        SQUARE,
        constraints=impossible,
        n_calls=40,
        random_state=seed,
    )
    assert not result.success and not any(result.feasible)


def test_an_equality_that_leaves_four_points_costs_four_calls():
    result = lago_minimize(
        q, [(0, 3), (0.0, 3.0)], constraints=LinearConstraint([1, 1], 3, 3), random_state=0
    )
    assert sorted(x[0] for x in result.x_iters) == [0, 1, 2, 3]


@pytest.mark.parametrize("seed", range(3))
def test_a_trial_on_the_wall_of_a_constraint_does_not_stall_the_descent(seed):
    loads = np.array([90.0, 40, 20, 6, 2])
    deflection = NonlinearConstraint(
        lambda x: (loads / np.array(x) ** 3).sum(),
        -np.inf,
        1,
        jac=lambda x: -3 * loads / np.array(x) ** 4,
    )
    result = lago_minimize(
        lambda x: (sum(x), np.ones(5)),
        [(0.1, 50.0)] * 5,
        jac=True,
        constraints=deflection,
        n_calls=70,
        random_state=seed,
        callback=lambda result: result.converged,
    )
    # By Lagrange's conditions, the sizes go as the fourth roots of the loads.
    assert result.fun == pytest.approx((loads**0.25).sum() ** (4 / 3), rel=1e-6)
