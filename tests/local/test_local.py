"""The subproblem, the curvature updates and the correction, against independent references."""

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st
from reference_correction import correction
from support import central_differences, seeds, walk

from lago import Composer, Evaluation, Posterior, Run, Task, lago_minimize
from lago._core.frame import Frame
from lago.benchmarks import PROBLEMS
from lago.local import DerivativeFreeTrustRegion, TrustRegion, damped_bfgs, sr1
from lago.local._models.correction import fit_correction
from lago.local._paper import PaperRegion
from lago.local._steps.ball import solve_ball
from lago.strategies import LocalOnly
from lago.surrogates import GaussianProcess

dims = st.integers(1, 10)
many = settings(max_examples=150)


def model(g, H, s):
    return s @ g + np.sum(s @ H * s, axis=-1) / 2


def solve_in_cube(centre, g, H, radius, movable):
    class Mixed(Task):
        continuous = movable

    region = PaperRegion(Evaluation(centre, 0.0), radius, g, H, noise=0.0)
    candidate = region.candidate(Mixed(len(g)))
    return candidate.x if candidate else centre


def random_model(d, rng):
    H = rng.normal(size=(d, d)) * 10 ** rng.uniform(-2, 2)
    return rng.normal(size=d), H @ H.T if rng.random() < 0.3 else H + H.T


@many
@given(dims, seeds, st.sampled_from([1, 1e-6, 1e-12, 0]), st.sampled_from([1, 1e-150, 1e150]))
def test_the_ball_step_meets_the_conditions_for_a_global_minimum(d, seed, hardness, scale):
    rng = np.random.default_rng(seed)
    g, H = random_model(d, rng)
    radius = 10 ** rng.uniform(-3, 1)
    lowest, axis = (part[..., 0] for part in np.linalg.eigh(H))
    g -= (1 - hardness) * (g @ axis) * axis

    s = solve_ball(scale * g, scale * H, radius)

    size = np.abs(H).max() * radius + np.abs(g).max()
    on_sphere = np.linalg.norm(s) > radius * (1 - 1e-9)
    shift = -(g + H @ s) @ s / radius**2 if on_sphere else 0
    assert np.linalg.norm(s) <= radius * (1 + 1e-12)
    assert np.abs(g + H @ s + shift * s).max() <= 1e-8 * size
    assert min(shift, lowest + shift) * radius >= -1e-8 * size


@many
@given(dims, seeds)
def test_the_step_in_ball_and_box_beats_the_projected_cauchy_step(d, seed):
    rng = np.random.default_rng(seed)
    g, H = random_model(d, rng)
    centre, radius = np.clip(rng.uniform(-0.3, 1.3, d), 0, 1), 10 ** rng.uniform(-2, 0.3)
    movable = np.append(True, rng.random(d - 1) < 0.9)

    x = solve_in_cube(centre, g, H, radius, movable)

    path = np.clip(centre - np.geomspace(1e-7, 1e4, 4000)[:, None] * g * movable, 0, 1) - centre
    path = path[np.linalg.norm(path, axis=1) <= radius]
    assert x.min() >= 0 and x.max() <= 1 and (x == centre)[~movable].all()
    assert np.linalg.norm(x - centre) <= radius * (1 + 1e-9)
    assert model(g, H, x - centre) <= model(g, H, path).min() + 1e-10


def test_the_step_slides_along_a_bound_where_clipping_would_stall():
    H = np.array([[1.0, 0.9], [0.9, 1.0]])
    x = solve_in_cube(np.array([0.0, 0.5]), np.array([1.0, 0.2]), H, 1.0, np.ones(2, bool))
    assert x == pytest.approx([0.0, 0.3])


@many
@given(dims, seeds, st.sampled_from(["plain", "exact", "orthogonal"]))
def test_sr1_satisfies_the_secant_equation_or_is_skipped(d, seed, case):
    rng = np.random.default_rng(seed)
    (step, H), residual = random_model(d, rng), rng.normal(size=d)
    if case != "plain":
        residual = (residual - (residual @ step) / (step @ step) * step) * (
            case != "exact" and d > 1
        )
    change = H @ step + residual
    updated = sr1(H, step, change)
    if case == "plain":
        np.testing.assert_allclose(updated @ step, change, atol=1e-8 * np.abs(H).max())
        np.testing.assert_allclose(updated, updated.T)
    else:
        assert (updated == H).all()


@many
@given(dims, seeds)
def test_damped_bfgs_stays_positive_definite_and_is_a_secant_update_where_it_can_be(d, seed):
    rng = np.random.default_rng(seed)
    (step, H), change = random_model(d, rng), rng.normal(size=d)
    updated = damped_bfgs(H, step, change)
    assert np.linalg.eigvalsh(updated)[0] > -1e-12 * np.abs(updated).max()
    if np.linalg.eigvalsh(H)[0] > 0 and step @ change >= 0.2 * step @ H @ step:
        np.testing.assert_allclose(updated @ step, change, atol=1e-8 * np.abs(H).max())


def cube(d):
    return Frame(np.ones(d), np.zeros(d))


def quintic(d, rng):
    """A smooth function with its gradient, as an evaluation at any point."""
    mixing, bottom = rng.normal(size=(d + 1, d)), rng.random(d)

    def evaluate(x):
        z = mixing @ (x - bottom)
        return Evaluation(
            x, (z**2 + z**4 + z**5 / 9).sum(), (2 * z + 4 * z**3 + z**4 / 1.8) @ mixing
        )

    return evaluate


@settings(max_examples=40)
@given(st.integers(1, 6), seeds, st.sampled_from([1, 1e-150, 1e150]))
def test_the_correction_is_the_regression_on_monomials_with_true_derivatives(d, seed, scale):
    rng = np.random.default_rng(seed)
    evaluate, (_, H) = quintic(d, rng), random_model(d, rng)
    centre, *others = map(evaluate, rng.random((3 if d < 3 else 5, d)))
    others[0], H = evolve(others[0], gradient=None), H @ H / np.abs(H).max() ** 2 + np.eye(d)
    triples = [(e.x, e.value, e.gradient) for e in others]
    expected = correction(centre.x, centre.value, centre.gradient, H, triples, [])

    def scaled(e):
        return Evaluation(e.x, scale * e.value, None if e.gradient is None else scale * e.gradient)

    data = scaled(centre), scale * H, list(map(scaled, others))
    fitted = fit_correction(*data, np.ones(d, bool), cube(d))

    step = rng.uniform(-0.3, 0.3, d)
    for ours, theirs in zip(fitted.at(step), expected(step), strict=True):
        np.testing.assert_allclose(ours / scale, theirs, atol=1e-5 * (1 + np.abs(theirs).max()))
    for order in (0, 1):
        slopes = central_differences(lambda s, k=order: fitted.at(s)[k], step, 1e-4)
        np.testing.assert_allclose(
            fitted.at(step)[order + 1], slopes, atol=1e-4 * abs(slopes).max()
        )
    assert fitted.at(0 * step)[0] == 0 and not fitted.at(0 * step)[1].any()


def test_the_correction_passes_over_a_penalty_and_leaves_discrete_coordinates_alone():
    rng, movable = np.random.default_rng(0), np.array([True, False, True])
    points = np.where(movable, rng.random((4, 3)), 0.5)
    centre, *others, last = map(quintic(3, rng), points)
    H, step = np.diag(1.0 * movable), np.array([0.1, 0, -0.2])
    plain = fit_correction(centre, 9 * H, others, movable, cube(3)).at(step)
    walled = fit_correction(
        centre, 9 * H, [*others, Evaluation(last.x, 1e30)], movable, cube(3)
    ).at(step)
    assert walled[0] == pytest.approx(plain[0]) and plain[0] != 0
    assert plain[1][1] == 0 and not plain[2][1].any()


def test_the_correction_saves_steps_along_a_curved_valley():
    valley = PROBLEMS["rosenbrock-2"]

    def steps(**options):
        return lago_minimize(
            valley.func,
            valley.bounds,
            jac=valley.jac,
            x0=[[-1.2, 1.44]],
            n_initial_points=0,
            n_calls=300,
            random_state=0,
            composer=Composer(local_proposer=TrustRegion(**options), selector=LocalOnly()),
            callback=lambda result: result.fun < 1e-10,
        ).njev

    assert steps() < 0.6 * steps(n_neighbours=0)
    assert steps(guard_curvature=False) == steps(guard_curvature=False, n_neighbours=0)


@pytest.mark.parametrize("proposer", [TrustRegion(), DerivativeFreeTrustRegion()])
def test_a_second_descent_starts_well_short_of_a_better_point(proposer):
    history = [Evaluation(np.array([x, 0.5]), x, np.array([1.0, 0])) for x in (0.4, 0.5, 0.9)]
    run = Run(Task(2), history)
    posterior = GaussianProcess().fit(history, run.task, None)
    first, second = (proposer.start(e, posterior, run).radius for e in history[:2])
    assert second <= 0.03 < first


class Myopic(Posterior):
    """As a GP on three points can be: a tiny lengthscale, and a curvature that says nothing."""

    lengthscale = 0.004

    def predict(self, points):
        return 5 * (points**2).sum(axis=1), np.ones(len(points))


def test_only_the_first_descent_takes_the_designs_gradients_and_a_wider_radius():
    H, bottom = np.array([[9.0, 4], [4, 3]]), np.array([0.52, 0.47])

    def bowl(x):
        return Evaluation(x, (x - bottom) @ H @ (x - bottom) / 2, H @ (x - bottom))

    centre, *design = map(bowl, np.array([[0.46, 0.5], [0.3, 0.7], [0.7, 0.4], [0.5, 0.7]]))
    wall = Evaluation(np.array([0.9, 0.9]), 1e3, np.full(2, 1e5))
    run = Run(Task(2), [centre, *design, wall], kept=(0, 1, 2, 3, 4))

    first = TrustRegion().start(centre, Myopic(), run)
    assert set(first.inherited) == set(design) and not first.neighbours
    np.testing.assert_allclose(TrustRegion().propose(first, run.task).x, bottom, atol=2e-3)
    later = TrustRegion().start(centre, Myopic(), evolve(run, ends=(1,)))
    assert later.models.correction is None and later.radius == pytest.approx(0.002)


@pytest.mark.parametrize(("power", "learns"), [(2, True), (12, False)])
def test_a_high_trial_teaches_the_hessian_unless_it_has_met_a_wall(power, learns):
    centre, task = Evaluation(np.array([0.5]), 1.0, np.array([-1.0])), Task(1)
    region = TrustRegion().start(centre, Myopic(), Run(task, [centre, Evaluation(np.zeros(1), 2)]))
    # f = 1 - t + 100 (t / 0.1) ** power
    trial = Evaluation(np.array([0.6]), 100.9, np.array([1000.0 * power - 1]))
    curvature = TrustRegion().update(region, trial, task).hessian[0, 0]
    assert curvature == pytest.approx(2e4 if learns else region.hessian[0, 0])


def test_steps_into_the_wall_of_a_sizing_problem_do_not_stall_the_descent():
    loads = np.arange(1, 31.0) ** 2

    def weight_and_stress(x):
        x = np.array(x)
        return (x + loads / x**3).sum(), 1 - 3 * loads / x**4

    best = (3 * loads) ** 0.25
    result = lago_minimize(
        weight_and_stress,
        [(0.01, 100.0)] * 30,
        jac=True,
        x0=[50.0] * 30,
        n_calls=50,
        random_state=0,
    )
    np.testing.assert_allclose(result.x, best, rtol=1e-4)


class CappedOnUpdate(TrustRegion):
    def update(self, region, trial, task):
        updated = super().update(region, trial, task)
        return evolve(updated, radius=min(updated.radius, 0.002))


class CappedOnPropose(TrustRegion):
    def propose(self, region, task):
        return super().propose(evolve(region, radius=min(region.radius, 0.002)), task)


@pytest.mark.parametrize("proposer", [CappedOnUpdate(), CappedOnPropose()])
def test_a_subclass_that_changes_the_region_changes_the_corrected_step(proposer):
    composer = Composer(local_proposer=proposer, selector=LocalOnly())
    lengths = [
        np.linalg.norm(run.pending[-1].x - run.region.centre.x)
        for _, run in walk(PROBLEMS["rosenbrock-2"], 14, composer=composer, random_state=0)
        if run.pending[-1].kind == "local" and run.region.models.correction
    ]
    assert max(lengths) == pytest.approx(0.002)
