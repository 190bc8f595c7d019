"""`converged`, `minima` and the message say what the descents really came to."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der
from support import BRANIN, SQUARE, jitter, q, q_gradient, until_converged

from lago import Composer, LagoWarning, LocalProposer, Region, lago_minimize
from lago.benchmarks import PROBLEMS
from lago.presets import paper
from lago.strategies import LocalOnly

NAMES = ["branin", "rosenbrock-2", "beale", "hartmann-3", "bowl-on-bound-5", "decay-fit-4"]


def left_to_gain(problem, x):
    """What SciPy still finds close to `x`, relative to the value."""
    low, high = np.transpose(problem.bounds)
    near = np.clip([x - 1e-3 * (high - low), x + 1e-3 * (high - low)], low, high).T
    options = {"ftol": 0, "gtol": 0}
    found = minimize(problem.func, x, jac=problem.jac, bounds=near, options=options)
    return (problem.func(x) - found.fun) / max(1, abs(found.fun))


@pytest.mark.parametrize("with_jac", [True, False])
@pytest.mark.parametrize("name", NAMES)
def test_converged_is_true_only_at_a_minimum_and_soon_after_it_is_reached(name, with_jac):
    problem, seen = PROBLEMS[name], []
    lago_minimize(
        problem.func,
        problem.bounds,
        jac=problem.jac if with_jac else None,
        n_calls=400,
        random_state=0,
        callback=lambda r: seen.append(r) or r.converged,
    )
    gains = {x: left_to_gain(problem, np.array(x)) for x in {tuple(r.x) for r in seen}}
    assert seen[-1].converged and gains[tuple(seen[-1].x)] < 1e-12
    unclaimed = sum(gains[tuple(r.x)] < 1e-14 for r in seen)
    assert unclaimed <= (8 if with_jac else 10 + 8 * len(problem.bounds))


@pytest.mark.parametrize("n_calls", [12, 20, 30])
@pytest.mark.parametrize("composer", ["default", "paper"])
def test_a_run_that_is_cut_short_succeeds_but_has_not_converged(composer, n_calls):
    valley = PROBLEMS["rosenbrock-4"]
    result = lago_minimize(
        valley.func, valley.bounds, jac=valley.jac, n_calls=n_calls, composer=composer
    )
    assert left_to_gain(valley, np.array(result.x)) > 1e-6
    assert result.success and not result.converged and result.minima == []
    assert "converged: False" in str(result) and "too late" in result.message


@pytest.mark.parametrize("composer", ["default", "paper"])
def test_the_minima_are_distinct_true_and_sorted(composer):
    problem = PROBLEMS["perturbed-branin"]
    result = lago_minimize(
        problem.func,
        problem.bounds,
        jac=problem.jac,
        random_state=0,
        composer=composer,
        n_calls=300,
    )
    values = [minimum.fun for minimum in result.minima]
    assert result.converged and (result.minima[0].x, values[0]) == (result.x, result.fun)
    assert values == sorted(values) == [problem.func(minimum.x) for minimum in result.minima]
    assert len({round(minimum.x[0]) for minimum in result.minima}) == len(values)
    assert max(left_to_gain(problem, np.array(minimum.x)) for minimum in result.minima) < 1e-12


def test_each_of_three_equal_minima_is_listed_once():
    result = lago_minimize(BRANIN.func, BRANIN.bounds, jac=BRANIN.jac, n_calls=200, random_state=0)
    places = sorted(minimum.x[0] for minimum in result.minima)
    assert places == pytest.approx([-np.pi, np.pi, 3 * np.pi])
    assert "minima: 0.397887, 0.397887, 0.397887\n" in str(result)


def test_the_paper_preset_admits_that_a_wide_box_defeats_it():
    composer = Composer(local_proposer=paper().local_proposer, selector=LocalOnly())
    box = [(-1e9, 1e9)] * 2
    result = lago_minimize(rosen, box, jac=rosen_der, x0=[-1.2, 1.0], composer=composer)
    assert result.fun > 1 and result.success and not result.converged


class GivesUp(LocalProposer):
    def start(self, centre, posterior, run):
        return Region(centre, 0.1)

    def propose(self, region, task):
        return None

    def update(self, region, trial, task):
        return region


def test_a_plug_in_that_stops_anywhere_is_not_taken_at_its_word():
    composer = Composer(local_proposer=GivesUp(), selector=LocalOnly())
    result = lago_minimize(q, SQUARE, jac=q_gradient, composer=composer, random_state=0)
    assert not result.converged and f"gave up after call {result.nfev}," in result.message


@pytest.mark.parametrize("jac", [q_gradient, None])
def test_a_descent_that_runs_into_failures_says_so(jac):
    result = lago_minimize(
        lambda x: np.nan if x[0] < 0.5 else q(x),
        SQUARE,
        jac=jac,
        n_calls=300,
        random_state=0,
        composer=Composer(selector=LocalOnly()),
    )
    assert not result.converged and "because its steps failed" in result.message


@pytest.mark.parametrize("jac", [lambda x: [0, 0], None])
def test_a_plateau_is_no_minimum(jac):
    result = lago_minimize(lambda x: 3.0, SQUARE, jac=jac, n_calls=20, random_state=0)
    assert not result.converged and "flat" in result.message


def test_heavy_noise_is_named():
    composer = Composer(selector=LocalOnly())
    result = lago_minimize(lambda x: q(x) + 0.02 * jitter(x), SQUARE, composer=composer)
    assert not result.converged and "because the objective is noisy" in result.message


@pytest.mark.parametrize("prior", ["uniform", "log-uniform"])
def test_log_uniform_is_suggested_where_a_descent_suffers_without_it(prior):
    times = np.linspace(50, 125, 16)
    data = 0.004 * np.exp(5000 / (times + 300))

    def fit(p):
        growth = np.exp(p[1] / (times + p[2]))
        slopes = [1 + 0 * times, p[0] / (times + p[2]), -p[0] * p[1] / (times + p[2]) ** 2]
        r = p[0] * growth - data
        return r @ r, 2 * (growth * np.array(slopes)) @ r

    box = [(1e-4, 10.0, prior), (2e3, 8e3), (100.0, 500.0)]
    result = lago_minimize(fit, box, jac=True, x0=[0.05, 3500, 250], n_calls=110, random_state=0)
    assert result.converged == (prior == "log-uniform")
    assert ("`dimensions[0]`: a log-uniform" in result.message) == (prior == "uniform")


@pytest.mark.parametrize("fault", [lambda g: g * [1, 0], lambda g: np.add(g, [0.01, -0.01])])
def test_the_zero_of_a_faulty_gradient_is_not_taken_for_a_minimum(fault):
    with pytest.warns(LagoWarning, match="`jac`"):
        result = lago_minimize(
            lambda x: 1 + q(x), SQUARE, jac=lambda x: fault(q_gradient(x)), x0=[0.9, 0.6]
        )
    assert [minimum.fun for minimum in result.minima] == pytest.approx([1], abs=1e-13)


@pytest.mark.parametrize("x0", [[0.0, 0.0], [1.0, 1.0]])
def test_a_saddle_that_symmetry_leads_to_is_no_minimum(x0):
    def func(x):
        x = np.array(x)
        return x @ x + 3 * x.prod() + (x**4).sum(), 2 * x + 3 * x[::-1] + 4 * x**3

    result = until_converged(func, [(-2.0, 2.0)] * 2, jac=True, x0=x0)
    assert result.fun == pytest.approx(-0.125) and result.step_kinds.count("initial") <= 2


@pytest.mark.parametrize("jac", ["2-point", "3-point", q_gradient])
def test_a_start_at_a_minimum_of_zero_has_converged(jac):
    result = until_converged(q, SQUARE, jac=jac, x0=[0.3, 0.3])
    assert result.converged and result.cost < 30


def test_a_minimum_of_zero_on_a_bound_has_converged():
    result = until_converged(lambda x: x[0] ** 2 + (x[1] - 1) ** 2, [(0, 2)] * 2, jac="2-point")
    assert result.converged and result.cost < 80


def test_a_variable_without_effect_does_not_multiply_the_minima():
    result = lago_minimize(
        lambda x: (1 + q(x[:1]), [*q_gradient(x[:1]), 0]), SQUARE, jac=True, tol=0, random_state=0
    )
    assert len(result.minima) == 1 and result.converged
