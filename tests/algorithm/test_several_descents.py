"""With many workers: live descents side by side, the asides of the one that leads, and resuming."""

import numpy as np
import pytest
from attrs import frozen
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der
from support import Wavy, assert_no_repeats, problems, q, q_gradient, seeds

from lago import Composer, Optimizer, Selector, lago_minimize
from lago.benchmarks import PROBLEMS
from lago.strategies import GammaSelector


def answer(optimizer, request, func, jac=None, together=True):
    if request.wants == "gradient":
        return optimizer.tell(request.x, grad=jac(request.x))
    return optimizer.tell(
        request.x, func(request.x), grad=jac(request.x) if jac and together else None
    )


def rounds(optimizer, workers, func, jac=None, together=True, most=200):
    for _ in range(most):
        if not (requests := list(filter(None, (optimizer.request() for _ in range(workers))))):
            return
        for request in requests:
            answer(optimizer, request, func, jac, together)
        yield optimizer.get_result()


def until(results, value):
    return next(n for n, result in enumerate(results, 1) if result.fun < value)


@settings(max_examples=8)
@given(problems(), seeds, st.sampled_from([3, 12]), st.sampled_from([True, "on-request", False]))
def test_in_any_order_of_arrival_no_point_repeats_and_global_ones_avoid_all_regions(
    problem, seed, workers, jac
):
    optimizer, rng = (
        Optimizer(problem.bounds, jac=jac, random_state=seed),
        np.random.default_rng(seed),
    )
    flying = []
    for _ in range(optimizer.state.n_initial + 60):
        while len(flying) < workers and (request := optimizer.request()):
            flying.append(request)
            run = optimizer.state
            step, has_room = run.pending[-1], run.is_outside(rng.random((200, run.task.n_dims)))
            if step.kind == "global" and has_room.mean() > 0.1:
                assert all(np.linalg.norm(step.x - r.centre.x) > r.clearance for r in run.regions)
            trials = [s.region_number for s in run.pending if s.kind == "local" and not s.is_aside]
            assert len(set(trials)) == len(trials)
        if not flying:
            break
        request = flying.pop(rng.integers(len(flying)))
        result = answer(optimizer, request, problem.func, problem.jac if jac else None, jac is True)
    assert_no_repeats(result.x_iters)


@pytest.mark.parametrize("jac", [True, "on-request"])
def test_sixteen_workers_hold_several_descents_and_merge_those_that_meet(jac):
    problem = PROBLEMS["shekel-4"]
    optimizer, most = Optimizer(problem.bounds, jac=jac, random_state=0), 0
    for result in rounds(optimizer, 16, problem.func, problem.jac, jac is True, 45):
        most = max(most, len(optimizer.state.regions))
        if result.converged and result.fun < problem.minimum + 1e-9:
            break
    assert most >= 5 and "joined" in result.descents["ending"]
    assert result.converged and result.fun == pytest.approx(problem.minimum, abs=1e-9)


@frozen
class Released(Selector):
    def choose(self, local, global_, run):
        return local


class Subclassed(GammaSelector):
    pass


@pytest.mark.parametrize("selector", [Released(), Subclassed()])
def test_a_selector_that_does_not_ask_for_more_gets_one_descent(selector):
    problem = Wavy(3, 0)
    optimizer = Optimizer(problem.bounds, jac=True, composer=Composer(selector=selector))
    for result in rounds(optimizer, 8, problem.func, problem.jac, most=10):
        assert len(optimizer.state.regions) <= 1 and result.step_kinds[-8:].count("local") <= 1
    assert "local" in result.step_kinds


def test_without_a_gradient_eight_workers_take_a_third_of_the_rounds():
    def needed(workers):
        optimizer = Optimizer([(-2.0, 3.0)] * 8, x0=[0.6] * 8, jac=False, random_state=0)
        return until(rounds(optimizer, workers, rosen, most=400), 1e-8)

    assert 3 * needed(8) <= needed(1)


def test_with_a_gradient_spare_workers_teach_the_descent_its_curvatures():
    problem = PROBLEMS["narrow-bowl-25"]

    def needed(workers):
        options = {"x0": [1.0] * 25, "jac": True, "miss_chance": 1}
        optimizer = Optimizer(problem.bounds, **options)
        return until(rounds(optimizer, workers, problem.func, problem.jac), 1e-8)

    assert 2 * needed(16) <= needed(1)


@pytest.mark.parametrize("has_slopes", [True, False])
def test_asides_keep_the_linear_constraints(has_slopes):
    plane = LinearConstraint([[1, 1, 1, 1], [1, -1, 0, 0]], [2, 0.1], [2, np.inf])
    optimizer = Optimizer([(0.0, 1.0)] * 4, constraints=plane, jac=has_slopes, random_state=0)
    *_, result = rounds(optimizer, 8, q, q_gradient if has_slopes else None, most=25)
    assert result.feasible.all() and result.converged
    assert result.x == pytest.approx([0.55, 0.45, 0.5, 0.5], abs=1e-6)


def test_a_killed_run_resumes_with_all_its_descents(tmp_path):
    problem, path = PROBLEMS["hartmann-6"], tmp_path / "run.jsonl"
    options = {"jac": True, "random_state": 0}
    whole = Optimizer(problem.bounds, **options)
    *_, expected = rounds(whole, 12, problem.func, problem.jac, most=8)
    with Optimizer(problem.bounds, checkpoint=path, **options) as killed:
        list(rounds(killed, 12, problem.func, problem.jac, most=4))
        lost = [killed.request() for _ in range(12)]
        n_alive = len(killed.state.regions)
    with Optimizer(problem.bounds, checkpoint=path, **options) as resumed:
        assert len(resumed.state.regions) == n_alive > 2
        *_, result = rounds(resumed, 12, problem.func, problem.jac, most=4)
    assert result.x_iters == expected.x_iters and result.x_iters[48:60] == [r.x for r in lost]


def test_a_slow_descent_gives_way_and_is_taken_up_again():
    """The left basin is a long, curved valley whose floor hardly falls."""

    def both(x):
        x = np.array(x)
        if x[0] > 1:
            return float(np.square(x - [2, 0]).sum()), 2 * (x - [2, 0])
        off = x[1] - np.sin(12 * x[0])
        slope = [1e-3 - 240 * off * np.cos(12 * x[0]), 20 * off]
        return 5 + 1e-3 * x[0] + 10 * off**2, np.array(slope)

    options = {"jac": True, "x0": [0.0, 1.5], "n_calls": 250, "random_state": 0}
    box = [(-40.0, 3.0), (-2.0, 2.0)]
    assert lago_minimize(both, box, miss_chance=1, **options).fun > 4
    assert lago_minimize(both, box, callback=lambda r: r.fun < 1e-12, **options).fun < 1e-12

    left = lago_minimize(both, [(-40.0, 0.5), box[1]], **options | {"n_calls": 200})
    assert left.step_kinds.index("initial", 1) < 60 and left.descents["cost"].max() > 60


def test_parallel_descents_under_a_nonlinear_limit_reach_it():
    disc = NonlinearConstraint(None, -np.inf, 1)
    optimizer = Optimizer(
        [(-2.0, 2.0)] * 2, jac=True, constraints=disc, random_state=0, n_calls=200
    )
    while requests := list(filter(None, (optimizer.request() for _ in range(8)))):
        for x in (np.array(request.x) for request in requests):
            optimizer.tell(
                x, rosen(x), grad=rosen_der(x), constraints=x @ x, constraint_jac=[2 * x]
            )
    result = optimizer.get_result()
    assert result.converged and result.fun == pytest.approx(0.0456748087, abs=1e-9)
