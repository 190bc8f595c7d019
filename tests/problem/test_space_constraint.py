"""What a `space_constraint` may return, and sets too thin for random draws."""

from decimal import Decimal

import numpy as np
import pytest
from skopt.space import Space

from lago import Optimizer, lago_minimize

CUBE = [(0.0, 1.0)] * 3


def bowl(x, centre=0.07):
    return float(((np.array(x) - centre) ** 2).sum())


@pytest.mark.parametrize("x0", [None, [0.5, 0.25, 0.25]])
@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: 1 - sum(x),
        lambda x: 2.999 - sum(x),
        lambda x: -1,
        lambda x: Decimal(1 - sum(x)),
        lambda x: x[0] > 0.3 and 1 - sum(x),
        lambda x: np.array([1 - sum(x)]),
        lambda x: np.array(x) < 0.6,
        lambda x: [x[0] < 0.6, x[1] < 0.6],
        lambda x: (v < 0.6 for v in x),
        lambda x: np.sqrt(1 - sum(x)),
    ],
)
def test_a_verdict_that_only_looks_true_is_refused_at_once(constraint, x0):
    with pytest.raises(ValueError, match=r"`space_constraint` must return.*`constraints=`"):
        Optimizer(CUBE, space_constraint=constraint, x0=x0)
    with pytest.raises(ValueError, match="`constraints=`"):
        Optimizer(Space(CUBE, constraint), x0=x0)


@pytest.mark.parametrize("wrap", [int, float, np.atleast_1d, lambda v: [v], lambda v: v or None])
def test_other_verdicts_count_by_their_truth(wrap):
    optimizer = Optimizer(CUBE, space_constraint=lambda x: wrap(x[0] < 0.5), random_state=0)
    assert all(x[0] < 0.5 for x in optimizer.ask(9))


def test_nine_fractions_are_searched_without_x0():
    found = lago_minimize(
        bowl,
        [(0.0, 1.0)] * 9,
        jac=lambda x: 2 * (np.array(x) - 0.07),
        space_constraint=lambda x: sum(x) <= 1,
        n_calls=50,
        n_initial_points=12,
        random_state=0,
    )
    assert found.success and found.fun < 1e-10 and "global" in found.step_kinds
    assert max(map(sum, found.x_iters)) <= 1 and np.std(found.x_iters[:12]) > 0.06


@pytest.mark.parametrize(
    ("space", "allowed"),
    [
        ([(0.0, 1.0)] * 20, lambda x: sum(x) <= 1),
        ([(0.0, 1.0)] * 9, lambda x: 0.98 <= sum(x) <= 1),
        ([(0.0, 1.0)] * 12, lambda x: x == sorted(x)),
        ([(-9.0, 5.0)] * 10, lambda x: np.linalg.norm(x) < 1),
        ([(0, 20)] * 9, lambda x: sum(x) == 20),
        ([(0.0, 1.0)] * 9 + [["a", "b", "c"]], lambda x: sum(x[:9]) <= 1),
    ],
)
def test_the_design_spreads_over_a_thin_set(space, allowed):
    points = Optimizer(space, space_constraint=allowed, random_state=0).ask(6)
    assert all(map(allowed, points))
    assert all(len(set(column)) > 1 for column in zip(*points, strict=True))


@pytest.mark.parametrize(
    "allowed",
    [
        lambda x: abs(sum(x) - 1) < 1e-9,
        lambda x: np.isclose(sum(x), 1),
        lambda x: abs(np.dot(x, x) - 0.375) < 1e-9,
    ],
)
def test_an_equality_is_no_success(allowed):
    found = lago_minimize(
        bowl, CUBE, space_constraint=allowed, x0=[0.25, 0.25, 0.5], n_calls=8, random_state=0
    )
    assert not found.success and "equality" in found.message and "exhausted" not in found.message


def test_a_corner_of_a_solid_set_is_not_taken_for_a_surface():
    options = {"x0": [1.0, 0.0, 0.0], "n_calls": 1}
    assert lago_minimize(bowl, CUBE, space_constraint=lambda x: sum(x) <= 1, **options).success


def test_a_small_space_is_still_exhausted_with_success():
    found = lago_minimize(bowl, [(0, 2)] * 2, space_constraint=lambda x: sum(x) == 2, n_calls=9)
    assert found.success and found.nfev == 3
