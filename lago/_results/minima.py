"""What a run's descents came to: the minima that they found."""

import numpy as np

from lago._core.precision import position_of, scales_at, tolerance_at
from lago._core.records import Array, Ending
from lago._core.run import Descent, Run

# Points this near, as a share of the box, are at the same minimum.
_SAME = 1e-5
# As shares of the values' spread, and of a value: what is 0, and a lead that is none.
_NOTHING, _SLIGHT = 1e-20, 1e-9


def _converged(run: Run) -> list[Descent]:
    """Lowest first. Noise that was measured later may have changed what is feasible."""
    ends = [d for d in run.descents if d.report.ending is Ending.CONVERGED]
    feasible = [d for d in ends if not run.violations[d.centre]]
    return sorted(feasible, key=lambda d: run.history[d.centre].value)


def _margin(descent: Descent, run: Run) -> float:
    """Values within this of the minimum's are as good as the same."""
    value, report = run.history[descent.centre].value, descent.report
    known = report.tolerance if report.tolerance < np.inf else tolerance_at(value, report.noise)
    return 10 * known + _NOTHING * run.spread * (abs(value) <= _NOTHING * run.spread)


def _covers(descent: Descent, index: int, run: Run) -> bool:
    """Whether the evaluation lies at the minimum of this descent."""
    task = run.task
    centre, other = (position_of(run.history[i], task.origin) for i in (descent.centre, index))
    reach = _SAME * scales_at(centre, task)
    if abs(run.values[index] - run.values[descent.centre]) <= _margin(descent, run):
        reach = np.maximum(reach, descent.report.blur)
    return bool((np.abs(other - centre) <= reach).all())


def is_same(one: Descent, other: Descent, run: Run) -> bool:
    return _covers(one, other.centre, run) or _covers(other, one.centre, run)


def distinct_minima(run: Run) -> list[Descent]:
    """The lowest descent to each minimum, best first."""
    kept: list[Descent] = []
    for new in _converged(run):
        if not any(is_same(new, old, run) for old in kept):
            kept.append(new)
    return kept


def answer(run: Run, value: float, outputs: Array) -> tuple[Descent, bool] | None:
    """The descent whose minimum the lowest feasible call does not better, if there is one.

    With it comes whether that call is at the minimum itself. If not, it is lower only by noise, or
    by what it takes of the constraints' tolerance.
    """
    limits = run.task.limits
    for descent in _converged(run):
        centre, report = run.history[descent.centre], descent.report
        lead, taken = centre.value - value, 0.0
        if limits:
            taken = 2 * float(
                (np.abs(report.multipliers) * limits.excess(outputs)[limits.n_linear :]).sum()
            )
        else:
            lead = centre.value - run.values[run.best]  # The call may be a probe beside it.
        is_there = _covers(descent, run.best, run)
        if is_there and lead <= 10 * report.tolerance + min(taken, _SLIGHT * abs(value)):
            return descent, True
        if limits and lead <= taken + _margin(descent, run):
            return descent, False
    return None
