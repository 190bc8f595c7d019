"""Thousands of constraint values, of which few are near their limit."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from support import until_converged

from lago import load_result

D = 4
WAVES = np.cos(np.outer(np.linspace(0, np.pi, 20_000), np.arange(D)))
GOAL = np.array([1.5, 0.4, -1.1, 0.9])


def func(x):
    return float(np.square(x - GOAL).sum()), 2 * (x - GOAL)


def path(x):
    return np.sinh(WAVES @ x)


def slopes(x):
    return np.cosh(WAVES @ x)[:, None] * WAVES


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(
    "limit",
    [
        LinearConstraint(WAVES, -np.inf, 1),
        NonlinearConstraint(path, -np.inf, np.sinh(1), jac=slopes),
        NonlinearConstraint(path, -np.inf, np.sinh(1)),
    ],
    ids=["linear", "with slopes", "without"],
)
def test_a_path_constraint_gives_scipys_minimum(limit, start):
    theirs = minimize(
        func, np.zeros(D), jac=True, constraints=LinearConstraint(WAVES, -np.inf, 1), tol=1e-14
    )
    ours = until_converged(
        func, [(-2, 2)] * D, jac=True, x0=[start] * D, constraints=limit, n_calls=60
    )
    assert ours.converged and ours.fun == pytest.approx(theirs.fun, rel=1e-8)
    assert (WAVES @ ours.x).max() < 1 + 1e-8


def test_their_journal_is_packed_and_opens(tmp_path):
    limit, journal = NonlinearConstraint(path, -np.inf, 1, jac=slopes), tmp_path / "run.jsonl"
    options = {"jac": True, "constraints": limit, "n_calls": 3, "checkpoint": journal}
    result = until_converged(func, [(-2, 2)] * D, x0=[0] * D, **options)
    assert np.array_equal(load_result(journal).constraint_vals, result.constraint_vals)
    assert journal.stat().st_size < 3 * 20_000 * (22 + 11 * D)
