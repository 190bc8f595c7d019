"""Every safeguard serves every kind of problem: the table of troubles, with a run in each cell."""

import pytest

from lago.benchmarks._races.troubles import cells, run_one

MODELS = ["decay-3", "peak-4"]


@pytest.mark.parametrize(
    ("cell", "model"),
    [pytest.param(cell, MODELS[i % 2], id="-".join(cell)) for i, cell in enumerate(cells())],
)
def test_a_descent_ends_at_the_minimum_and_says_so(cell, model):
    outcome = run_one(cell, model, seed=7)
    assert outcome.is_right, outcome
