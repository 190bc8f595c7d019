"""`LagoOptimizer` in real pyPESTO."""

import numpy as np
import pypesto
import pypesto.optimize
import pypesto.profile
import pypesto.visualize
import pytest
from fitting import BOX, Decay
from support import Counted

from lago.integrations.pypesto import LagoOptimizer

DECAY = Decay()
PARTS = {
    "fun": lambda p: DECAY(p) @ DECAY(p) / 2 / 0.05**2,
    "grad": lambda p: DECAY(p) @ DECAY.jac(p) / 0.05**2,
    "hess": lambda p: DECAY.jac(p).T @ DECAY.jac(p) / 0.05**2,
    "res": lambda p: DECAY(p) / 0.05,
    "sres": lambda p: DECAY.jac(p) / 0.05,
}


def problem_with(names, changed=None, **options):
    parts = PARTS | (changed or {})
    objective = pypesto.Objective(**{name: parts[name] for name in names.split()})
    return pypesto.Problem(objective, *np.transpose(BOX), **options)


def minimized(problem, optimizer, **options):
    strict = pypesto.optimize.OptimizeOptions(allow_failed_starts=False)
    options = {"n_starts": 1, "progress_bar": False, "options": strict} | options
    return pypesto.optimize.minimize(problem, optimizer, **options)


@pytest.mark.parametrize(
    "names", ["fun", "fun grad", "fun grad hess", "res", "res sres", "fun grad hess res sres"]
)
def test_it_uses_what_the_objective_has(names):
    optimizer = LagoOptimizer(random_state=0, miss_chance=0.5)
    (found,) = minimized(problem_with(names), optimizer).optimize_result.list
    ours = optimizer.lago_result
    assert found.x == pytest.approx(DECAY.scipy().x, rel=1e-6) and found.exitflag == 1
    assert found.fval == pytest.approx(DECAY.scipy().cost / 0.05**2)
    assert ("residuals" in ours) == ("res" in names) and bool(ours.nhev) == names.endswith("hess")
    assert ours.nfev <= found.n_fval + found.n_res <= ours.nfev + 2


def test_residuals_that_lack_a_part_of_the_objective_are_not_used():
    prior = {
        "fun": lambda p: PARTS["fun"](p) + 500 * p[1] ** 2,
        "grad": lambda p: PARTS["grad"](p) + np.array([0, 1000 * p[1], 0]),
    }
    problem = problem_with("fun grad res sres", prior)
    (found,) = minimized(problem, LagoOptimizer(miss_chance=0.5)).optimize_result.list
    assert np.abs(prior["grad"](found.x)).max() < 1e-3


def test_fixed_parameters_the_history_profiles_and_plots_work(tmp_path):
    counted = Counted(PARTS["fun"])
    problem = problem_with(
        "fun grad hess", {"fun": counted}, x_fixed_indices=2, x_fixed_vals=0.5, copy_objective=False
    )
    history = pypesto.HistoryOptions(trace_record=True)
    optimizer = LagoOptimizer(n_calls=40, checkpoint=tmp_path / "run.jsonl")
    result = minimized(problem, optimizer, n_starts=2, history_options=history)
    starts = result.optimize_result.list
    assert {x[2] for x in counted.points} == {0.5} == {starts[0].x[2]}
    assert sum(len(start.history) for start in starts) == len(counted.points)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run-0.jsonl", "run-1.jsonl"]

    def profile(optimizer):
        options = {"profile_index": [1], "progress_bar": False}
        found = pypesto.profile.parameter_profile(problem, result, optimizer, **options)
        return found.profile_result.list[-1][1]

    ours, theirs = profile(LagoOptimizer(miss_chance=1)), profile(pypesto.optimize.ScipyOptimizer())
    np.testing.assert_allclose(ours.fval_path, theirs.fval_path, rtol=1e-3)
    assert pypesto.visualize.waterfall(result).lines and pypesto.visualize.profiles(result)


def test_an_unknown_option_is_refused_at_once():
    with pytest.raises(TypeError, match="maxiter"):
        LagoOptimizer(maxiter=5)
