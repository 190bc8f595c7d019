"""A fit's covariance, against `curve_fit` and against repeated experiments."""

import numpy as np
import pytest
from fitting import BOX, TRUTH, Decay, fit, model
from scipy.optimize import curve_fit
from skopt.space import Real

from lago import Optimizer, lago_least_squares

DECAY = Decay()


@pytest.mark.parametrize("mode", [True, "jac", None, "2-point"])
@pytest.mark.parametrize("box", [BOX, [(-50, 70), Real(0.01, 30, "log-uniform"), (0.1, 0.7)]])
def test_it_is_curve_fits_in_the_users_units(box, mode):
    result = fit(*DECAY.given(mode), box)
    theirs = curve_fit(model, DECAY.times, DECAY.data, result.x)[1]
    np.testing.assert_allclose(result.covariance, theirs, rtol=1e-4)
    np.testing.assert_allclose(result.standard_errors**2, theirs.diagonal(), rtol=1e-4)
    assert result.covariance_note == "" and f"± {result.standard_errors[0]:.2g}" in repr(result)


@pytest.mark.parametrize("mode", [True, None])
def test_a_parameter_on_a_bound_counts_as_fixed(mode):
    result = fit(*DECAY.given(mode), [BOX[0], Real(0, 1, name="rate"), BOX[2]])
    theirs = curve_fit(lambda t, a, c: model(t, a, 1, c), DECAY.times, DECAY.data)[1]
    np.testing.assert_allclose(result.covariance[::2, ::2], theirs, rtol=1e-4)
    assert np.isnan(result.covariance[1]).all() and "on a bound: `rate`" in result.covariance_note


@pytest.mark.parametrize("mode", [True, None])
@pytest.mark.parametrize("power", [1, 0])
def test_what_the_data_do_not_determine_has_an_infinite_error(power, mode):
    """Only the product of the first and the last matters, or the last not at all."""

    def both(p):
        inner = [p[0] * p[3] ** power, p[1], p[2]]
        slopes = DECAY.jac(inner)
        last = power * p[0] * slopes[:, :1]
        return DECAY(inner), np.hstack([slopes * [p[3] ** power, 1, 1], last])

    result = fit(both if mode else lambda p: both(p)[0], mode, [*BOX, (0.5, 4)], x0=[1, 1, 0, 1.5])
    assert np.isinf(result.standard_errors).tolist() == [power == 1, False, False, True]
    theirs = curve_fit(model, DECAY.times, DECAY.data, TRUTH)[1]
    np.testing.assert_allclose(result.covariance[1:3, 1:3], theirs[1:, 1:], rtol=1e-3)
    assert "do not determine" in result.covariance_note and result.converged


def test_it_says_why_there_is_none_or_why_it_may_be_off():
    assert "no residuals are to spare" in fit(*Decay(n=3).given(True)).covariance_note
    assert (
        "not known to be one"
        in lago_least_squares(DECAY.both, BOX, jac=True, n_calls=4).covariance_note
    )
    optimizer = Optimizer(BOX, least_squares=True)
    assert "too few points" in optimizer.tell(TRUTH, DECAY(TRUTH)).covariance_note


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_under_a_robust_loss_it_predicts_the_scatter_of_repeated_fits(loss):
    options = {"loss": loss, "f_scale": 0.1}
    problems = [Decay(n=300, outliers=0.1, seed=seed) for seed in range(200)]
    scatter = np.std([problem.scipy(**options).x for problem in problems], axis=0)
    ours = [
        fit(problem.both, True, x0=TRUTH, **options).standard_errors for problem in problems[:5]
    ]
    np.testing.assert_allclose(np.mean(ours, axis=0), scatter, rtol=0.2)


@pytest.mark.filterwarnings("ignore::lago.LagoWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("digits", [3, 4, 5, 7])
def test_with_rounded_residuals_it_is_right_or_says_that_it_may_not_be(digits, seed):
    result = lago_least_squares(lambda p: DECAY(p).round(digits), BOX, random_state=seed)
    ratios = result.standard_errors / fit(DECAY.both, True).standard_errors
    assert np.abs(ratios - 1).max() < 0.1 or result.covariance_note


@pytest.mark.filterwarnings("ignore::lago.LagoWarning")
@pytest.mark.parametrize("factors", [1.5, 0.7, [1, 1.3, 1], [1, 10, 1]])
def test_a_scaled_jacobian_does_not_pass_into_it_in_silence(factors):
    result = fit(DECAY, lambda p: DECAY.jac(p) * factors)
    assert result.fun == pytest.approx(2 * DECAY.scipy().cost, rel=1e-9)
    ratios = result.standard_errors / fit(DECAY.both, True).standard_errors
    assert np.abs(ratios - 1).max() < 0.01 or "do not follow" in result.covariance_note


def test_under_ill_conditioning_each_error_is_right_or_infinite():
    times = np.linspace(0, 1, 60)
    matrix, data = np.vander(times, 12), 1e-7 * np.random.default_rng(0).normal(size=60)
    result = fit(lambda p: matrix @ p - data, None, [(-5, 7)] * 12, x0=[0.1] * 12)
    exact = np.linalg.norm(np.linalg.pinv(matrix), axis=1) * (result.fun / 48) ** 0.5
    is_finite = np.isfinite(result.standard_errors)
    assert is_finite.any()
    np.testing.assert_allclose(result.standard_errors[is_finite], exact[is_finite], rtol=0.15)


@pytest.mark.filterwarnings("ignore::lago.LagoWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_descent_that_ends_by_values_alone_keeps_its_last_jacobian(seed):
    """The ripple is a solver's error, which the Jacobian does not follow."""

    def both(p):
        return DECAY(p) + 1e-6 * np.sin(300 * sum(p) + DECAY.times), DECAY.jac(p)

    x0 = list(np.random.default_rng(seed).uniform(0.6, 1.4, 3) * TRUTH)
    result = fit(both, True, BOX, x0=x0, callback=lambda result: result.converged)
    theirs = curve_fit(model, DECAY.times, DECAY.data, TRUTH)[1]
    np.testing.assert_allclose(result.standard_errors**2, theirs.diagonal(), rtol=1e-2)
