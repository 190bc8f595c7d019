"""The model of outputs that have only values, against exact quadratics and dense algebra."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import seeds

from lago.local._models.fitted import Fit, n_points, refitted
from lago.local._models.regression import regress


@given(seeds)
def test_the_regression_is_generalised_least_squares(seed):
    rng = np.random.default_rng(seed)
    root, z, errors = rng.normal(size=(9, 12)), rng.normal(size=(9, 3)), rng.normal(size=(9, 2))
    blur = rng.uniform(size=9)
    found = regress(root @ root.T, errors, z, blur=blur, nugget=0.0)
    precision = np.linalg.inv(root @ root.T + np.diag(blur))
    covariance = np.linalg.inv(z.T @ precision @ z)
    slopes = covariance @ z.T @ precision @ errors
    left = errors - z @ slopes
    np.testing.assert_allclose(found.slopes, slopes, atol=1e-10)
    np.testing.assert_allclose(found.root @ found.root.T, covariance, atol=1e-10)
    np.testing.assert_allclose(found.weights, precision @ left, atol=1e-10)
    np.testing.assert_allclose(found.squares, (left * (precision @ left)).sum(axis=0))
    assert np.isclose(found.volume, -np.log(np.linalg.det(precision) * np.linalg.det(covariance)))


@given(seeds, st.integers(1, 5), st.sampled_from([1e-6, 1.0]))
def test_enough_values_give_each_outputs_quadratic(seed, c, length):
    rng = np.random.default_rng(seed)
    slopes, roots = length * rng.normal(size=(2, c)), rng.normal(size=(2, c, c))
    hessians = roots + roots.swapaxes(1, 2)
    offsets = length * rng.normal(size=(n_points(c), c))
    rises = offsets @ slopes.T + np.einsum("ni,kij,nj->nk", offsets, hessians, offsets) / 2
    fit = refitted(Fit(0 * slopes, 0 * hessians), np.zeros((c, c)), offsets, rises, np.zeros(2))
    np.testing.assert_allclose(fit.slopes, slopes, atol=1e-2 * length)
    np.testing.assert_allclose(fit.hessians, hessians, atol=5e-2)
