"""The Gaussian process against finite differences, scikit-learn and quadrature."""

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from support import Wavy, central_differences, seeds

from lago import Evaluation, Task
from lago.presets import paper, paper_grad
from lago.strategies import EI, LCB, PI
from lago.surrogates import GaussianProcess
from lago.surrogates._gp_posterior import GPPosterior
from lago.surrogates._kernel import MaternKernel
from lago.surrogates._likelihood import Hyperparameters, Likelihood
from lago.surrogates._observations import Observations
from lago.surrogates._ripples import without_ripples

dims, smoothness = st.integers(1, 10), st.sampled_from([2.5, 3.5])


def data(d, seed, n=None, with_gradient=0.0, steep=False):
    rng, problem = np.random.default_rng(seed), Wavy(d, seed)
    evaluations = []
    for x in rng.random((n or 6 + 2 * d, d)):
        value, gradient = problem.in_cube(x)
        if steep:
            value, gradient = value**3, 3 * value**2 * gradient
        evaluations.append(Evaluation(x, value, gradient if rng.random() < with_gradient else None))
    return evaluations


@given(dims, seeds, smoothness)
def test_the_kernel_is_scikit_learns_matern(d, seed, nu):
    rng = np.random.default_rng(seed)
    a, b, scales = rng.random((700, d)), rng.random((30, d)), rng.uniform(0.2, 2, d)
    each = [Matern(0.4 * scales[i], nu=nu)(a[:, [i]], b[:, [i]]) for i in range(d)]
    expected = 0.7 * Matern(scales, nu=nu)(a, b) + 0.3 * np.mean(each, axis=0)
    np.testing.assert_allclose(MaternKernel(scales, nu, 0.3, 0.4)(a, b), expected, atol=1e-12)


@pytest.mark.parametrize(("d", "n", "scale"), [(60, 400, 1.0), (2, 900, 0.01), (2, 900, 1e-4)])
def test_so_it_is_on_many_near_points_whose_exponentials_may_overflow(d, n, scale):
    rng = np.random.default_rng(0)
    b = rng.random((n, d))
    a = b[:600] + scale * 10 ** rng.uniform(-9, 0, (len(b[:600]), 1)) * rng.normal(size=d)
    each = sum(Matern(0.4 * scale, nu=2.5)(a[:, [i]], b[:, [i]]) for i in range(d))
    expected = 0.7 * Matern(scale, nu=2.5)(a, b) + 0.3 * each / d
    ours = MaternKernel(np.full(d, scale), 2.5, 0.3, 0.4)(a, b)
    np.testing.assert_allclose(ours, expected, rtol=0, atol=2e-15 / scale)


class Mixed(Task):
    continuous = np.array([True, False, True, True])


@pytest.mark.parametrize("nu", [2.5, 3.5])
def test_the_derivatives_hold_with_a_discrete_coordinate_and_both_parts_of_the_kernel(nu):
    rows = Observations.of(data(4, 0, 20, 0.5), Mixed.continuous, 100, 100)
    kernel = MaternKernel(np.array([0.5, 0.7, 0.9, 1.1]), nu, 0.4, 0.6)
    fixed = Hyperparameters(np.zeros(0), kernel, 0.0, np.inf, 9, None, (0, np.inf))
    posterior, x = GPPosterior.of(rows, fixed, None), np.random.default_rng(1).random(4)

    def slope(z):
        return posterior.predict_with_gradients(z[None])[2][0]

    for ours, of in [
        (slope(x), lambda z: posterior.mean(z[None])[0]),
        (posterior.mean_hessian(x), slope),
    ]:
        np.testing.assert_allclose(ours, central_differences(of, x, 1e-5), rtol=1e-5, atol=1e-5)


@settings(max_examples=25)
@given(dims, seeds, smoothness, st.sampled_from([0.0, 0.4, 1.0]), st.booleans())
def test_the_posteriors_derivatives_match_finite_differences(d, seed, nu, share, steep):
    evaluations = data(d, seed, None, share, steep)
    posterior = GaussianProcess(nu=nu).fit(evaluations, Task(d), None)
    x = np.random.default_rng([seed, 1]).random(d)

    def close(ours, theirs):
        np.testing.assert_allclose(ours, theirs, atol=2e-3 * np.abs(theirs).max() + 1e-6)

    mean, std, mean_gradient, std_gradient = posterior.predict_with_gradients(x[None])
    close((mean, std), posterior.predict(x[None]))
    close(mean_gradient[0], central_differences(lambda z: posterior.mean(z[None])[0], x, 1e-4))
    # The deviation has a kink at each evaluation, which a difference must not straddle.
    step = min(1e-3, min(np.linalg.norm(e.x - x) for e in evaluations) / 20)
    close(std_gradient[0], central_differences(lambda z: posterior.predict(z[None])[1][0], x, step))

    def slope(z):
        return central_differences(lambda w: posterior.unwarp(posterior.mean(w[None]))[0], z, 5e-4)

    close(posterior.mean_hessian(x), central_differences(slope, x, 5e-4))


@settings(max_examples=25)
@given(
    st.integers(2, 5),
    seeds,
    smoothness,
    st.booleans(),
    st.sampled_from([None, "gaussian", 0.01]),
    st.booleans(),
)
def test_the_likelihoods_gradient_matches_finite_differences(d, seed, nu, default, noise, mixed):
    continuous = np.append(not mixed, np.ones(d - 1, bool))
    rows = Observations.of(data(d, seed, None, 0.4), continuous, 100, 100)
    likelihood = Likelihood(rows, nu, default, default, default, default, None, (0, np.inf), noise)
    size = (d + 2 if default else 1) + (noise is not None)
    theta = np.random.default_rng(seed).uniform(-2, -1, size)
    loss, gradient = likelihood.loss_and_gradient(theta)
    assert loss == pytest.approx(likelihood.loss(theta))
    expected = central_differences(likelihood.loss, theta, 1e-5)
    np.testing.assert_allclose(gradient, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize(("d", "n", "gap"), [(40, 30, 1.0), (3, 90, 1.0), (3, 30, 1e-3)])
def test_so_it_does_in_many_dimensions_on_many_points_and_in_a_cluster(d, n, gap):
    problem, evaluations = Wavy(d, 0), data(d, 0, n, 0.3)
    near = 0.9 - 0.8 * gap * np.random.default_rng(1).random((4, d))
    evaluations += [Evaluation(x, problem.in_cube(x)[0]) for x in near]
    rows = Observations.of(evaluations, np.ones(d, bool), 100, 120)
    likelihood = Likelihood(rows, 2.5, True, True, False, False, None, (0, np.inf), None)
    theta = np.random.default_rng(2).uniform(-2, -1, d + 2)
    expected = central_differences(likelihood.loss, theta, 1e-3)
    gradient = likelihood.loss_and_gradient(theta)[1]
    np.testing.assert_allclose(gradient, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("task", [Task(4), Mixed(4)])
def test_a_factor_that_is_updated_many_times_stays_that_of_the_whole_covariance(task):
    surrogate, evaluations = GaussianProcess(), data(4, 0, 20, 0.5)
    posterior, rng = surrogate.fit(evaluations, task, None), np.random.default_rng(0)
    for step, new in enumerate(data(4, 1, 150, 0.02)):
        # Values come, some of them close to a slope, and points leave from anywhere.
        x = evaluations[0].x + 1e-5 * new.x if step % 10 == 0 else new.x
        evaluations.append(evolve(new, x=x))
        if step % 7 == 0:
            del evaluations[rng.integers(len(evaluations) // 2, len(evaluations))]
        posterior = surrogate.condition(evaluations, task, posterior)
        fresh = GPPosterior.of(posterior.rows, posterior.hyperparameters, None)
        ours, whole = (p.factor @ p.factor.T for p in (posterior, fresh))
        assert posterior.nugget == fresh.nugget
        np.testing.assert_allclose(ours, whole, rtol=0, atol=1e-13 * whole.max())


@given(dims, seeds, smoothness)
def test_the_fast_prediction_is_scikit_learns_after_points_come_and_go(d, seed, nu):
    evaluations, task = data(d, seed, 12), Task(d)
    surrogate = evolve(paper().surrogate, nu=nu)
    posterior = surrogate.fit(evaluations[:8], task, None)
    final = evaluations[:5] + evaluations[6:]
    for subset in (evaluations[:9], evaluations[:11], final):
        posterior = surrogate.condition(subset, task, posterior)

    level, variance = np.mean([e.value for e in evaluations[:8]]), posterior.deviation**2
    kernel = ConstantKernel(variance) * Matern(posterior.lengthscale, nu=nu)
    theirs = GaussianProcessRegressor(kernel, alpha=1e-12 * variance, optimizer=None)
    theirs.fit([e.x for e in final], [e.value - level for e in final])
    points = np.random.default_rng([seed, 1]).random((20, d))
    mean, std = theirs.predict(points, return_std=True)
    np.testing.assert_allclose(
        posterior.predict(points), (mean + level, std), atol=1e-4 * variance**0.5
    )


@given(dims, seeds)
def test_the_default_posterior_agrees_with_its_own_scikit_learn_regressor(d, seed):
    posterior = GaussianProcess(trend="constant").fit(data(d, seed, steep=True), Task(d), None)
    points = np.random.default_rng([seed, 1]).random((20, d))
    mean, std = posterior.regressor.predict(points, return_std=True)
    level, scale = posterior.rows.best + posterior.trend[0], posterior.deviation
    np.testing.assert_allclose(
        posterior.predict(points), (level + scale * mean, scale * std), atol=1e-4 * scale
    )


def test_the_papers_fit_maximises_scikit_learns_likelihood():
    evaluations = data(2, 3, 25)
    posterior = paper().surrogate.fit(evaluations, Task(2), None)
    values = np.array([e.value for e in evaluations])
    kernel = ConstantKernel(1.0, (1e-3, 1e6)) * Matern(0.5, (0.02, 1.0), nu=2.5)
    theirs = GaussianProcessRegressor(kernel, n_restarts_optimizer=3, random_state=0)
    theirs.fit([e.x for e in evaluations], values - values.mean())
    ours = theirs.log_marginal_likelihood(
        np.log([posterior.deviation**2, posterior.lengthscale[0]])
    )
    assert ours > theirs.log_marginal_likelihood_value_ - 0.02


@pytest.mark.parametrize("nu", [2.5, 3.5])
def test_any_mix_of_gradients_is_interpolated_also_on_clustered_points(nu):
    problem, evaluations = Wavy(3, 0), data(3, 0, 12, 0.5)
    cluster = 0.4 + np.geomspace(1e-2, 1e-12, 11)[:, None] * np.array([1, -2, 0.5])
    evaluations += [Evaluation(x, *problem.in_cube(x)) for x in cluster]
    posterior = GaussianProcess(nu=nu, warp=False).fit(evaluations, Task(3), None)
    mean, _, slopes, _ = posterior.predict_with_gradients(np.array([e.x for e in evaluations]))
    np.testing.assert_allclose(mean, [e.value for e in evaluations], atol=1e-3)
    for evaluation, slope in zip(evaluations, slopes, strict=True):
        if evaluation.gradient is not None:
            np.testing.assert_allclose(slope, evaluation.gradient, atol=1e-2)


def test_past_its_limit_it_conditions_on_fewer_gradients_but_keeps_the_best_ones():
    evaluations = data(10, 1, 200, 1.0)
    posterior = paper_grad().surrogate.fit(evaluations, Task(10), None)
    best = min(evaluations, key=lambda e: e.value)
    assert len(posterior.factor) == 200 + 1500
    np.testing.assert_allclose(
        posterior.predict_with_gradients(best.x[None])[2][0], best.gradient, atol=1e-3
    )


def test_the_nugget_leaves_no_floor_under_the_deviation():
    evaluations = data(2, 0)
    posterior = GaussianProcess().fit(evaluations, Task(2), None)
    assert (
        posterior.predict(np.array([e.x for e in evaluations]))[1].max()
        < 1e-7 * posterior.deviation
    )


def test_ei_is_in_the_objectives_units_under_the_warp():
    evaluations = data(2, 5, 12, steep=True)
    posterior = GaussianProcess().fit(evaluations, Task(2), None)
    assert posterior.hyperparameters.knee < np.inf
    best, points = min(e.value for e in evaluations), np.random.default_rng(0).random((200, 2))
    gains = posterior.expected_improvement(points, best)
    mean, std = (part[gains.argmax()] for part in posterior.predict(points))
    draws = posterior.unwarp(norm.ppf(np.linspace(0, 1, 200_001)[1:-1], mean, std))
    assert gains.max() == pytest.approx(np.maximum(best - draws, 0).mean(), rel=1e-3)


@pytest.mark.parametrize("z", [4, 0.5, 0, -1, -8, -40, -999, -1001, -1e5])
def test_log_ei_matches_quadrature_long_after_ei_underflows(z):
    # EI = σ φ(z) ∫ t exp(z t - t²/2) dt, with t rescaled to where the integrand lives.
    k = max(1, -z)
    integral = quad(lambda t: t * np.exp(z * t / k - (t / k) ** 2 / 2), 0, 60)[0] / k**2
    score = EI()(np.array([1 - 2.0 * z]), np.array([2.0]), 1.0)[0]
    assert score - norm.logpdf(z) == pytest.approx(np.log(2 * integral), abs=1e-5)


def test_the_other_acquisitions_and_a_zero_deviation():
    mean, std = np.array([0.5, 2.0]), np.array([0.3, 0.7])
    assert PI(0.1)(mean, std, 1.0) == pytest.approx(norm.logcdf(0.9, mean, std))
    assert LCB(2.0)(mean, std, 1.0) == pytest.approx([1.1, 0.4])
    assert np.exp(EI(0.1)(mean, 0 * std, 1.0)) == pytest.approx([0.4, 0.0])


@pytest.mark.parametrize("ripple", [0, 0.01])
def test_gradients_that_describe_ripples_are_left_out(ripple):
    def evaluate(x):
        value = ((x - 0.4) ** 2 + ripple * np.sin(150 * x)).sum()
        return Evaluation(x, value, 2 * (x - 0.4) + 150 * ripple * np.cos(150 * x), kind="local")

    rng, task = np.random.default_rng(0), Task(2)
    data, points = list(map(evaluate, rng.random((30, 2)))), rng.random((50, 2))
    ours, trusting, blind = (
        GaussianProcess(**options).fit(data, task, None)
        for options in ({}, {"ignore_ripples": False}, {"max_slopes": 0})
    )
    expected = (blind if ripple else trusting).mean(points)
    np.testing.assert_array_equal(ours.mean(points), expected)
    np.testing.assert_allclose(GaussianProcess().condition(data, task, ours).mean(points), expected)
    if ripple:
        errors = [
            np.std(p.mean(points) - ((points - 0.4) ** 2).sum(axis=1)) for p in (ours, trusting)
        ]
        assert errors[0] < errors[1]


def test_a_change_in_a_discrete_coordinate_is_no_ripple():
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.random(24), np.arange(24) % 16 / 16])
    data = [
        Evaluation(x, x[0] ** 2 + np.sin(40 * x[1]), np.array([2 * x[0], 0]), kind="local")
        for x in points
    ]

    class HalfDiscrete(Task):
        continuous = np.array([True, False])

    assert without_ripples(data, HalfDiscrete(2)) is data
    assert without_ripples(data, Task(2)) is not data
