"""The race of a local step's time. Only what is timed is tested, never how long it takes."""

from types import SimpleNamespace

import pytest

from lago.benchmarks._races import local_step
from lago.benchmarks._races.local_step import DESCENTS, fides_steps, our_steps


@pytest.mark.parametrize("racer", [our_steps, fides_steps])
@pytest.mark.parametrize("name", DESCENTS)
def test_each_step_is_timed_without_the_objective(name, racer, monkeypatch):
    if racer is fides_steps:
        pytest.importorskip("fides")
    descent, calls = DESCENTS[name], []

    def func(x):
        calls.append(x)
        return descent.func(x)

    # A clock that only the objective moves.
    monkeypatch.setattr(local_step, "time", SimpleNamespace(process_time=lambda: len(calls)))
    assert racer(descent._replace(func=func), steps=6) == [0] * 6
    assert len(calls) == 7 and len(descent.x0) == 10


def test_the_table_has_the_ratio_for_each_descent(monkeypatch):
    monkeypatch.setattr(local_step, "our_steps", lambda *_: [0.002, 0.004])
    monkeypatch.setattr(local_step, "fides_steps", lambda *_: [0.002])
    printed = local_step.local_step(turns=2)
    assert all(f"| {name} | 3.00 (2) | 2.00 (1) | 1.50 |" in printed for name in DESCENTS)
