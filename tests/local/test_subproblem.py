"""The step under limits, against exact solutions and SciPy."""

import warnings
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from support import seeds, until_converged

from lago._core.planes import Planes
from lago.local._steps.program import Program, Rows


def quadratic(gradient, hessian):
    return lambda z: (gradient @ z + z @ hessian @ z / 2, gradient + hessian @ z, hessian)


def box(d):
    return Rows(np.eye(d), np.full(d, -2.0), np.full(d, 2.0))


def convex(rng, d, condition):
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    return axes * np.geomspace(1 / condition, 1, d) @ axes.T


@given(seeds, st.integers(3, 12), st.sampled_from([10, 1e8]))
def test_it_finds_a_planted_minimiser_under_more_limits_than_variables(seed, d, condition):
    """Each equality is there twice, once as a model and once as a known limit."""
    rng = np.random.default_rng(seed)
    hessian, best = convex(rng, d, condition), rng.uniform(-0.5, 0.5, d) / d**0.5
    equalities, others = rng.normal(size=(d // 3, d)), rng.normal(size=(2 * d, d))
    is_active = np.arange(2 * d) < d // 3
    forces = rng.normal(size=d // 3) @ equalities + rng.uniform(0.1, 1, 2 * d) * is_active @ others
    objective = quadratic(-hessian @ best - forces / condition**0.5, hessian)
    high = others @ best + rng.uniform(0.1, 1, 2 * d) * ~is_active
    level, rows = equalities @ best, np.vstack([2 * equalities, others])
    soft = Rows(rows, np.append(2 * level, high - np.inf), np.append(2 * level, high))
    z, _ = Program(objective, soft, (box(d), Rows(equalities, level, level))).solve()
    np.testing.assert_allclose(z, best, atol=1e-6)


@given(seeds, st.integers(2, 6))
def test_under_curved_limits_it_agrees_with_slsqp(seed, d):
    rng = np.random.default_rng(seed)
    objective = quadratic(rng.normal(size=d), convex(rng, d, 100))
    bends = np.array([convex(rng, d, 10) for _ in range(3)])
    soft = Rows(rng.normal(size=(3, d)), np.full(3, -np.inf), rng.uniform(0, 0.3, 3), bends)
    z, multipliers = Program(objective, soft, (box(d),)).solve()
    limits = NonlinearConstraint(lambda z: [*soft.at(z)[0], z @ z], -np.inf, [*soft.high, 1])
    theirs = minimize(lambda z: objective(z)[0], 0 * z, constraints=limits, tol=1e-13)
    assert objective(z)[0] == pytest.approx(theirs.fun, abs=1e-6)
    assert soft.beyond(z).max() < 1e-10 and (multipliers >= 0).all()


def test_limits_that_contradict_each_other_get_the_least_violation():
    soft = Rows(np.array([[1.0, 0], [1.0, 0]]), np.array([0.1, 0.3]), np.array([0.1, 0.3]))
    z, _ = Program(quadratic(np.array([1.0, 0.5]), np.eye(2)), soft, (box(2),)).solve()
    np.testing.assert_allclose(z, [0.2, -0.5], atol=1e-7)


@given(seeds)
def test_the_nearest_point_is_that_of_the_best_face_or_none(seed):
    rng = np.random.default_rng(seed)
    normals, high, target = rng.normal(size=(5, 2)), rng.normal(size=5), rng.normal(size=2)
    faces = (np.array(chosen) for chosen in product([False, True], repeat=5))
    points = [target - np.linalg.pinv(normals[f]) @ (normals @ target - high)[f] for f in faces]
    inside = [point for point in points if (normals @ point <= high + 1e-9).all()]
    found = Planes.of(normals, high - np.inf, high).nearest(target)
    if inside:
        np.testing.assert_allclose(found, min(inside, key=lambda p: np.linalg.norm(p - target)))
    else:
        assert found is None


def test_linear_and_nonlinear_equalities_may_outnumber_the_variables():
    rng = np.random.default_rng(0)
    matrix, only = rng.normal(size=(11, 12)), rng.uniform(0.5, 1.5, 12)
    limits = [
        LinearConstraint(matrix, matrix @ only, matrix @ only),
        NonlinearConstraint(lambda x: x**3, only**3, only**3, jac=lambda x: np.diag(3 * x**2)),
    ]
    result = until_converged(
        lambda x: (sum(x), np.ones(12)), [(0.0, 3.0)] * 12, jac=True, constraints=limits
    )
    assert result.converged and result.success
    np.testing.assert_allclose(result.x, only, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_descent_is_exact_at_a_condition_of_1e8(seed):
    stiffness, row = np.geomspace(1, 1e8, 8), np.linspace(1, 2, 8)
    result = until_converged(
        lambda x: (stiffness @ np.square(x), 2 * stiffness * x),
        [(-2.0, 3.0)] * 8,
        jac=True,
        constraints=LinearConstraint(row, 1.5, 1.5),
        n_calls=100,
        random_state=seed,
    )
    assert result.converged and result.fun == pytest.approx(
        1.5**2 / (row**2 / stiffness).sum(), 1e-10
    )


def test_a_step_leaves_the_warning_filters_alone():
    """Other threads see them, so they may not change even for a moment."""
    before, seen = list(warnings.filters), []

    def objective(z):
        seen.append(warnings.filters == before)
        return quadratic(np.ones(2), np.eye(2))(z)

    soft = Rows(np.array([[1.0, 0]]), np.array([-0.1]), np.array([np.inf]))
    Program(objective, soft, (box(2),)).solve()
    assert len(seen) > 1 and all(seen)
