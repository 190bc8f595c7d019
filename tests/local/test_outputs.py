"""Each output has its own noise, its own tolerance, and its own trust in its slopes."""

import warnings

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize
from support import central_differences, jitter, until_converged

from lago import LagoWarning

BOX, X0 = [(0.2, 4.0)] * 3, [2.0, 2.5, 1.5]
LENGTHS, LOADS = np.array([1.0, 1.4, 2.2]), np.array([[3.0, 1, 2], [0.5, 4, 0.2]])


def weight(areas):
    return LENGTHS @ areas + 0.1 * np.square(areas).sum()


def weight_gradient(areas):
    return LENGTHS + 0.2 * np.array(areas)


def sags(areas):
    return LOADS @ (1 / np.array(areas))


def sag_slopes(areas):
    return -LOADS / np.square(areas)


LIMITS = np.array([4.0, 2.5])
BEST = minimize(weight, X0, constraints=NonlinearConstraint(sags, 0, LIMITS), tol=1e-14)


def solved(func=weight, jac=weight_gradient, outputs=sags, slopes=sag_slopes, **options):
    """The result, and the warnings that came with it."""
    limit = NonlinearConstraint(outputs, -np.inf, options.pop("limits", LIMITS), jac=slopes)
    with warnings.catch_warnings(record=True, action="always", category=LagoWarning) as caught:
        result = until_converged(func, BOX, jac=jac, x0=X0, constraints=limit, **options)
    return result, [str(warning.message) for warning in caught]


def assert_right(result, error=1e-9):
    assert result.converged and result.success
    assert weight(result.x) == pytest.approx(BEST.fun, rel=error)
    assert (sags(result.x) <= LIMITS * (1 + error)).all()


def test_both_limits_matter_and_the_slopes_are_right():
    np.testing.assert_allclose(sags(BEST.x), LIMITS, rtol=1e-9)
    np.testing.assert_allclose(central_differences(sags, X0).T, sag_slopes(X0), rtol=1e-7)
    result, warned = solved()
    assert_right(result)
    assert not warned and result.nfev < 20


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        (3.0, "times"),
        (-1.0, "times"),
        ([1.05, 0.93, 1.0], "inexact"),
        ([-1.0, 1.0, 4.0], "wrong"),
    ],
)
def test_a_flawed_row_of_a_jacobian_is_named_once_and_mended(factors, words):
    result, warned = solved(slopes=lambda x: sag_slopes(x) * [np.ones(3), np.ones(3) * factors])
    assert_right(result)
    assert len(warned) == 1 and words in warned[0] and "value 1" in warned[0], warned


@pytest.mark.parametrize("factors", [2.0, [1.0, -1.0, 0.3]])
def test_a_flawed_gradient_casts_no_blame_on_a_right_jacobian(factors):
    result, warned = solved(jac=lambda x: weight_gradient(x) * factors)
    assert_right(result)
    assert len(warned) == 1 and "`jac`" in warned[0] and "constraints" not in warned[0], warned


@pytest.mark.parametrize("jac", [weight_gradient, None, "2-point"])
@pytest.mark.parametrize(
    "rough",
    [lambda c, x: c + 1e-7 * jitter(x), lambda c, x: np.round(c, 6)],
    ids=["noise", "print"],
)
def test_a_rough_constraint_beside_an_exact_objective_converges_at_its_noise(jac, rough):
    slopes = sag_slopes if callable(jac) else "2-point"
    result, warned = solved(jac=jac, outputs=lambda x: rough(sags(x), x), slopes=slopes)
    assert_right(result, 3e-5)
    assert not any("Jacobian" in text for text in warned), warned


def test_a_solver_that_restarts_warm_converges_at_its_tolerance():
    state = np.zeros(2)

    def iterated(x):
        while np.abs(change := 0.3 * (sags(x) - state)).max() > 1e-8:
            state[:] += change
        return state.copy()

    result, warned = solved(
        lambda x: weight(x) + 0.1 * (iterated(x) - sags(x))[0], outputs=iterated
    )
    assert_right(result, 1e-6)
    assert result.nfev < 50 and not any("Jacobian" in text for text in warned)


@pytest.mark.parametrize("has_slopes", [True, False])
def test_a_row_that_nothing_moves_spoils_no_other(has_slopes):
    result, _ = solved(
        jac=weight_gradient if has_slopes else None,
        outputs=lambda x: [*sags(x), 1.1 * 3 - 3.3],
        slopes=(lambda x: np.vstack([sag_slopes(x), np.zeros(3)])) if has_slopes else "2-point",
        limits=[*LIMITS, 0],
    )
    assert_right(result)


@pytest.mark.parametrize("seed", range(4))
def test_the_tolerance_of_an_equality_that_every_point_keeps_stays_above_rounding(seed):
    rng = np.random.default_rng(seed)
    matrix, x0, bottom = rng.normal(size=(2, 5)), rng.normal(size=5), rng.normal(size=5)
    onto = np.eye(5) - np.linalg.pinv(matrix) @ matrix
    options = {
        "jac": lambda x: np.sinh(x - bottom),
        "x0": list(onto @ x0),
        "constraints": NonlinearConstraint(lambda x: matrix @ x, 0, 0, jac=lambda x: matrix),
    }

    def func(x):
        return np.cosh(x - bottom).sum()

    result = until_converged(func, [(-15.0, 20.0)] * 5, **options)
    assert result.converged and result.success
    assert result.fun == pytest.approx(minimize(func, **options, tol=1e-14).fun, rel=1e-10)


def test_a_constraint_that_reports_only_its_excess_is_followed():
    result, _ = solved(
        jac=None,
        outputs=lambda x: np.maximum(sags(x) - LIMITS, 0)[:1],
        slopes="2-point",
        limits=0,
        n_calls=150,
    )
    limit = NonlinearConstraint(lambda x: sags(x)[0], 0, LIMITS[0])
    best = minimize(weight, X0, bounds=BOX, constraints=limit, tol=1e-14)
    assert result.success and result.fun == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_few_printed_digits_cast_no_blame_on_the_jacobian_of_a_limit_that_is_idle(seed):
    limits = [LIMITS[0], np.random.default_rng(seed).uniform(4, 9)]
    result, warned = solved(outputs=lambda x: np.round(sags(x), 4 + seed % 2), limits=limits)
    assert result.converged and not any("Jacobian" in text for text in warned), warned
