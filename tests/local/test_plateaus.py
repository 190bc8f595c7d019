"""Descents among parameters that span decades: the step in a box, and that in logarithms."""

from itertools import product

import numpy as np
import pytest
from fitting import TIGHT, Decay, fit
from scipy.optimize import least_squares
from support import central_differences

from lago import Evaluation, Optimizer, lago_minimize
from lago._core.frame import Frame
from lago.benchmarks._problems.problem import complex_step
from lago.local._models.logarithms import Logarithms
from lago.local._steps.ball import model_gain
from lago.local._steps.box import solve_box

T = np.geomspace(0.05, 50, 24)
NOISE = np.random.default_rng(3).normal(size=2 * len(T))


def best_of_all_faces(gradient, hessian, lower, upper):
    steps = []
    for sides in map(np.array, product((-1, 0, 1), repeat=len(gradient))):
        step, free = np.choose(sides + 1, [lower, 0 * lower, upper]), sides == 0
        step[free] = np.linalg.solve(hessian[free][:, free], -(gradient + hessian @ step)[free])
        steps += [step] * bool((lower <= step).all() and (step <= upper).all())
    return max(steps, key=lambda step: model_gain(gradient, hessian, step))


@pytest.mark.parametrize("seed", range(8))
def test_the_step_in_a_box_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    jacobian = rng.normal(size=(7, 4)) * 10 ** rng.uniform(-2, 1, 4)
    model = rng.normal(size=7) @ jacobian, jacobian.T @ jacobian
    sides = -rng.random(4) * [0, 1, 1, 1], rng.random(4)
    np.testing.assert_allclose(solve_box(*model, *sides), best_of_all_faces(*model, *sides), 1e-5)


@pytest.mark.parametrize("faintness", [1e-3, 1e-8])
def test_a_faint_variable_goes_the_way_that_is_right_once_the_others_have_moved(faintness):
    jacobian, residuals = np.array([[1, faintness], [0, faintness]]), np.array([0.5, -0.1])
    gradient, sides = residuals @ jacobian, np.ones(2)
    assert gradient[1] > 0
    step = solve_box(gradient, jacobian.T @ jacobian, -sides, sides)
    np.testing.assert_allclose(step, [-0.5 - faintness, 1], 1e-6)


@pytest.mark.parametrize("hessian", [np.diag([1.0, -1.0]), np.zeros((2, 2)), 1 - np.eye(2)])
def test_a_model_that_is_not_convex_gains_as_much_as_on_a_grid(hessian):
    gradient, sides = np.array([0.3, -0.2]), np.ones(2)
    grid = map(np.array, product(np.linspace(-1, 1, 21), repeat=2))
    most = max(model_gain(gradient, hessian, step) for step in grid)
    assert model_gain(gradient, hessian, solve_box(gradient, hessian, -sides, sides)) >= most - 1e-8


@pytest.mark.parametrize("share", [-1, -0.97, -0.5, 0, 1e-14, 30])
def test_a_step_comes_back_from_its_logarithms(share):
    logarithms, step = Logarithms(np.array([4.0, -2.0, 0.0])), share * np.array([0.25, -0.5, 1])
    np.testing.assert_allclose(logarithms.step_for(logarithms.of(step)), step, 1e-12)


def test_slopes_in_logarithms_are_those_of_finite_differences():
    decay, centre, x = Decay(), np.array([0.4, 0.2, 0.1]), np.array([0.9, 0.05, 0.3])
    logarithms = Logarithms([1, 1, 0] / centre)
    point = Evaluation(x, 0.0, 2 * decay(x) @ decay.jac(x), residual_jacobian=decay.jac(x))
    (seen,) = logarithms.seen([point], Evaluation(centre, 0.0), Frame(np.ones(3), np.zeros(3)))
    np.testing.assert_allclose(seen.position[:2], (centre * (1 + np.log(x / centre)))[:2])

    def total(position):
        return np.sum(decay(centre + logarithms.step_for(position - centre)) ** 2)

    np.testing.assert_allclose(seen.gradient, central_differences(total, seen.position), 1e-6)
    np.testing.assert_allclose(seen.gradient, 2 * decay(x) @ seen.residual_jacobian)


def calls_to_reach(least, result):
    return np.append(np.flatnonzero(result.func_vals <= least), np.inf)[0] + 1


@pytest.mark.parametrize(("sign", "low"), [(1, 1e-3), (1, 0.0), (-1, 0.0)])
def test_a_valley_in_which_only_ratios_matter_is_soon_behind(sign, low):
    def curve(p):
        return p[0] * T / (p[1] + T + p[2] * T**2)

    def residuals(p):
        return curve(sign * np.array(p)) / curve([2, 1, 0.1]) - 1 + 0.01 * NOISE[: len(T)]

    least = 2 * least_squares(residuals, sign * np.array([2, 1, 0.1]), **TIGHT).cost * (1 + 1e-6)
    box, options = [tuple(sorted((sign * low, sign * 1e3)))] * 3, {"n_calls": 60}
    options["callback"] = lambda result: result.fun <= least

    def both(p):
        return residuals(p), complex_step(residuals, np.array(p))

    results = [fit(both, True, box, random_state=seed, **options) for seed in range(3)]
    assert np.median([calls_to_reach(least, result) for result in results]) <= 30


def test_a_positive_parameter_still_lands_on_zero():
    decay, box = Decay(), [(0.0, 50.0), (0.0, 50.0), (-50.0, 0.0)]
    result = fit(decay.both, True, box)
    assert result.converged and result.x[2] == 0
    assert result.fun == pytest.approx(2 * decay.scipy(box).cost, 1e-10)


@pytest.mark.parametrize("low", [1e-16, 1e-20])
def test_a_parameter_that_starts_next_to_zero_comes_back(low):
    doses = np.geomspace(1e-3, 1e2, 20)
    start = [low, 13.880022187958652, 0.14903228341363883, 2.2748953818517137]

    def curve(p):
        return p[0] + p[1] / (1 + (p[2] / doses) ** p[3])

    truth = [5, 90, 0.3, 1.3]
    data = curve(truth) + 2 * np.random.default_rng(1).normal(size=20)
    box = [(low, high) for high in (1e4, 1e4, 1e4, 10.0)]
    result = fit(lambda p: (curve(p) - data) / 2, None, box, x0=start)
    least = 2 * least_squares(lambda p: (curve(p) - data) / 2, truth, **TIGHT).cost
    assert result.converged and result.fun == pytest.approx(least, 1e-9)


def chain(logarithms):
    """A turns into B, which decays. Each is measured with a scale of its own, over a background."""
    first, second, scale_a, scale_b, background = 10 ** np.array(logarithms)
    a = np.exp(-first * T)
    b = first * (a - np.exp(-second * T)) / (second - first)
    return np.append(scale_a * a, scale_b * b) + background


@pytest.mark.parametrize("given", ["residuals", "fisher"])
def test_rates_over_ten_decades_are_found_in_few_calls(given):
    truth, box = [0.1, -0.9, 0.4, 0.2, -0.5], [(-6.3 + i / 2, 3.7 + i / 2) for i in range(5)]

    def both(p):
        return (chain(p) - chain(truth)) / 0.05 + NOISE, complex_step(chain, np.array(p)) / 0.05

    def likelihood(p):
        residuals, jacobian = both(p)
        return residuals @ residuals, 2 * residuals @ jacobian

    def run(seed):
        options = {"n_calls": 60, "random_state": seed, "callback": lambda r: r.fun <= least}
        if given == "residuals":
            return fit(both, True, box, **options)
        fisher = {"hess": lambda p: 2 * both(p)[1].T @ both(p)[1]}
        return lago_minimize(likelihood, box, jac=True, **fisher, **options)

    least = 2 * least_squares(lambda p: both(p)[0], truth).cost + 0.2
    assert np.median([calls_to_reach(least, run(seed)) for seed in range(5)]) <= 20


def test_the_proof_of_a_minimum_waits_while_a_better_one_may_turn_up():
    decay, rng = Decay(), np.random.default_rng(0)
    box = [(0.0, 5.0), (0.0, 5.0), (-2.0, 2.0)]
    optimizer = Optimizer(box, jac=True, least_squares=True, random_state=0)
    least, n_at_rest = 2 * decay.scipy().cost * (1 + 1e-5), 0
    for _ in range(200):
        x = optimizer.ask()
        residuals = decay(x) + 1e-8 * rng.normal(size=len(decay.times))
        result = optimizer.tell(x, residuals, grad=decay.jac(x))
        n_at_rest += result.fun <= least and len(result.descents["ending"]) == 1
        if result.converged:
            break
    assert result.converged and result.fun <= least
    assert n_at_rest <= 12 and len(result.descents["ending"]) > 1
