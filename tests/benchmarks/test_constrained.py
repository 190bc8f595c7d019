"""The constrained problems are what they claim, and their calls are counted fairly."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import central_differences

from lago.benchmarks.__main__ import main
from lago.benchmarks._problems.catalogue import CONSTRAINED, PROBLEMS
from lago.benchmarks._problems.constraints import violation, within
from lago.benchmarks._races.cutest import Call, Course, calls_to, calls_to_match, target_of
from lago.benchmarks._races.meter import ConstrainedMeter, Finished
from lago.benchmarks._races.runner import Job, run_job

PUBLISHED = {
    "g05": 5126.4981,
    "g06": -6961.81388,
    "g08": -0.09582504,
    "g09": 680.630057,
    "g13": 0.0539498,
    "g18": -np.sqrt(3) / 2,
    "g24": -5.508013,
    "spring": 0.01266523,
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_derivatives_and_minimum(name):
    problem, rng = CONSTRAINED[name], np.random.default_rng(0)
    starts = rng.uniform(*np.transpose(problem.bounds), (8, len(problem.bounds)))
    pairs = [(c.fun, c.jac) for c in problem.constraints if isinstance(c, NonlinearConstraint)]
    for fun, jac in [(problem.func, problem.jac), *pairs]:
        for i, row in enumerate(np.atleast_2d(jac(starts[0]))):
            expected = central_differences(lambda x, f=fun, i=i: np.ravel(f(x))[i], starts[0])
            np.testing.assert_allclose(row, expected, atol=1e-5 * np.abs(row).max() + 1e-8)
    assert violation(problem.constraints, problem.minimizer) <= 1e-9 and name not in PROBLEMS
    ends = map(problem.polished, starts)
    lowest = min(problem.func(x) for x in ends if violation(problem.constraints, x) <= 1e-9)
    assert lowest >= problem.minimum - 1e-8 * max(1, abs(problem.minimum))
    if name in PUBLISHED:
        assert problem.minimum == pytest.approx(PUBLISHED[name], rel=1e-6)


def test_the_violation_is_the_largest_and_a_nan_is_infeasible():
    limits, x = [LinearConstraint([[1, 1]], 5, 5), within(lambda x: x, 0, 1)], np.array([3.0, 1])
    assert violation(limits, x) == 2 and violation(limits[:1], x) == 1
    assert violation([within(lambda x: [-1, np.nan])], x) == np.inf


def test_a_point_costs_one_call_and_counts_only_if_feasible():
    problem = CONSTRAINED["gramacy"]
    meter = ConstrainedMeter(problem, budget=9, gradients=True, target=1e-6)
    (limit,) = meter.constraints
    meter.func([0, 0]), meter.jac([0, 0]), limit.fun([0, 0]), limit.jac([0, 0])
    assert meter.cost == 1 and not meter.trace
    limit.fun([0.5, 1])
    assert meter.trace == [(2, pytest.approx(1.5 - problem.minimum))]
    with pytest.raises(Finished):
        meter.func(problem.minimizer)
    assert not callable(ConstrainedMeter(problem, 9, False, 0).constraints[0].jac)


def test_neither_an_infeasible_start_nor_the_tolerance_sets_the_target():
    calls = [Call(2, 1), Call(1.9, 1e-7), Call(2, 0)]
    assert target_of(calls) == 2 + 2e-6 and target_of(calls[:2]) == 1.9 + 1.9e-6
    assert target_of([Call(2.5, 0), *calls]) == 2 + 0.5e-6
    assert calls_to(2, calls) == 2 and calls_to(1, calls) == np.inf


def test_the_race_from_a_start_respects_constraints():
    g06 = CONSTRAINED["g06"]
    low, high = np.transpose(g06.bounds)
    problem = SimpleNamespace(fun=g06.func, grad=g06.jac, x0=[20.1, 5.84], xl=low, xu=high)
    course = Course(problem, g06.constraints)
    ours, theirs = calls_to_match(course, "SLSQP", 0)
    assert ours == theirs == len(course.calls) < 30
    assert course.target == pytest.approx(g06.minimum, rel=2e-6)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_the_command_races_a_peer_and_refuses_one_that_lacks_its_gradient(tmp_path, capsys):
    command = ["constrained", "--problems", "g24", "--methods", "slsqp", "--seeds", "2"]
    command += ["--workers", "1", "--out", str(tmp_path / "runs.jsonl")]
    main(command)
    assert "| 1.00 | 100% |" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main([*command, "--gradient", "none"])
    assert "slsqp needs a gradient" in capsys.readouterr().err


@pytest.mark.parametrize("seed", [13, 17, 21])
def test_descents_leave_a_basin_on_equalities_that_draws_every_global_step(seed):
    outcome = run_job(Job("default", "g13", seed, "free", budget=40, target=1e-6))
    assert outcome["trace"][-1][1] <= 1e-6
