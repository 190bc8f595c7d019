"""Descents along the edge of `space_constraint`, and of a region where the objective fails."""

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der
from support import jitter, until_converged

from lago import Composer, lago_minimize, testing
from lago.local import ConstrainedTrustRegion
from lago.local._steps.edges import separating_plane
from lago.strategies import LocalOnly

EDGES = {
    "plane": (2, lambda x: np.array([1 - x[0] - x[1]])),
    "disc": (2, lambda x: np.array([0.5 - x @ x])),
    "hole": (2, lambda x: np.array([np.square(x - [1.0, 1.05]).sum() - 0.25])),
    "corner": (3, lambda x: np.array([1 - x[0] - x[1], 0.9 - x[1] - x[2]])),
    "ball": (4, lambda x: np.array([1 - x @ x])),
}


def descend(edge, with_jac, fails):
    """The error at the end of one descent, and its result."""
    d, slack = EDGES[edge]
    weights, box = np.arange(1, d + 1), [(0.0, 1.0)] * d

    def func(x):
        return np.square(np.array(x) - 0.8) @ weights

    def allows(x):
        return bool((slack(np.array(x)) >= 0).all())

    result = lago_minimize(
        (lambda x: func(x) if allows(x) else np.nan) if fails else func,
        box,
        jac=(lambda x: 2 * (np.array(x) - 0.8) * weights) if with_jac else None,
        space_constraint=None if fails else allows,
        n_calls=200,
        random_state=0,
        composer=Composer(selector=LocalOnly()),
    )
    best = minimize(
        func, result.x, bounds=box, constraints={"type": "ineq", "fun": slack}, tol=1e-14
    )
    assert fails or all(map(allows, result.x_iters))
    return result.fun - best.fun, result


@pytest.mark.parametrize("with_jac", [True, False])
@pytest.mark.parametrize("edge", EDGES)
def test_a_minimum_on_the_edge_of_a_space_constraint_is_reached(edge, with_jac):
    error, result = descend(edge, with_jac, fails=False)
    assert error < 1e-7 and result.converged and result.nfev < 100


@pytest.mark.parametrize("with_jac", [True, False])
@pytest.mark.parametrize("edge", ["plane", "disc", "corner"])
def test_a_descent_slides_along_failures(edge, with_jac):
    assert descend(edge, with_jac, fails=True)[0] < (1e-2 if edge == "corner" else 1e-6)


def test_the_plane_before_failures_is_square_to_the_gap_and_needs_one():
    good, failed = np.array([[0.0, 0], [0, 1], [-1, 5]]), np.array([[1.0, 0.5], [3, 0]])
    plane = separating_plane(good, failed)
    assert plane.at(np.zeros(2))[1][0] == pytest.approx([1, 0], abs=1e-6) and 0 < plane.high < 1
    assert separating_plane(good, np.array([[-0.1, 1.0]])) is None


@pytest.mark.parametrize("seed", range(4))
def test_scattered_failures_are_not_taken_for_an_edge(seed):
    def flaky(x):
        return (np.nan if jitter(x) > 0.6 else rosen(x)), rosen_der(x)

    assert (
        until_converged(flaky, [(-2.0, 2.0)] * 3, jac=True, random_state=seed, n_calls=170).fun
        < 1e-18
    )


@pytest.mark.parametrize("uses_gradients", [True, False])
def test_the_constrained_region_never_proposes_a_failed_trial_again(uses_gradients):
    testing.check_local_proposer(ConstrainedTrustRegion(uses_gradients=uses_gradients))
