"""`converged` and `minima` against known minima, on problems made to fool a verdict."""

import numpy as np
import pytest
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    least_squares,
    minimize,
    rosen,
    rosen_der,
)
from support import (
    DECAY_BEST,
    DECAY_BOX,
    central_differences,
    decay_gradient,
    decay_residuals,
    until_converged,
)

from lago import lago_least_squares, lago_minimize
from lago.benchmarks import PROBLEMS

pytestmark = pytest.mark.filterwarnings("ignore::lago.LagoWarning")
ONE_DESCENT = {"callback": lambda result: result.converged, "random_state": 0}
TIMES = np.linspace(0, 24, 25)
GROWTH = 2 * np.exp(0.2 * TIMES) * (1 + 0.03 * np.sin(7 * TIMES))


def growth_residuals(p):
    return p[0] * np.exp(p[1] * TIMES) - GROWTH


def growth_jacobian(p):
    return np.exp(p[1] * TIMES)[:, None] * np.transpose([TIMES**0, p[0] * TIMES])


GROWTH_BEST = 2 * least_squares(growth_residuals, [2, 0.2], xtol=1e-15, ftol=1e-15).cost


def claims(result):
    """The values at which a result says that there is a minimum."""
    return [minimum.fun for minimum in result.minima] + [result.fun] * result.converged


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_no_minimum_is_claimed_on_the_ridge_of_a_kink(has_gradient, seed):
    """Every way off the ridge climbs, and only the ridge itself falls, to 1."""
    across, along = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 2)))[0]

    def func(x):
        return 1 + 20 * abs(across @ x) + (along @ x - 0.7) ** 2

    def gradient(x):
        return 20 * np.sign(across @ x) * across + 2 * (along @ x - 0.7) * along

    options = {"jac": gradient if has_gradient else None, "x0": [-1.1, 0.4], "n_calls": 120}
    result = until_converged(func, [(-2.0, 3.0)] * 2, **options)
    assert result.fun < 3 and all(value < 1 + 1e-6 for value in claims(result))


@pytest.mark.parametrize("flaw", [lambda j: j[:, ::-1], lambda j: j * [1, 0, 1], np.negative])
def test_a_fit_with_a_wrong_jacobian_converges_at_the_true_minimum(flaw):
    def jacobian(p):
        return flaw(central_differences(decay_residuals, p).T)

    options = {"jac": jacobian, "x0": [1.0, 2.0, 0.1], "n_calls": 200, **ONE_DESCENT}
    result = lago_least_squares(decay_residuals, DECAY_BOX, **options)
    assert result.converged and result.fun == pytest.approx(DECAY_BEST, rel=1e-9)


@pytest.mark.parametrize("jac", [growth_jacobian, None])
@pytest.mark.parametrize("rate", [1.2, 1.9])
def test_no_minimum_is_claimed_where_an_amplitude_switches_the_rate_off(jac, rate):
    options = {"jac": jac, "x0": [0.5, rate], "n_calls": 60, **ONE_DESCENT}
    result = lago_least_squares(growth_residuals, [(0, 50), (0, 2)], **options)
    assert result.fun < 1.001 * GROWTH @ GROWTH
    assert all(value == pytest.approx(GROWTH_BEST) for value in claims(result))


@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_saddle_between_two_factors_is_no_minimum(has_gradient):
    """At the start, neither variable has any effect alone."""

    def gradient(x):
        return 2 * (x[0] * x[1] - 1) * np.array([x[1], x[0]])

    options = {"jac": gradient if has_gradient else None, "x0": [0.0, 0.0], "n_calls": 100}
    result = until_converged(lambda x: (x[0] * x[1] - 1) ** 2, [(-1.0, 3.0)] * 2, **options)
    assert result.fun < 1e-10 and all(value < 1e-10 for value in claims(result))


@pytest.mark.parametrize("factor", [1e-200, 1e200])
@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("is_limited", [True, False])
def test_the_size_of_the_values_does_not_matter(factor, has_gradient, is_limited):
    bottom = np.array([1.2, -0.9])
    disc = NonlinearConstraint(
        lambda x: x @ x, 0, 1, jac=(lambda x: 2 * x) if has_gradient else "2-point"
    )
    result = until_converged(
        lambda x: factor * (1 + np.square(x - bottom).sum()),
        [(-2.0, 3.0)] * 2,
        jac=(lambda x: 2 * factor * (x - bottom)) if has_gradient else None,
        constraints=[disc] * is_limited,
        x0=[0.1, 0.3],
        n_calls=100,
    )
    assert result.converged and result.fun / factor == pytest.approx(1 + 0.25 * is_limited, 1e-9)


@pytest.mark.parametrize("jac", [growth_jacobian, None])
@pytest.mark.parametrize("seed", range(3))
def test_residuals_that_all_but_overflow_raise_nothing(jac, seed):
    options = {"jac": jac, "n_calls": 30, "random_state": seed}
    with np.errstate(over="ignore"):
        result = lago_least_squares(growth_residuals, [(-80, 90), (-12, 14)], **options)
    assert result.cost == 30 and result.func_vals[np.isfinite(result.func_vals)].max() > 1e50
    assert all(value == pytest.approx(GROWTH_BEST) for value in claims(result) if value < 1e3)


def test_a_descent_does_not_crawl_down_an_exponential_wall():
    """Newton's method gains one e-fold in each step, and would take 200."""
    result = until_converged(
        lambda x: (np.exp(x[0]) - x[0] + x[1] ** 2, np.array([np.exp(x[0]) - 1, 2 * x[1]])),
        [(-5.0, 250.0), (-1.0, 2.0)],
        jac=True,
        x0=[200.0, 1.0],
        n_calls=80,
    )
    assert result.converged and result.fun == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("is_fit", [True, False])
def test_a_flat_valley_is_one_minimum(is_fit):
    def residuals(p):
        return np.array([p[0] + 2 * p[1] - 1, p[2] - 0.4, 0.5])

    jacobian = np.array([[1.0, 2, 0], [0, 0, 1], [0, 0, 0]])
    options = {"n_calls": 80, "tol": 0, "jac": True, "random_state": 0}
    if is_fit:
        result = lago_least_squares(lambda p: (residuals(p), jacobian), [(-1, 2)] * 3, **options)
    else:
        result = lago_minimize(
            lambda p: (residuals(p) @ residuals(p), 2 * residuals(p) @ jacobian),
            [(-1.0, 2.0)] * 3,
            **options,
        )
    assert result.converged and [m.fun for m in result.minima] == [pytest.approx(0.25)]


def test_two_minima_of_the_same_value_are_two():
    result = lago_minimize(
        lambda x: ((x[0] ** 2 - 1) ** 2 + x[1] ** 2 + 1, [4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]]),
        [(-2.0, 2.5), (-1.0, 2.0)],
        jac=True,
        n_calls=80,
        tol=0,
        random_state=0,
    )
    assert sorted(m.x[0] for m in result.minima) == pytest.approx([-1, 1], abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_converged_point_is_returned_though_another_uses_up_the_tolerance(seed):
    x0 = np.random.default_rng(seed).uniform(-1, 1, 3)
    slope = np.array([1.0, 2, 2])
    surface = NonlinearConstraint(lambda x: np.sum(x**4), 1, 1, jac=lambda x: 4 * x**3)
    options = {"jac": True, "x0": list(x0), "constraints": surface, "constraint_tol": 1e-2}
    result = until_converged(lambda x: (slope @ x, slope), [(-2.0, 2.5)] * 3, **options)
    least = -np.linalg.norm(slope, 4 / 3)  # By Hölder's inequality
    assert result.func_vals[result.violations <= 1e-2].min() < least - 1e-7
    assert result.converged and result.fun == pytest.approx(least, abs=1e-9) and result.nfev < 40


def test_a_guess_without_a_gradient_gets_its_descent_before_any_design():
    result = until_converged(lambda x: 1 + rosen(x), [(-30.0, 40.0)] * 2, x0=[-1.2, 1.0])
    assert result.converged and set(result.step_kinds[1:-1]) == {"local"}
    assert np.abs(rosen_der(result.x)).max() < 1e-5 and result.nfev < 200


@pytest.mark.parametrize("jac", [None, "2-point", lambda x: 2 * (x - np.array([0.5, 0.2, 0.3]))])
@pytest.mark.parametrize(
    "redundant",
    [
        lambda x: np.exp(x.sum()) - np.e,
        lambda x: (x[0] + x[1]) ** 2 - x[0] ** 2 - 2 * x[0] * x[1] - x[1] ** 2,
    ],
    ids=["follows from the linear one", "holds everywhere"],
)
def test_a_constraint_that_only_rounding_moves_holds_no_point(jac, redundant):
    limits = [LinearConstraint(np.ones(3), 1, 1), NonlinearConstraint(redundant, 0, 0)]
    options = {"jac": jac, "constraints": limits, "constraint_tol": 1e-12, "x0": [1.3, -0.7, 0.4]}
    result = until_converged(
        lambda x: 1 + np.square(x - np.array([0.5, 0.2, 0.3])).sum(), [(-2.0, 2.5)] * 3, **options
    )
    assert result.converged and result.fun == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_saddle_in_a_corner_of_the_box_is_no_minimum(has_gradient):
    hessian = np.array([[2.0, -5], [-5, 2]])
    options = {"jac": (lambda x: hessian @ x) if has_gradient else None, "x0": [0.0, 0.0]}
    result = until_converged(lambda x: 1 + x @ hessian @ x / 2, [(0.0, 1.0)] * 2, **options)
    assert claims(result) == pytest.approx([-2, -2])


def test_a_curved_flat_valley_gets_its_verdict_soon():
    def both(p):
        residuals = decay_residuals([p[0] * p[3], p[1], p[2]])
        slopes = decay_gradient([p[0] * p[3], p[1], p[2]])
        return residuals @ residuals, np.append(slopes * [p[3], 1, 1], slopes[0] * p[0])

    result = until_converged(both, [*DECAY_BOX, (0.2, 4.0)], jac=True, x0=[1.0, 2.0, 0.0, 1.0])
    assert result.converged and result.fun == pytest.approx(DECAY_BEST) and result.nfev < 50


def test_a_bound_holds_at_once_though_rounding_leaves_the_centre_beside_it():
    problem = PROBLEMS["rotated-branin"]
    options = {"jac": problem.jac, "gradient_cost": 2, "n_calls": 60, "random_state": 1}
    result = lago_minimize(problem.func, problem.bounds, **options)
    (on_bound,) = (m for m in result.minima if m.x[1] == pytest.approx(problem.bounds[1][1]))
    theirs = minimize(problem.func, on_bound.x, jac=problem.jac, bounds=problem.bounds, tol=1e-14)
    assert on_bound.fun == pytest.approx(theirs.fun, rel=1e-12)
    assert result.step_kinds[: result.step_kinds.index("global")].count("local") < 9
