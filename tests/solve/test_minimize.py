"""What `lago_minimize` promises on well-behaved problems."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from attrs import evolve
from scipy.optimize import Bounds, OptimizeResult, minimize
from support import BRANIN, SQUARE, Counted, q, q_gradient
from threadpoolctl import threadpool_info, threadpool_limits

from lago import (
    Composer,
    Evaluation,
    Proposal,
    Region,
    Run,
    Status,
    Task,
    lago_minimize,
    scipy_method,
)
from lago.benchmarks import PROBLEMS
from lago.strategies import AcquisitionSearch, GammaSelector


def solve(problem, **options):
    options = {
        "jac": problem.jac,
        "gradient_cost": problem.gradient_cost,
        "random_state": 0,
    } | options
    return lago_minimize(problem.func, problem.bounds, **options)


@pytest.mark.parametrize("preset", ["default", "paper", "paper-grad"])
def test_each_preset_finds_the_best_of_three_near_equal_basins_and_stops(preset):
    problem = PROBLEMS["perturbed-branin"]
    seeds = range(3 if preset == "default" else 1)
    results = [solve(problem, composer=preset, n_calls=420, random_state=seed) for seed in seeds]
    for result in results:
        assert result.fun - problem.minimum < 1e-12
        assert ("`miss_chance`" if preset == "default" else "`tol`") in result.message
    assert np.median([result.cost for result in results]) < 250


def test_the_paper_preset_starts_as_algorithm_1_does():
    result = solve(BRANIN, composer="paper", n_calls=30)
    assert result.step_kinds[:11] == ["initial"] * 10 + ["informed"]
    low, high = np.transpose(BRANIN.bounds)
    strata = np.sort(
        ((np.array(result.x_iters[:10]) - low) / (high - low) * 10).astype(int), axis=0
    )
    assert (np.arange(10) == strata.T).all()


def test_the_result_has_scipys_fields():
    result = solve(BRANIN, n_calls=40)
    assert isinstance(result, OptimizeResult) and result.success and result.status == Status.BUDGET
    assert result.nit == sum(kind in ("global", "local") for kind in result.step_kinds)
    for field in ("func_vals", "step_kinds", "costs", "global_gains", "local_gains", "radii"):
        assert len(result[field]) == result.nfev
    assert (np.diff(result.costs) >= 1).all()
    given = lago_minimize(lambda x: (q(x), q_gradient(x)), SQUARE, jac=True, n_calls=2)
    assert (given.jac == q_gradient(given.x)).all() and given.cost == given.njev == 2


@pytest.mark.parametrize(
    "seed", [lambda: 3, lambda: np.random.RandomState(3), lambda: np.random.default_rng(3)]
)
def test_a_seed_fixes_the_run(seed):
    first, second = (solve(BRANIN, n_calls=45, random_state=seed()) for _ in range(2))
    assert first.x_iters == second.x_iters
    assert first.x_iters[0] != solve(BRANIN, n_calls=12, random_state=4).x_iters[0]


@pytest.mark.parametrize(
    ("factor", "offset", "stretch"), [(1e14, 0, 1), (1e-14, 0, 1), (1, 1e3, 1), (1, 0, 1e-9)]
)
def test_rescaling_changes_nothing_beyond_rounding(factor, offset, stretch):
    problem, scales = PROBLEMS["perturbed-branin"], np.array([stretch, 1 / stretch])
    plain = solve(problem, n_calls=500)
    scaled = lago_minimize(
        lambda x: factor * problem.func(x / scales) + offset,
        np.array(problem.bounds) * scales[:, None],
        jac=lambda x: factor * problem.jac(x / scales) / scales,
        gradient_cost=2,
        n_calls=500,
        random_state=0,
    )
    np.testing.assert_allclose(scaled.x_iters[:12] / scales, plain.x_iters[:12], atol=1e-4)
    np.testing.assert_allclose(scaled.x / scales, plain.x, atol=1e-5)
    assert scaled.status == plain.status == Status.MISS_CHANCE


def test_tol_trades_cost_for_accuracy_and_zero_spends_everything():
    loose, tight, none = (solve(BRANIN, n_calls=400, tol=tol) for tol in (0.1, 1e-9, 0))
    assert loose.cost < tight.cost < none.cost == 400


def test_a_descent_that_has_the_turn_finishes_whatever_gamma_says():
    class Distracted(GammaSelector):
        def explores(self, run):
            return super().explores(run) or run.budget_left > 30

    result = solve(BRANIN, n_calls=60, composer=Composer(selector=Distracted(gamma=0)))
    assert result.fun - BRANIN.minimum < 1e-10


@pytest.mark.parametrize(("budget_left", "explores"), [(31, True), (30, False)])
def test_the_end_of_the_budget_goes_even_to_a_descent_that_is_going_badly(budget_left, explores):
    centre = Evaluation(np.full(2, 0.5), 1.0)
    run = Run(
        Task(2, gradient_cost=2),
        [centre],
        budget_left=budget_left,
        region=Region(centre, 0.1, failures=50),
        local=Proposal(np.full(2, 0.51), 1e-9),
    )
    assert GammaSelector().explores(run) == explores


def test_the_message_says_when_the_budget_cut_the_best_descent_short():
    cut, finished = (solve(BRANIN, n_calls=n, tol=0) for n in (16, 80))
    assert cut.fun - BRANIN.minimum > 1e-6 and "too late" in cut.message
    assert finished.fun - BRANIN.minimum < 1e-12 and "too late" not in finished.message

    values = iter([1.0] * 29 + [0.0])
    lucky = lago_minimize(lambda _: next(values), SQUARE, n_calls=30, tol=0, random_state=0)
    assert lucky.fun == 0 and "too late" in lucky.message


@pytest.mark.parametrize(("last_places", "status"), [(1, Status.TOLERANCE), (100, Status.BUDGET)])
def test_under_a_large_offset_a_gain_within_rounding_is_no_reason_to_go_on(last_places, status):
    class Hopeful(AcquisitionSearch):
        def propose(self, posterior, run, rng):
            proposal = super().propose(posterior, run, rng)
            return proposal and evolve(proposal, gain=last_places * np.spacing(1e6))

    result = lago_minimize(
        lambda x: (q(x) + 1e6, q_gradient(x)),
        SQUARE,
        jac=True,
        n_calls=140,
        random_state=0,
        composer=Composer(global_proposer=Hopeful(), miss_chance=0),
    )
    assert result.status == status


def test_another_basin_is_tried_when_global_steps_stall():
    def func(x):
        return min(
            ((np.array(x) - c) ** 2).sum() * k - depth
            for c, k, depth in [(0.25, 1, 1), (0.8, 3, 1.01)]
        )

    result = lago_minimize(
        func,
        [(0.0, 1.0)] * 6,
        x0=[0.25] * 6,
        jac="2-point",
        n_calls=260,
        random_state=0,
        callback=lambda r: r.fun < -1.005,
    )
    assert result.fun < -1.005


@pytest.mark.parametrize("jac", ["callable", None, "2-point", "3-point"])
def test_log_uniform_dimensions_and_args(jac):
    def func(x, target):
        return np.log(x[0] / target) ** 2 + (x[1] - 1) ** 4 + x[1] ** 2

    def gradient(x, target):
        return [2 * np.log(x[0] / target) / x[0], 4 * (x[1] - 1) ** 3 + 2 * x[1]]

    space = [(1e-8, 1e2, "log-uniform"), (-2.0, 2.0)]
    result = lago_minimize(
        func,
        space,
        jac=gradient if jac == "callable" else jac,
        args=(3e-6,),
        n_calls=50,
        random_state=0,
    )
    assert result.x[0] == pytest.approx(3e-6, rel=1e-5)
    assert np.abs(gradient(result.x, 3e-6)[1]) < 1e-5
    assert ("probe" in result.step_kinds) == (jac in ("2-point", "3-point"))


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
def test_probes_give_the_gradient_also_in_a_corner(jac):
    def func(x):
        return np.exp(x[0]) - x[1] ** 2

    result = lago_minimize(
        func, [(1, 2), (1, 3, "log-uniform")], jac=jac, n_calls=25, random_state=0
    )
    assert result.x == [1.0, 3.0] and result.njev == 0
    np.testing.assert_allclose(result.jac, [np.e, -6], rtol=1e-6 if jac == "2-point" else 1e-8)


@pytest.mark.parametrize(
    "dimensions", [Bounds([0, 0], [1, 1]), np.array([[0, 1], [0, 1]]), [(0, 1), [0, 1]]]
)
def test_with_a_gradient_a_plain_pair_is_real(dimensions):
    assert lago_minimize(q, dimensions, jac=q_gradient, n_calls=20, random_state=0).fun < 1e-14


def test_free_gradients_reach_the_surrogate():
    def run(**options):
        return lago_minimize(
            lambda x: (BRANIN.func(x), BRANIN.jac(x)),
            BRANIN.bounds,
            jac=True,
            n_calls=8,
            n_initial_points=6,
            random_state=0,
            **options,
        )

    without = lago_minimize(
        BRANIN.func, BRANIN.bounds, n_calls=8, n_initial_points=6, random_state=0
    )
    assert run().x_iters[:6] == without.x_iters[:6] and run().x_iters[6] != without.x_iters[6]


def test_the_objectives_threading_is_left_alone():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    class Watching(GammaSelector):
        def explores(self, run):
            ours.append(threads())
            return True

    ours, theirs = [], []
    with threadpool_limits(2):
        expected = threads()
        lago_minimize(
            lambda x: theirs.append(threads()) or q(x),
            SQUARE,
            n_calls=9,
            composer=Composer(selector=Watching()),
        )
    assert theirs == [expected] * 9 and {n for counts in ours for n in counts} == {1}


def test_a_run_in_another_thread_leaves_the_objectives_threading_alone(monkeypatch):
    held, seen = [], []

    class Limiter:
        """Process-wide, like the real one, whatever the number of cores."""

        @contextmanager
        def limit(self, **_):
            held.append(True)
            yield
            held.pop()

    def func(x):
        for _ in range(5):
            seen.append(bool(held))
            time.sleep(0.001)
        return q(x)

    def run(seed):
        together.wait()
        lago_minimize(func, SQUARE, n_calls=20, tol=0, random_state=seed)

    monkeypatch.setattr("lago._ask_tell.threads._controller", Limiter)
    together = threading.Barrier(2, timeout=60)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(run, 1)
        run(0)
        other.result()
    assert seen == [False] * 200


def test_a_result_pickles_without_its_cholesky_factors():
    rng = np.random.default_rng(0)
    x0 = rng.random((600, 10))
    result = lago_minimize(
        q, [(0.0, 1.0)] * 10, x0=x0, y0=list(map(q, x0)), n_initial_points=0, n_calls=2
    )
    result.models[-1].predict(x0[:2])
    assert len(pickle.dumps(result)) < 6e5


@pytest.mark.parametrize("jac", ["callable", True, None])
def test_scipy_accepts_the_method(jac):
    def value(x, shift):
        assert isinstance(x, np.ndarray)
        return BRANIN.func(x - shift)

    def gradient(x, shift):
        return BRANIN.jac(x - shift)

    func = Counted((lambda x, s: (value(x, s), gradient(x, s))) if jac is True else value)
    seen = []
    result = minimize(
        func,
        [0, 5],
        (0.1,),
        scipy_method,
        gradient if jac == "callable" else jac,
        bounds=[(-5, 10), (0, 15)],
        callback=seen.append,
        options={"maxfev": 40, "random_state": 0},
    )
    assert result.fun - BRANIN.minimum < 1e-9 and isinstance(result.x, np.ndarray)
    assert func.points[0] == [0, 5] and len(func.points) == result.nfev == len(seen) <= 40


def test_scipys_callback_can_stop():
    def stop(intermediate_result):
        if intermediate_result.nfev == 3:
            raise StopIteration

    assert (
        minimize(q, [0.5, 0.5], method=scipy_method, bounds=Bounds(0, 1), callback=stop).nfev == 3
    )


@pytest.mark.parametrize(
    "options", [{"acq_func": "EI", "kappa": 2.0}, {"n_random_starts": 3}, {"jac": lambda x: [1, 1]}]
)
def test_a_warning_points_at_the_users_line(options):
    with pytest.warns((UserWarning, DeprecationWarning)) as caught:
        lago_minimize(lambda x: -sum(x), [(0.0, 1.0)] * 2, n_calls=40, random_state=0, **options)
    assert {warning.filename for warning in caught} == {__file__}
