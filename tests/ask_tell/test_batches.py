"""Many results at once, as arrays or from pandas."""

import os

import numpy as np
import pandas as pd
import pytest
from skopt.space import Integer, Real
from support import SQUARE

from lago import Optimizer, load_result
from lago._core import run

NAMED = [Real(0, 1, name="a"), Integer(0, 3, name="n"), Real(0, 1, name="b")]
POINTS = [[0.1, 1, 0.2], [0.3, 2, 0.4]]


@pytest.mark.parametrize("composer", ["default", "paper"])
def test_copies_of_the_history_and_syncs_do_not_grow_with_a_batch(composer, tmp_path, monkeypatch):
    events = []
    monkeypatch.setattr(os, "fsync", events.append)
    monkeypatch.setattr(run._History, "__init__", lambda *_: events.append("copy"))

    def count(n):
        events.clear()
        x = np.random.default_rng(0).random((n, 2))
        options = {"composer": composer, "checkpoint": tmp_path / str(n), "jac": "on-request"}
        with Optimizer(SQUARE, x0=x / 2, y0=x.sum(1) / 2, **options) as optimizer:
            optimizer.tell(x, x.sum(1), grad=np.ones((n, 2)))
            optimizer.tell(x / 2, grad=np.ones((n, 2)))
        with Optimizer(SQUARE, **options) as resumed:
            assert resumed.Xi == load_result(tmp_path / str(n)).x_iters == optimizer.Xi
            assert all(e.gradient is not None for e in resumed.state.history)
        return len(events)

    assert 0 < count(110) == count(220)


@pytest.mark.parametrize("noise", [None, 0.1])
def test_a_batch_leaves_the_state_of_single_tells(noise):
    rng = np.random.default_rng(0)
    points, values = rng.integers(3, size=(40, 2)) / 2, rng.choice([1, 2, 3, np.nan], 40)
    batch, singly = (Optimizer(SQUARE, noise=noise) for _ in range(2))
    batch.tell(points, values)
    for x, y in zip(points, values, strict=True):
        singly.tell(x, y)
    assert batch.state.kept == singly.state.kept
    assert len(batch.state.kept) == (np.isfinite(values).sum() if noise else 9)


@pytest.mark.parametrize("wrap", [lambda y: y, pd.Series.to_frame])
def test_values_from_pandas_go_by_position_and_may_be_missing(wrap):
    y = wrap(pd.Series([2.0, None], index=[7, 0], dtype="Float64"))
    assert Optimizer(NAMED, x0=POINTS, y0=y).yi == [2, np.inf]
    assert Optimizer(NAMED).tell(POINTS, y).func_vals.tolist() == [2, np.inf]
    assert Optimizer(NAMED).tell(POINTS[0], y.iloc[:1]).fun == 2


@pytest.mark.parametrize(
    "columns", [{"b": 2, "a": 1}, {"n": 9, "b": 2, "a": 1}, {"da": 1, "db": 2}, {0: 1, 1: 2}]
)
def test_gradients_from_pandas_go_by_the_names_of_dimensions(columns):
    frame = pd.DataFrame([columns] * 2)
    assert Optimizer(NAMED).tell(POINTS, [1, 2], grad=frame).jac.tolist() == [1, 0, 2]
    assert Optimizer(NAMED).tell(POINTS[0], 1, grad=frame.iloc[0]).jac.tolist() == [1, 0, 2]


def test_a_mislabelled_gradient_is_refused_and_its_value_kept():
    optimizer = Optimizer(NAMED)
    with pytest.raises(ValueError, match="`grad` has the labels"):
        optimizer.tell(POINTS, [1, 2], grad=pd.DataFrame({"b": [1, 1], "c": [2, 2]}))
    assert optimizer.yi == [1, 2]
