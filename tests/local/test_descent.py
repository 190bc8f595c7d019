"""A descent from a starting point, in a box that says little, with values that are not exact."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares, minimize, rosen, rosen_der
from support import (
    BRANIN,
    DECAY_BEST,
    DECAY_BOX,
    assert_no_repeats,
    decay,
    decay_gradient,
    jitter,
    until_converged,
)

from lago import Composer, LagoWarning, Optimizer, lago_minimize
from lago.strategies import GlobalOnly
from lago.surrogates import GaussianProcess

TIMES = np.linspace(0, 20, 200)
WAVE_BOX, GUESS = [(0.0, 5.0), (1.0, 30.0), (-np.pi, np.pi)], [3.0, 11.23, 0.1]


def wave(p):
    """The guess has the right frequency, but any point with a small amplitude is lower."""
    sine, cosine = np.sin(p[1] * TIMES + p[2]), np.cos(p[1] * TIMES + p[2])
    r = p[0] * sine - 1.2 * np.sin(11.2 * TIMES + 0.3)
    return r @ r, 2 * np.array([sine, p[0] * TIMES * cosine, p[0] * cosine]) @ r


def gradient_for(mode, gradient):
    return gradient if mode == "callable" else mode


@pytest.mark.parametrize("y0", [None, wave(GUESS)[0]])
@pytest.mark.parametrize("mode", ["callable", True, "2-point"])
def test_a_single_guess_gets_its_descent_before_the_design(mode, y0):
    func = wave if mode is True else lambda p: wave(p)[0]
    jac = gradient_for(mode, lambda p: wave(p)[1])
    result = lago_minimize(
        func, WAVE_BOX, jac=jac, x0=GUESS, y0=y0, n_calls=150, n_initial_points=9, random_state=0
    )
    design = [i for i, kind in enumerate(result.step_kinds) if kind == "initial" and i]
    assert result.func_vals[: design[0]].min() < 1e-13
    assert len(design) == 9 and "informed" in result.step_kinds
    assert result.func_vals[design].min() < result.func_vals[0]


def test_a_guess_is_not_lost_to_a_design_point_that_returns_first():
    optimizer = Optimizer(WAVE_BOX, jac=True, x0=GUESS, n_initial_points=9, random_state=0)
    for _ in range(30):
        for request in reversed([optimizer.request() for _ in range(4)]):
            if request:
                value, gradient = wave(request.x)
                optimizer.tell(request.x, value, grad=gradient)
    assert min(optimizer.yi[:4]) < wave(GUESS)[0] and min(optimizer.yi) < 1e-15


@pytest.mark.parametrize(
    "options",
    [
        {"composer": "paper"},
        {"composer": Composer(selector=GlobalOnly())},
        {"jac": None, "noise": "gaussian"},
    ],
)
def test_other_selectors_and_noisy_runs_without_a_gradient_begin_with_the_design(options):
    options = {"jac": BRANIN.jac, "n_initial_points": 4} | options
    result = lago_minimize(BRANIN.func, BRANIN.bounds, x0=[0.0, 5.0], n_calls=9, **options)
    assert result.step_kinds[:6] == ["initial"] * 5 + ["informed"]


def test_the_surrogate_is_not_fitted_before_the_design():
    class Choosy(GaussianProcess):
        def fit(self, data, task, previous):
            assert len(data) > 6
            return super().fit(data, task, previous)

    composer = Composer(surrogate=Choosy())
    result = lago_minimize(BRANIN.func, BRANIN.bounds, jac=BRANIN.jac, x0=[0, 5], composer=composer)
    assert "global" in result.step_kinds


def test_the_endless_digits_of_a_degenerate_minimum_do_not_hold_up_the_design():
    result = lago_minimize(
        lambda x: (np.sum(np.power(x, 4)), 4 * np.power(x, 3)),
        [(-2.0, 3.0)] * 2,
        jac=True,
        x0=[1.0, 0.7],
        n_calls=60,
    )
    assert result.fun < 1e-15 and result.step_kinds.count("initial") == 4


def test_a_guess_that_fails_leaves_an_ordinary_run():
    def func(x):
        return np.nan if x[0] == 0 else BRANIN.func(x)

    result = until_converged(func, BRANIN.bounds, jac=BRANIN.jac, x0=[0.0, 5.0])
    assert result.fun < BRANIN.minimum + 1e-13


@pytest.mark.parametrize("mode", ["callable", None, "2-point"])
@pytest.mark.parametrize("side", [(-1e6, 1e6), (-1e18, 3e17), (-2.0, 1e12)])
def test_a_wide_box_costs_no_precision(side, mode):
    jac = gradient_for(mode, rosen_der)
    result = until_converged(rosen, [side] * 2, jac=jac, x0=[-1.2, 1.0])
    assert result.converged and result.x == pytest.approx([1, 1], abs=1e-9)
    assert_no_repeats(result.x_iters)


@pytest.mark.parametrize("mode", ["callable", None, "2-point"])
@pytest.mark.parametrize(
    ("sizes", "side"), [([1e-5, 1, 1e5], (0.0, 1e6)), ([1e10, 1, 1], (-1e11, 1e11))]
)
def test_variables_may_differ_by_ten_decades(sizes, side, mode):
    sizes = np.array(sizes)
    result = until_converged(
        lambda p: decay(p / sizes) if p[1] > -1 else np.nan,
        [side] * 3,
        jac=gradient_for(mode, lambda p: decay_gradient(p / sizes) / sizes),
        x0=list(sizes * [1, 1, 0.1]),
    )
    assert result.converged and result.fun == pytest.approx(DECAY_BEST, rel=1e-12)


def test_a_long_curved_valley_is_followed_to_its_end():
    times = np.linspace(7, 12, 40)
    data = -2000 * (40 + times) ** -1.1 + 2e-3 * np.sin(times**3)

    def residuals(p):
        return p[0] * (p[1] + times) ** -p[2] - data

    def fit(p):
        r, power = residuals(p), (p[1] + times) ** -p[2]
        slopes = [1 + 0 * r, -p[0] * p[2] / (p[1] + times), -p[0] * np.log(p[1] + times)]
        return r @ r, 2 * (power * np.array(slopes)) @ r

    best = 2 * least_squares(residuals, [-2000, 40, 1.1], x_scale="jac", xtol=1e-15).cost
    box = [(-4e3, -4e2), (10.0, 100.0), (0.5, 2.0)]
    result = until_converged(fit, box, jac=True, x0=[-1500, 35, 1.0], n_calls=1000)
    assert result.converged and result.fun < best * (1 + 1e-7)


def test_a_variable_that_the_first_steps_cannot_see_is_not_left_behind():
    def func(x):
        return 1 + 1e14 * (x[0] - 0.3) ** 2 + 1e-6 * (x[1] - 0.7) ** 2

    def jac(x):
        return [2e14 * (x[0] - 0.3), 2e-6 * (x[1] - 0.7)]

    result = until_converged(func, [(0.0, 1.0)] * 2, jac=jac, x0=[0.5, 0.1])
    assert result.fun < 1 + 1e-14 and result.cost < 40


def test_a_descent_leaves_a_saddle_that_it_starts_on():
    def func(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)]

    result = until_converged(func, [(-2.0, 3.0)] * 2, jac=True, x0=[1.0, 0.0])
    assert result.fun < 1e-20 and result.step_kinds.count("initial") <= 2


@pytest.mark.parametrize("call", [2, 3, 6])
@pytest.mark.parametrize("wild", ["value and gradient", "gradient"])
def test_one_wild_trial_does_not_ruin_the_descent(wild, call):
    calls = []

    def func(p):
        calls.append(p)
        if len(calls) != call:
            return decay(p), decay_gradient(p)
        return (decay(p) + 1e3 if wild == "gradient" else 1e104), 1e106 * decay_gradient(p)

    result = until_converged(func, DECAY_BOX, jac=True, x0=[1.0, 3.0, 0.0])
    assert result.fun == pytest.approx(DECAY_BEST, rel=1e-12)
    assert result.step_kinds.count("initial") <= 2 and result.cost < 60


@pytest.mark.parametrize("x0", [None, [1.0, 3.0, 0.0]])
@pytest.mark.parametrize("factor", [1.1, 2, 0.5, 1e4])
def test_a_scaled_gradient_is_named_once_and_rescaled(factor, x0):
    with pytest.warns(LagoWarning, match="scale of `jac` looks off") as caught:
        result = lago_minimize(
            decay,
            DECAY_BOX,
            jac=lambda p: factor * decay_gradient(p),
            x0=x0,
            n_calls=130,
            random_state=0,
        )
    named = float(str(caught[0].message).split("about ")[1].split()[0])
    assert len(caught) == 1 and named == pytest.approx(factor, rel=0.01)
    assert result.converged and result.fun == pytest.approx(DECAY_BEST, rel=1e-12)


def test_a_gradient_that_is_a_little_off_in_each_entry_still_leads_to_the_minimum():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = until_converged(decay, DECAY_BOX, jac=lambda p: decay_gradient(p) * [1.1, 0.9, 2])
    assert result.fun == pytest.approx(DECAY_BEST, rel=1e-12)
    assert not any("wrong" in str(warning.message) for warning in caught)


def oscillator(p, **tolerances):
    """A damped pendulum's angle, and its sensitivities to the stiffness and the damping."""

    def rates(_, z):
        forcing = np.array([0, np.sin(z[0]), z[3]])
        spring = p[0] * np.array([np.sin(z[0]), *(np.cos(z[0]) * z[1:3])])
        return [*z[3:], *(-spring - p[1] * z[3:] - forcing)]

    times = np.linspace(0, 12, 25)
    return solve_ivp(rates, (0, 12), [2, 0, 0, 0, 0, 0], t_eval=times, **tolerances).y[:3]


def test_an_ode_solvers_gradient_is_kept_and_its_tolerance_is_named():
    data = oscillator([1.7, 0.3], rtol=1e-10)[0] + 0.1 * np.sin(np.arange(25.0) ** 2)

    def fit(p):
        angle, *sensitivities = oscillator(p)
        return np.square(angle - data).sum(), 2 * np.array(sensitivities) @ (angle - data)

    box = [(1.0, 3.0), (0.1, 1.0)]
    with pytest.warns(LagoWarning, match="tolerance") as caught:
        optimizer = Optimizer(box, jac=True, x0=[1.5, 0.5], random_state=0)
        result = optimizer.run(fit, 60)
    assert len(caught) == 1 and "sign" not in str(caught[0].message)
    assert optimizer.composer.local_proposer.needs_gradient
    assert result.fun <= minimize(fit, [1.5, 0.5], jac=True, bounds=box).fun


@pytest.mark.filterwarnings("ignore:The objective is not smooth")
@pytest.mark.parametrize("mode", ["callable", None, "2-point"])
@pytest.mark.parametrize("level", [1e-10, 1e-7, 1e-4])
def test_a_descent_stops_at_the_floor_of_a_solvers_noise(level, mode):
    jac = gradient_for(mode, decay_gradient)
    result = until_converged(lambda p: decay(p) * (1 + level * jitter(p)), DECAY_BOX, jac=jac)
    assert result.converged and result.cost < 200
    assert decay(result.x) < DECAY_BEST * (1 + 10 * level)


@pytest.mark.parametrize("mode", [None, "2-point", "3-point"])
@pytest.mark.parametrize("hidden", [False, True])
def test_single_precision_is_followed_to_its_floor(hidden, mode):
    def func(p):
        return float(decay(p, np.float32)) * (1 + 1e-9 * hidden)

    result = until_converged(func, DECAY_BOX, jac=mode)
    assert result.converged and decay(result.x) < DECAY_BEST * (1 + 2e-5)


def test_probes_are_as_long_as_single_precision_needs():
    start = [1.0, 3.0, 0.0]
    result = lago_minimize(
        lambda p: decay(p, np.float32), DECAY_BOX, jac="2-point", x0=start, n_calls=5
    )
    probes = np.array(result.x_iters[1:4]) - start
    slopes = (result.func_vals[1:4] - result.func_vals[0]) / probes.diagonal()
    np.testing.assert_allclose(slopes, decay_gradient(start), rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_slopes_held_by_bounds_do_not_slow_a_descent_without_a_gradient(seed):
    target = np.append([-0.3] * 3, np.random.default_rng(seed).uniform(0.1, 0.9, 7))

    def func(x):
        return np.square(x - target).sum() + np.sum((x - target)[3:] ** 4)

    box = [(0.0, 1.0)] * 10
    result = until_converged(func, box, n_calls=220, n_initial_points=10, random_state=seed)
    assert result.converged and result.fun == pytest.approx(0.27, abs=1e-12)
