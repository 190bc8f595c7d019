"""Multipliers, against the change in the optimum when a limit moves."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from support import q, q_gradient

from lago import Optimizer, lago_least_squares, lago_minimize, load_result

BOX, GOAL = [(-2.0, 3.0)] * 4 + [(-2.0, 0.4)], np.array([2.0, 1.5, -1.0, 0.7, 2.0])


def value(x):
    return float(np.square(x - GOAL).sum())


def limits(moves=np.zeros(5)):  # noqa: B008
    def ball(x):
        return [np.square(x).sum(), x[0] * x[1]]

    def slopes(x):
        return [2 * np.array(x), [x[1], x[0], 0, 0, 0]]

    return [
        NonlinearConstraint(ball, [-np.inf, -9], np.add([3, 9], moves[:2]), jac=slopes),
        LinearConstraint([[0, 1, 1, 0, 1], [1, 0, 0, 0, 0]], np.add([1.2, -9], moves[2:4]), np.inf),
        {
            "type": "eq",
            "fun": lambda x: x[3] - x[0] ** 2 / 9 - moves[4],
            "jac": lambda x: [-2 * x[0] / 9, 0, 0, 1, 0],
        },
    ]


def by_moving_the_limits():
    def optimum(moves):
        return minimize(value, np.zeros(5), bounds=BOX, constraints=limits(moves), tol=1e-14).fun

    return [(optimum(-step) - optimum(step)) / 2e-4 for step in 1e-4 * np.eye(5)]


@pytest.mark.filterwarnings("ignore::lago.LagoWarning")
@pytest.mark.parametrize("kind", ["gradient", "2-point", "values", "fit"])
def test_they_are_what_moving_a_limit_gains(kind):
    options = {"constraints": limits(), "x0": [0.5] * 4 + [0.0], "miss_chance": 1, "n_calls": 500}
    if kind == "fit":
        result = lago_least_squares(lambda x: x - GOAL, BOX, **options)
    else:
        jac = {"gradient": lambda x: 2 * (x - GOAL), "2-point": kind}.get(kind)
        result = lago_minimize(value, BOX, jac=jac, **options)
    assert result.converged and list(map(len, result.multipliers)) == [2, 2, 1]
    found = np.concatenate(result.multipliers)
    np.testing.assert_allclose(found, by_moving_the_limits(), atol=1e-4)
    assert found[0] > 0 > found[2] and found[1] == found[3] == 0
    active = "value 0 of `constraints[0]`, value 0 of `constraints[1]`, `constraints[2]`."
    assert f"Active: {active}" in repr(result)


def test_along_a_linear_equality_they_need_a_gradient(tmp_path):
    options = {"constraints": LinearConstraint([[1, 1]], 1, 1), "n_calls": 40}
    path = tmp_path / "run.jsonl"
    result = lago_minimize(q, [(0.0, 1.0)] * 2, jac=q_gradient, checkpoint=path, **options)
    assert result.multipliers[0] == pytest.approx([-0.4])
    assert load_result(path).multipliers[0] == pytest.approx([-0.4])
    assert np.isnan(lago_minimize(q, [(0.0, 1.0)] * 2, **options).multipliers[0]).all()


def test_the_most_violated_limit_is_named():
    optimizer = Optimizer([(0.0, 1.0)] * 2, constraints=[{"type": "ineq"}] * 2)
    result = optimizer.tell([0.5, 0.5], 1.0, constraints=[1.0, [2.0, -3.0]])
    assert "most violated is value 1 of `constraints[1]`, by 3." in repr(result)
    assert lago_minimize(q, [(0.0, 1.0)], n_calls=5).multipliers == []
