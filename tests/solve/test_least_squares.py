"""`lago_least_squares`, against SciPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas
import pytest
from fitting import BOX, TRUTH, Decay, fit
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from skopt.space import Categorical, Integer, Real
from support import Counted, jitter, never

from lago import Composer, LagoWarning, Optimizer, lago_least_squares, lago_minimize
from lago.benchmarks._problems.catalogue import FITS
from lago.local import LeastSquaresTrustRegion

DECAY = Decay()
BEST = 2 * DECAY.scipy().cost


@pytest.mark.parametrize(
    ("mode", "most"), [(True, 15), ("jac", 30), (None, 40), ("2-point", 60), ("3-point", 90)]
)
def test_it_finds_scipys_fit_in_few_calls(mode, most):
    result = fit(*DECAY.given(mode))
    assert result.converged and result.cost <= most
    assert result.fun == pytest.approx(BEST, rel=1e-11)
    np.testing.assert_array_equal(result.residuals, DECAY(result.x))
    assert result.fun == pytest.approx(result.residuals @ result.residuals, rel=1e-14)


@pytest.mark.parametrize("mode", [True, None])
def test_exact_data_are_fitted_to_the_last_digit(mode):
    result = fit(*Decay(noise=0).given(mode))
    assert result.converged and result.x == pytest.approx(TRUTH, rel=1e-12)


def test_without_a_jacobian_d_plus_one_points_solve_a_linear_fit_nearby():
    matrix = np.random.default_rng(0).normal(size=(30, 8))
    result = fit(lambda x: matrix @ (x - 0.52), None, [(0, 1)] * 8, x0=[0.5] * 8, n_calls=10)
    assert result.func_vals[9] < 1e-20 < result.func_vals[:9].min()


@pytest.mark.parametrize("mode", [True, None])
def test_large_residuals_converge_fast_where_gauss_newton_diverges(mode):
    """At the minimum, 0, a Gauss-Newton step multiplies the error by -2."""

    def both(x):
        return [x[0] + 1, -2 * x[0] ** 2 + x[0] - 1], [1, 1 - 4 * x[0]]

    result = fit(both if mode else lambda x: both(x)[0], mode, [(-1, 2)], x0=[0.3])
    assert result.converged and abs(result.x[0]) < 1e-7 and result.step_kinds.count("local") < 14


@pytest.mark.parametrize("mode", [True, None])
def test_the_residuals_units_and_a_rough_box_do_not_matter(mode):
    def both(p):
        return 1e-9 * DECAY(p * [1e-3, 1, 1e4]), 1e-9 * DECAY.jac(p * [1e-3, 1, 1e4]) * [
            1e-3,
            1,
            1e4,
        ]

    func = both if mode else lambda p: both(p)[0]
    result = fit(func, mode, [(-1e10, 1e10)] * 3, x0=[1e3, 1, 1e-4])
    assert result.converged and result.fun == pytest.approx(1e-18 * BEST, rel=1e-10, abs=0)


@pytest.mark.parametrize("mode", [True, None])
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_scipys(loss, mode):
    problem, options = Decay(outliers=0.15), {"loss": loss, "f_scale": 0.1}
    result, theirs = (
        fit(*problem.given(mode), x0=[1.8, 1.2, 0.4], **options),
        problem.scipy(**options),
    )
    assert result.converged and result.fun == pytest.approx(2 * theirs.cost, rel=1e-10)
    np.testing.assert_array_equal(result.residuals, problem(result.x))
    assert result.nfev < 50


@pytest.mark.parametrize("mode", [True, None])
def test_it_finds_both_frequencies_and_shows_rival_fits(mode):
    problem = FITS["two-tones"]
    func = (lambda x: (problem.residuals(x), problem.jacobian(x))) if mode else problem.residuals
    result = lago_least_squares(
        func, problem.bounds, jac=mode, n_calls=150 if mode else 400, random_state=0
    )
    assert result.fun == pytest.approx(problem.minimum, rel=1e-9) and len(result.minima) >= 3
    for rival in result.minima:
        polished = minimize(problem.func, rival.x, jac=problem.jac, bounds=problem.bounds)
        assert polished.fun == pytest.approx(rival.fun, rel=1e-8)


@pytest.mark.parametrize("mode", [True, None])
def test_no_descent_is_spent_where_the_model_does_nothing(mode):
    times = np.linspace(45, 55, 30)

    def both(p):
        bump = np.exp(-((times - p[1]) ** 2) / 8)
        slopes = np.transpose([bump, p[0] * bump * (times - p[1]) / 4])
        return p[0] * bump - 2 * np.exp(-((times - 51) ** 2) / 8), slopes

    func, box = both if mode else lambda p: both(p)[0], [(1, 4), (-20, 90)]
    stop = {"callback": lambda result: result.fun < 1e-12}
    calls = [fit(func, mode, box, random_state=seed, **stop).nfev for seed in range(6)]
    assert np.mean(calls) < (20 if mode else 35)


@pytest.mark.parametrize("mode", [True, "jac", None])
@pytest.mark.parametrize("kind", ["linear", "nonlinear", "without slopes"])
def test_under_constraints_it_finds_slsqps_fit(kind, mode):
    slopes = {"jac": lambda p: [p[1], p[0], 0]} if mode and kind == "nonlinear" else {}
    limit = NonlinearConstraint(lambda p: p[0] * p[1], -np.inf, 2.3, **slopes)
    limit = LinearConstraint([1, 0, 1], 2.3, 2.3) if kind == "linear" else limit
    result = fit(*DECAY.given(mode), constraints=limit)
    theirs = minimize(lambda p: np.square(DECAY(p)).sum(), TRUTH, constraints=limit, tol=1e-14)
    assert result.converged and result.fun == pytest.approx(theirs.fun, rel=1e-7)
    assert result.nfev < 70 and "active constraints" in result.covariance_note
    normal = [1, 0, 1] if kind == "linear" else [result.x[1], result.x[0], 0]
    assert np.abs(result.covariance @ normal).max() < 0.01 * result.covariance.max()


@pytest.mark.parametrize("mode", [True, None])
def test_it_follows_the_edge_of_a_space_constraint(mode):
    result = fit(*DECAY.given(mode), space_constraint=lambda p: p[1] <= 1)
    assert result.fun == pytest.approx(2 * DECAY.scipy([BOX[0], (0, 1), BOX[2]]).cost, rel=1e-6)


@pytest.mark.parametrize("mode", [True, None])
def test_failures_are_kept_and_passed_over(mode):
    func, jac = DECAY.given(mode)

    def fragile(p):
        if p[1] > 3:
            raise OverflowError
        return np.nan if p[0] > 3 else func(p)

    result = fit(fragile, jac, catch=OverflowError, n_initial_points=6)
    assert result.fun == pytest.approx(BEST, rel=1e-10) and len(set(result.failures.values())) == 2


def test_if_everything_fails_there_is_no_fit():
    result = lago_least_squares(lambda p: [1.0, np.nan], BOX, n_calls=6)
    assert not result.success and result.residuals is None and result.covariance is None
    assert "Every evaluation failed" in repr(result)


@pytest.mark.parametrize("mode", [True, None])
def test_a_solvers_noise_leaves_a_fit_and_its_errors(mode):
    def noisy(p):
        residuals = DECAY(p) + 1e-8 * np.sin(1e3 * jitter(p) * np.arange(40))
        return (residuals, DECAY.jac(p)) if mode else residuals

    result = fit(noisy, mode)
    assert result.converged and result.fun == pytest.approx(BEST, rel=1e-6)
    exact = fit(DECAY.both, True).standard_errors
    np.testing.assert_allclose(result.standard_errors, exact, rtol=0.02)


@pytest.mark.filterwarnings("ignore::lago.LagoWarning")
@pytest.mark.parametrize("flaw", ["sign", "order", "column", "scale", "inexact"])
def test_a_flawed_jacobian_costs_no_precision(flaw):
    def jac(p):
        exact = DECAY.jac(p)
        return {
            "sign": -exact,
            "order": exact[:, ::-1],
            "column": exact * [1, 0, 1],
            "scale": 1.3 * exact,
            "inexact": exact * (1 + 0.03 * np.sin(np.arange(120.0)).reshape(40, 3)),
        }[flaw]

    result = fit(lambda p: (DECAY(p), jac(p)), True)
    assert result.converged and result.fun == pytest.approx(BEST, rel=1e-9)


def test_a_wrong_jacobian_is_named():
    with pytest.warns(LagoWarning, match="`jac` is probably wrong"):
        fit(DECAY, lambda p: -DECAY.jac(p))


def test_a_mixed_space_gets_a_list_and_errors_for_its_reals():
    def func(p):
        assert isinstance(p, list) and isinstance(p[1], int)
        return {"exp": np.exp, "cos": np.cos}[p[2]](-p[0] * DECAY.times) * p[1] + p[3] - DECAY.data

    space = [Real(0.1, 10, "log-uniform"), Integer(1, 3), Categorical(["cos", "exp"]), (-2, 2)]
    result = lago_least_squares(func, space, n_calls=120, random_state=0)
    assert result.x[1:3] == [2, "exp"] and result.x[0] == pytest.approx(1.3, abs=0.1)
    assert np.isnan(result.standard_errors).tolist() == [False, True, True, False]


def test_workers_args_and_known_residuals():
    func = Counted(lambda p, shift: DECAY(p) + shift)
    with ThreadPoolExecutor(3) as pool:
        result = fit(
            func, None, x0=[1, 1, 0], y0=DECAY([1, 1, 0]), args=0.0, executor=pool, n_parallel=3
        )
    assert result.fun == pytest.approx(BEST, rel=1e-10) and [1, 1, 0] not in func.points


@pytest.mark.parametrize("mode", [True, None])
def test_ask_and_tell_takes_the_same_steps_and_survives_pickling(mode):
    whole = lago_least_squares(DECAY.given(mode)[0], BOX, jac=mode, n_calls=25, random_state=0)
    optimizer = Optimizer(BOX, least_squares=True, jac=bool(mode), n_calls=25, random_state=0)
    for _ in range(25):
        x = optimizer.ask()
        optimizer = pickle.loads(pickle.dumps(optimizer))
        result = optimizer.tell(x, DECAY(x), grad=DECAY.jac(x) if mode else None)
    assert result.x_iters == whole.x_iters
    np.testing.assert_array_equal(result.covariance, whole.covariance)


def test_a_batch_is_told_as_rows():
    optimizer = Optimizer(BOX, least_squares=True, random_state=0)
    points = optimizer.ask(3)
    jacobians = np.array([DECAY.jac(x) for x in points])
    result = optimizer.tell(points, np.array([DECAY(x) for x in points]), grad=jacobians)
    assert result.func_vals == pytest.approx([DECAY(x) @ DECAY(x) for x in points])
    assert result.jac == pytest.approx(2 * DECAY(result.x) @ DECAY.jac(result.x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l1"}, "`loss`"),
        ({"loss": "huber", "f_scale": 0}, "`f_scale`"),
        ({"jac": "cs"}, "`jac`"),
        ({"x0": [TRUTH, [1, 1, 1]], "y0": [[1, 2], [3]]}, "`y0`"),
    ],
)
def test_bad_options_cost_no_evaluation(options, message):
    with pytest.raises(ValueError, match=message):
        lago_least_squares(never, BOX, **options)


def test_no_option_is_ignored():
    with pytest.warns(LagoWarning, match="`f_scale` has no effect"):
        Optimizer(BOX, least_squares=True, f_scale=2)
    with pytest.raises(ValueError, match="least_squares=True"):
        Optimizer(BOX, loss="huber")
    with pytest.raises(ValueError, match="residuals"):
        lago_minimize(never, BOX, composer=Composer(local_proposer=LeastSquaresTrustRegion()))


def test_residuals_of_changing_length_end_the_run_and_lose_nothing():
    func = Counted(lambda p: DECAY(p)[: 40 - (len(func.points) > 3)])
    with pytest.raises(
        ValueError, match="must return 40 residuals, as before, but gave 39"
    ) as info:
        lago_least_squares(func, BOX)
    result = info.value.lago_result
    assert result.x_iters == func.points and "where the value was" in result.failures[3]


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("wrong", [np.transpose, np.ravel, lambda j: j[1:], lambda j: j[:, :2]])
def test_a_jacobian_of_the_wrong_shape_ends_the_run_and_loses_nothing(wrong, together):
    func = Counted((lambda p: (DECAY(p), wrong(DECAY.jac(p)))) if together else DECAY)
    with pytest.raises(ValueError, match=r"`jac` must give shape \(40, 3\)") as info:
        lago_least_squares(func, BOX, jac=together or (lambda p: wrong(DECAY.jac(p))))
    result = info.value.lago_result
    assert result.x_iters == func.points and not result.failures


@pytest.mark.parametrize("outcome", [None, "1.0", [1j, 2], [], (np.ones(3), np.ones((3, 3)))])
def test_what_is_no_residuals_is_named(outcome):
    with pytest.raises(ValueError, match="`func` must return"):
        lago_least_squares(lambda p: outcome, BOX)


@pytest.mark.parametrize("seed", range(4))
def test_a_parameter_without_effect_does_not_slow_the_others(seed):
    def both(p):
        return DECAY(p[:3]), np.pad(DECAY.jac(p[:3]), [(0, 0), (0, 1)])

    result = fit(both, True, [*BOX, (0, 1)], random_state=seed)
    assert result.func_vals[:20].min() == pytest.approx(BEST, rel=1e-9)


def test_a_guessed_noise_level_does_not_end_a_descent_early():
    optimizer = Optimizer(BOX, least_squares=True, noise="gaussian", random_state=0)
    assert optimizer.run(DECAY, 50).fun == pytest.approx(BEST, rel=1e-9)


def test_a_sum_in_place_of_the_residuals_is_pointed_out():
    with pytest.warns(LagoWarning, match="one number, which is squared"):
        lago_least_squares(lambda p: DECAY(p) @ DECAY(p), BOX, n_calls=2)
    with pytest.raises(ValueError, match="`y0` must have an array of residuals"):
        lago_least_squares(never, BOX, x0=TRUTH, y0=3.0)


def test_a_table_of_slopes_is_matched_by_name():
    space = [Real(*side, name=name) for side, name in zip(BOX, "akc", strict=True)]
    optimizer = Optimizer(space, least_squares=True)
    table = pandas.DataFrame(DECAY.jac(TRUTH), columns=list("akc"))[list("cak")]
    result = optimizer.tell(TRUTH, pandas.Series(DECAY(TRUTH), dtype="Float64"), grad=table)
    assert result.jac == pytest.approx(2 * DECAY(TRUTH) @ DECAY.jac(TRUTH))
