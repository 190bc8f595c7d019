"""The race from a starting point, without a gradient."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import Counted, never

from lago.benchmarks._races import cutest_values
from lago.benchmarks._races.cutest import Course, summary
from lago.benchmarks._races.cutest_values import PEERS, values_to, values_to_match


def bowl(x):
    return float(np.cosh(np.asarray(x) - 0.5).sum())


def course(x0, func=bowl, constraints=()):
    sides = {"xl": np.full(len(x0), -np.inf), "xu": np.full(len(x0), 2.0)}
    problem = SimpleNamespace(fun=func, grad=lambda x: np.sinh(x - 0.5), x0=np.array(x0), **sides)
    return Course(problem, constraints)


@pytest.fixture
def without_nlopt(monkeypatch):
    monkeypatch.setattr(cutest_values, "PEERS", [peer for peer in PEERS if peer != "bobyqa"])


@pytest.mark.parametrize("method", ["default", *PEERS])
def test_every_value_counts_until_the_target(method):
    if method == "bobyqa":
        pytest.importorskip("nlopt")
    start = course([-1.0, 1.2], func := Counted(bowl))
    start.problem.grad = never
    calls = values_to(2 + 1e-5, start, method)
    values = list(map(bowl, func.points))
    assert len(values) == calls and values[-1] <= 2 + 1e-5 < min(values[:-1])
    func.points.clear()
    assert values_to(1.0, start, method) == np.inf and len(func.points) <= 100


def test_the_fastest_peer_sets_the_pace(without_nlopt):
    start = course([-1.0, 1.2])
    target = 2 + 1e-5 * (bowl(start.x0) - 2)
    ours, theirs = values_to_match(start, "default", 0)
    assert theirs == min(values_to(target, start, peer) for peer in ("SLSQP", "L-BFGS-B"))
    assert ours == values_to(target, start, "default") < 100


def test_some_problems_are_left_out(without_nlopt):
    limit = LinearConstraint([[1, 1]], 0, 1)
    solved, large = course([0.5, 0.5]), course([0.0] * 13, never)
    # Its steps are far wider than a finite difference.
    unsolved = course([-1.0, 1.2], lambda x: round(bowl(x), 3))
    for start in (solved, large, unsolved, course([0.0, 1.0], never, [limit])):
        assert values_to_match(start, "default", 0) is None
    assert summary({"none": {}}).endswith("| none | 0 | – | – |  |")
