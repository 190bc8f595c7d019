"""Masks, missing entries and labels mean the same in every output and every Jacobian."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator
from skopt.space import Real
from support import DECAY_BEST, DECAY_BOX, SQUARE, Counted, decay_residuals, q, q_gradient

from lago import LagoWarning, Optimizer, lago_least_squares, lago_minimize

NAMED = [Real(-2, 2, name="a"), Real(-2, 2, name="b")]
GAPS = {
    "masked": lambda values: np.ma.masked_array(values, [False, True, False]),
    "masked entry": lambda values: [values[0], np.ma.masked, values[2]],
    "nan": lambda values: np.array([values[0], np.nan, values[2]]),
    "pandas": lambda values: pd.Series([values[0], pd.NA, values[2]], dtype="Float64"),
}


@pytest.mark.parametrize("gap", GAPS)
def test_a_missing_value_is_never_feasible(gap):
    def slack(x):
        return GAPS[gap](np.ones(3)) if x[0] < 0.5 else np.ones(3)

    limit = {"type": "ineq", "fun": slack}
    result = lago_minimize(q, SQUARE, constraints=limit, n_calls=20, random_state=0)
    assert list(result.feasible) == [x[0] >= 0.5 for x in result.x_iters] != [True] * 20


@pytest.mark.parametrize("gap", GAPS)
def test_a_missing_slope_is_not_known(gap):
    optimizer = Optimizer([(0.0, 1.0)] * 3, jac=True, constraints=[{"type": "ineq"}] * 2)
    jacobians = [[GAPS[gap](np.ones(3)), np.ones(3)], GAPS[gap](np.ones(3))]
    optimizer.tell(
        [0.5] * 3, 1.0, grad=np.ones(3), constraints=[[1, 1], 1], constraint_jac=jacobians
    )
    assert list(np.isnan(optimizer.state.history[0].jacobian).all(axis=1)) == [True, False, True]


@pytest.mark.parametrize("gap", GAPS)
def test_a_missing_datum_stops_the_run_and_is_named(gap):
    values = Counted(lambda x: GAPS[gap](np.array([*x, 1.0])))
    with pytest.raises(ValueError, match="NaN, masked or infinite at index 1,") as caught:
        lago_least_squares(values, SQUARE)
    assert len(values.points) == caught.value.lago_result.nfev == 16


def test_a_constraint_that_is_seldom_defined_is_named_and_the_run_goes_on():
    limit = {"type": "ineq", "fun": lambda x: [1.0, 1.0 if x[0] < 0.01 else np.nan]}
    failing = [[x, 0.5] for x in np.linspace(0.1, 1, 16)]
    with pytest.warns(LagoWarning, match="NaN, masked or infinite at index 1,") as said:
        result = lago_minimize(q, SQUARE, constraints=limit, x0=[*failing, [0.0, 0.0]], n_calls=40)
    assert len(said) == 1 and result.success and result.x[0] < 0.01


def test_a_resumed_run_keeps_the_order_of_the_labels(tmp_path):
    def residuals(p, step=1):
        return pd.Series(decay_residuals(p), index=[f"t{i}" for i in range(30)]).iloc[::step]

    options = {"checkpoint": tmp_path / "run.jsonl", "random_state": 0}
    lago_least_squares(residuals, DECAY_BOX, n_calls=14, **options)
    result = lago_least_squares(residuals, DECAY_BOX, args=-1, n_calls=60, **options)
    assert result.converged and np.allclose(result.residuals, decay_residuals(result.x))


def test_the_mended_run_goes_on_from_its_checkpoint(tmp_path):
    options = {"checkpoint": tmp_path / "run.jsonl", "random_state": 0}
    with pytest.raises(ValueError, match="index 30"):
        lago_least_squares(lambda p: np.append(decay_residuals(p), np.nan), DECAY_BOX, **options)
    assert lago_least_squares(decay_residuals, DECAY_BOX, **options).fun == pytest.approx(
        DECAY_BEST
    )


def test_ask_only_warns_and_failures_that_vary_stop_nothing():
    optimizer = Optimizer(SQUARE, least_squares=True)
    with pytest.warns(LagoWarning, match="index 0") as said:
        for _ in range(20):
            optimizer.tell(optimizer.ask(), [np.nan, 1.0])
    assert len(said) == 1
    varying = lago_least_squares(lambda p: np.where([p[0] < 0.5, p[0] >= 0.5], np.nan, 1), SQUARE)
    assert varying.nfev == 100


def test_a_broadcast_column_gets_a_warning_and_an_image_none():
    t, image = np.linspace(0, 1, 12), np.random.default_rng(0).normal(size=(12, 12))
    with pytest.warns(LagoWarning, match=r"shape \(12, 12\)") as said:
        lago_least_squares(
            lambda p: (p[0] * t + p[1] - t[:, None] ** 2) / (1 + t), SQUARE, n_calls=5
        )
    assert len(said) == 1
    assert lago_least_squares(lambda p: p[0] * t + p[1] - image, SQUARE, n_calls=5).success


def plane(x):
    return -x[0] - x[1], [-1.0, -1.0]


def limits(x):
    return pd.Series({"a": x[0] ** 2 + 4 * x[1] ** 2, "b": x[0] - x[1]})


def slopes(x):
    return pd.DataFrame([[2 * x[0], 8 * x[1]], [1, -1]], index=["a", "b"], columns=["a", "b"])


@pytest.mark.parametrize(
    "constraint",
    [
        NonlinearConstraint(limits, -np.inf, [1, 9], jac=lambda x: slopes(x)[["b", "a"]]),
        NonlinearConstraint(limits, -np.inf, [1, 9], jac=lambda x: slopes(x).iloc[::-1]),
        NonlinearConstraint(limits, -np.inf, pd.Series({"b": 9, "a": 1}), jac=slopes),
        NonlinearConstraint(
            limits, -np.inf, [1, 9], jac=lambda x: [row[::-1] for _, row in slopes(x).iterrows()]
        ),
        NonlinearConstraint(
            lambda x: limits(x).iloc[:: 1 if x[0] <= 0 else -1], -np.inf, [1, 9], jac=slopes
        ),
        NonlinearConstraint(
            lambda x: limits(x)["a"], -np.inf, 1, jac=lambda x: slopes(x).iloc[0, ::-1]
        ),
    ],
)
def test_a_constraints_rows_and_columns_go_by_label(constraint):
    options = {"jac": True, "x0": [0, 0], "n_calls": 15, "random_state": 0}
    result = lago_minimize(plane, NAMED, constraints=constraint, **options)
    assert result.fun == pytest.approx(-(1.25**0.5), abs=1e-9)


def test_a_fits_rows_and_columns_go_by_label():
    def residuals(p):
        return (limits(p) - [2, 0.5]).iloc[:: 1 if p[0] >= 1 else -1]

    options = {"jac": lambda p: slopes(p).iloc[::-1, ::-1], "x0": [1.0, 1.0], "n_calls": 16}
    result = lago_least_squares(residuals, NAMED, **options)
    assert result.fun < 1e-20 and np.allclose(limits(result.x), [2, 0.5])


def test_a_jacobian_may_be_an_operator():
    def jacobian(p):
        return aslinearoperator(np.eye(2))

    result = lago_least_squares(lambda p: q_gradient(p) / 2, SQUARE, jac=jacobian, n_calls=16)
    assert result.fun < 1e-20
