"""pandas objects as points and gradients, and gradients as rows or columns."""

import numpy as np
import pytest
from pandas import DataFrame, Series
from skopt.space import Categorical, Integer, Real

from lago import Optimizer, lago_minimize

SPACE = [Real(0, 1, name="a"), Integer(0, 5, name="n"), Categorical([None, "u"], name="k")]
POINTS = [[0.5, 3, None], [0.25, 1, "u"]]
FRAME = DataFrame(POINTS, columns=["a", "n", "k"], index=[7, 2])
PLANE = [Real(0, 1, name="a"), Real(0, 1, name="b")]


@pytest.mark.parametrize(
    "given",
    [
        FRAME,
        FRAME[["k", "a", "n"]].assign(loss=1.0),
        FRAME.convert_dtypes(),
        DataFrame(POINTS),
        [row for _, row in FRAME[["n", "k", "a"]].iterrows()],
        Series(POINTS),
    ],
)
def test_a_table_is_read_by_its_labels(given):
    assert repr(Optimizer(SPACE).tell(given, [1.0, 2.0]).x_iters) == repr(POINTS)
    assert repr(Optimizer(SPACE, x0=given, y0=[1.0, 2.0]).Xi) == repr(POINTS)


def test_a_row_gives_the_objective_its_integers_back():
    found = lago_minimize(sum, SPACE[:2], x0=FRAME[["n", "a"]].iloc[0], n_calls=2)
    assert repr(found.x_iters[0]) == "[0.5, 3]"


def test_unnamed_dimensions_go_by_position():
    row = Series({"b": 0.1, "a": 0.2})
    assert Optimizer([(0.0, 1.0)] * 2).tell(row, 1.0).x == [0.1, 0.2]
    assert Optimizer([PLANE[0], (0.0, 1.0)]).tell(row, 1.0).x == [0.2, 0.1]


@pytest.mark.parametrize("labels", [["a", "c"], ["a", "a", "b"], ["x", "y"], ["a", "b_1", "b"]])
def test_labels_that_do_not_match_are_refused(labels):
    with pytest.raises(ValueError, match="`x0` has the labels"):
        Optimizer(PLANE, x0=Series(0.5, labels))


@pytest.mark.parametrize(
    "gradient",
    [
        [[1.0], [2.0]],
        np.array([[1.0, 2.0]]),
        Series([1.0, 2.0]),
        Series({"b": 2.0, "a": 1.0}),
        Series({"da": 1.0, "db": 2.0}),
        DataFrame({"b": [2.0], "a": [1.0]}),
        Series({"b": 2.0, "a": 1.0}).to_frame(),
    ],
)
def test_a_gradient_may_be_a_row_a_column_or_labelled(gradient):
    assert list(Optimizer(PLANE).tell([0.5, 0.5], 1.0, grad=gradient).jac) == [1, 2]


@pytest.mark.parametrize(
    ("space", "labels"), [([(0.0, 1.0)] * 2, ["X_1", "X_0"]), ([PLANE[0], (0.0, 1.0)], ["z", "a"])]
)
def test_a_point_and_its_gradient_are_matched_alike(space, labels):
    x, gradient = Series([0.2, 0.7], labels), Series([2.0, 7.0], labels)
    found = Optimizer(space).tell(x, 1.0, grad=gradient)
    assert found.x == [0.7, 0.2] and list(found.jac) == [7, 2]


def test_rows_in_another_order_are_refused():
    x = DataFrame({"a": [0.9, 0.5], "b": [0.1, 0.2]})
    with pytest.raises(ValueError, match="`x0` and `y0` have the same row labels"):
        Optimizer(PLANE, x0=x, y0=x.a[::-1])
    with pytest.raises(ValueError, match="`x` and `y` have the same row labels"):
        Optimizer(PLANE).tell(x, x.a[::-1])
    with pytest.raises(ValueError, match="`x` and `grad` have the same row labels"):
        Optimizer(PLANE).tell(x, [1, 2], grad=x[::-1])
    assert Optimizer(PLANE).tell(x[::-1], x.a[::-1]).x == [0.5, 0.2]
