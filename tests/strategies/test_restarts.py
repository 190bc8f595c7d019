"""Many variables with a cheap gradient: the design, where descents start, and what they reuse."""

import numpy as np
import pytest
from attrs import evolve
from support import q, q_gradient, until_converged

from lago import Composer, Optimizer, lago_minimize
from lago.benchmarks import PROBLEMS
from lago.local._models.curvature import sr1, with_guess_rescaled
from lago.strategies import AcquisitionSearch
from lago.strategies._hops import hops
from lago.strategies._restarts import has_stalled


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"jac": True}, 3),
        ({"jac": "on-request"}, 6),
        ({"jac": "on-request", "gradient_cost": 4}, 15),
        ({"jac": "on-request", "gradient_cost": 30}, 90),
        ({}, 90),
        ({"jac": "2-point"}, 90),
        ({"jac": True, "noise": "gaussian"}, 90),
        ({"jac": True, "composer": Composer(design_per_dim=2)}, 60),
        ({"least_squares": True}, 6),
    ],
)
def test_the_design_follows_what_a_gradient_costs(options, size):
    assert Optimizer([(0.0, 1.0)] * 30, **options).n_initial_points_ == size


def test_discrete_dimensions_keep_their_share_of_the_design():
    assert Optimizer([(0.0, 1.0), (0.0, 1.0), ["a", "b", "c"]], jac=True).n_initial_points_ == 6


def explored(name, n_calls, seed=0, **options):
    problem = PROBLEMS[name]
    optimizer = Optimizer(problem.bounds, jac=True, random_state=seed, **options)
    for _ in range(n_calls):
        x = optimizer.ask()
        if problem.func(x) < problem.minimum + 1e-8 and options:
            break
        optimizer.tell(x, problem.func(x), grad=problem.jac(x))
    return optimizer.state


def test_global_steps_keep_their_share_only_where_the_surrogate_knows_the_landscape():
    known, problem = explored("styblinski-tang-10", 90), PROBLEMS["hidden-ripples-30"]
    assert known.insight > 0.5 and np.mean([e.kind == "global" for e in known.history]) > 0.2

    # Later steps depend on rounding, so the run is judged one global step after its first descent.
    optimizer = Optimizer(problem.bounds, jac=True, random_state=0)
    while not ((run := optimizer.state) and run.region and run.region.ended):
        x = optimizer.ask()
        optimizer.tell(x, problem.func(x), grad=problem.jac(x))
    run = evolve(run, history=(*run.history, evolve(run.history[0], kind="global")))
    run = evolve(run, quiet_steps=0)
    blind, informed = evolve(run, insight=0.1), evolve(run, insight=known.insight)
    assert run.insight < 0.5 and not informed.is_blind
    assert blind.is_blind and has_stalled(blind) and not has_stalled(informed)


def test_further_descents_find_ripples_in_thirty_dimensions_sooner_than_restarts():
    """Restarted L-BFGS-B needs over 200 calls."""
    calls = [len(explored("hidden-ripples-30", 300, seed, tol=0).history) for seed in range(4)]
    assert np.mean(calls) < 170


def test_one_kind_of_hop_stays_in_the_span_of_the_known_minima():
    run = explored("hidden-ripples-30", 100)
    ends = [*run.ends, *(lane.track.path[-1] for lane in run.lanes)]
    ways = run.points[ends] - run.points[run.best]
    ranks = []
    for n_starts in (3, 4, 5):
        points = hops(evolve(run, starts=(0,) * n_starts), np.random.default_rng(0))
        inside = points[((points > 0) & (points < 1)).all(axis=1)] - run.points[run.best]
        ranks.append(np.linalg.matrix_rank(np.vstack([ways, inside]), 1e-9))
    assert ranks[2] == np.linalg.matrix_rank(ways, 1e-9) < min(ranks[:2])


def test_a_further_descent_starts_with_the_curvature_already_learnt():
    problem = PROBLEMS["narrow-bowl-50"]
    optimizer = Optimizer(problem.bounds, jac=True, random_state=0)
    while len(optimizer.state.starts) < 2:
        x = optimizer.ask()
        optimizer.tell(x, problem.func(x), grad=problem.jac(x))
    run = evolve(optimizer.state, insight=0.0)
    region = Composer().local_proposer.start(run.region.centre, run.posterior, run)
    learnt = run.lowest_region.hessian
    assert np.linalg.norm(region.hessian - learnt) < 0.05 * np.linalg.norm(learnt)


def test_without_filling_there_are_no_hops():
    class Watched(AcquisitionSearch):
        def _first_usable(self, ranked, run):
            raise AssertionError

    composer = Composer(global_proposer=Watched(fill_below=0))
    assert explored("cluster-21", 130, composer=composer).is_blind


def test_a_guess_that_was_too_low_is_raised_where_no_step_has_been():
    steps, exact, guess = np.random.default_rng(0).normal(size=(2, 12)), 3 * np.eye(12), np.eye(12)
    before = sr1(guess, steps[0], exact @ steps[0])
    updated = sr1(before, steps[1], exact @ steps[1])
    rescaled = with_guess_rescaled(updated, before, steps[:1], steps[1], exact @ steps[1])
    np.testing.assert_allclose(steps @ rescaled, steps @ exact, atol=1e-12)
    assert 1.2 < np.linalg.eigvalsh(rescaled)[0] < 3


def test_a_bowl_in_a_hundred_dimensions_takes_a_few_calls():
    result = until_converged(lambda x: (q(x), q_gradient(x)), [(0.0, 1.0)] * 100, jac=True)
    assert result.converged and result.fun < 1e-20 and result.nfev < 15


def test_a_cheap_gradient_does_not_put_off_the_early_stop():
    both = {"func": lambda x: (q(x), q_gradient(x)), "jac": True, "dimensions": [(0.0, 1.0)] * 5}
    calls = [lago_minimize(n_calls=300, random_state=seed, **both).nfev for seed in range(3)]
    assert np.median(calls) < 130


def test_a_second_descent_on_an_exact_quadratic_leaves_the_surrogate_its_points():
    optimizer, sizes = Optimizer([(0.0, 1.0)] * 5, jac=True, random_state=2), []
    for _ in range(30):
        x = optimizer.ask()
        optimizer.tell(x, q(x), grad=q_gradient(x))
        sizes.append(len(optimizer.state.kept))
    run = optimizer.state
    assert len(run.starts) > 1 and np.diff(sizes).min() >= -1
    explored = {i for i, e in enumerate(run.history) if e.kind != "local"}
    assert explored - set(run.starts) <= set(run.kept) and len(run.kept) > len(explored)


def test_a_long_first_descent_does_not_leave_the_rest_of_the_budget_to_global_steps():
    problem = PROBLEMS["cluster-21"]
    both = {"func": lambda x: (problem.func(x), problem.jac(x)), "jac": True}
    kinds = lago_minimize(dimensions=problem.bounds, n_calls=200, random_state=0, **both).step_kinds
    assert kinds.index("global") > 67 and kinds.count("global") < 30
