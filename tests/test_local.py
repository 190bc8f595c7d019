"""The subproblem and the curvature updates, against brute force and their defining equations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import seeds

from lago.local import damped_bfgs, sr1
from lago.local._subproblem import solve_ball, solve_in_cube

dims = st.integers(1, 10)
many = settings(max_examples=150)


def model(g, H, s):
    return s @ g + np.sum(s @ H * s, axis=-1) / 2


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
