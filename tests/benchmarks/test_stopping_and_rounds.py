"""The statistics of the races on stopping and on many workers."""

import numpy as np
import pytest
from support import central_differences

from lago.benchmarks._problems.catalogue import problem_named
from lago.benchmarks._races import rounds, stopping


def test_a_landscapes_minimum_is_the_lowest_of_a_fine_grid():
    problem = next(
        p for p in map(problem_named, [f"waves-{n}" for n in range(1, 40, 2)]) if len(p.bounds) == 2
    )
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 300)] * 2), axis=-1)
    assert 0 <= problem.formula(grid).min() - problem.minimum < 1e-3
    np.testing.assert_allclose(
        problem.jac([0.3, 0.6]), central_differences(problem.func, [0.3, 0.6]), rtol=1e-6
    )


def test_the_first_of_many_streams_arrives_as_chance_says():
    # One stream in four arrives after 10 rounds, and the others after 30.
    expected = 10 + 20 * 0.75**4
    assert rounds.first_of([10, 30, 30, 30], 4) == pytest.approx(expected, rel=0.03)
    assert rounds.expected([10, np.inf]) == 160


def test_restarts_are_right_as_often_as_their_number_allows(monkeypatch):
    monkeypatch.setattr(stopping, "_descent", lambda name, seed: (10.0, float(seed % 4 > 0)))
    calls, right = stopping.restarts("branin").T
    assert right[[0, 4]] == pytest.approx(1 - 0.75 ** np.array([2, 6]), abs=0.07)
    assert calls[0] == pytest.approx(20 + 10 * 0.75 * 0.25, abs=1) and right[-1] == 1


def test_one_run_gives_the_stop_at_each_level():
    stops = stopping.stops_of("branin", 0, stopping.Family([]))
    assert stops[:, [0, 2]].all() and (np.diff(stops[:, 1]) > 0).all()
