"""Discrete dimensions under linear constraints that random points do not keep."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from skopt.space import Categorical
from support import assert_no_repeats, never, q

from lago import lago_minimize

MATRIX = np.array([np.ones(6), np.arange(6)])
TARGET = np.array([20, 10, 20, 20, 10, 20])
EQUALITIES = LinearConstraint(MATRIX, MATRIX @ TARGET, MATRIX @ TARGET)


@pytest.mark.parametrize("x0", [None, [50] * 6])
def test_integers_are_searched_within_their_equalities(x0):
    options = {"constraints": EQUALITIES, "x0": x0, "n_calls": 40, "random_state": 0}
    result = lago_minimize(lambda x: np.square(x - TARGET).sum(), [(0, 100)] * 6, **options)
    assert (np.array(result.x_iters) @ MATRIX.T == MATRIX @ TARGET).all()
    assert result.nfev == 40 and result.fun <= 8
    assert_no_repeats(result.x_iters)


def test_a_small_set_is_found_whole():
    weights, sizes = np.array([7, 11, 13, 5]), [1, 2, 4, 8, 16]
    space = [(0, 20)] * 3 + [Categorical(sizes)]
    points = {x for x in product(range(21), range(21), range(21), sizes) if weights @ x == 100}
    result = lago_minimize(
        q,
        space,
        constraints=LinearConstraint(weights, 100, 100),
        n_calls=len(points),
        random_state=0,
    )
    assert set(map(tuple, result.x_iters)) == points


def test_reals_and_integers_share_an_equality():
    line = LinearConstraint([1, 1, 1], 100.25, 100.25)
    space = [(0, 300), (0, 300), (0.0, 0.5)]
    result = lago_minimize(q, space, constraints=line, n_calls=25, random_state=0)
    assert np.allclose(np.sum(result.x_iters, axis=1), 100.25) and abs(result.x[0] - 50) <= 1


@pytest.mark.parametrize(
    ("space", "limit"),
    [
        ([(0, 100)] * 3, LinearConstraint([2, 4, 6], 101, 101)),
        ([(0.0, 1.0)] * 2, LinearConstraint([1, 1], 2 + 1e-8, np.inf)),
    ],
)
def test_no_point_is_no_reason_to_ask_for_a_start(space, limit):
    with pytest.raises(ValueError, match="no point within the bounds"):
        lago_minimize(never, space, constraints=limit)
