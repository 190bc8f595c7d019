"""What a run's descents came to: the minima that they found."""

import numpy as np

from lago._algorithm.endings import margin
from lago._core.precision import position_of, scales_at
from lago._core.records import Array, Ending
from lago._core.run import Run
from lago._core.steps import Descent

# Points this near, as a share of the box, are at the same minimum.
_SAME = 1e-5
# As a share of a value: a lead that is none.
_SLIGHT = 1e-9


def _converged(run: Run) -> list[Descent]:
    """Lowest first. Noise that was measured later may have changed what is feasible."""
    ends = [d for d in run.descents if d.report.ending is Ending.CONVERGED]
    feasible = [d for d in ends if not run.violations[d.centre]]
    return sorted(feasible, key=lambda d: run.history[d.centre].value)


def _covers(descent: Descent, index: int, run: Run) -> bool:
    """Whether the evaluation lies at the minimum of this descent."""
    task = run.task
    centre, other = (position_of(run.history[i], task.origin) for i in (descent.centre, index))
    reach = _SAME * scales_at(centre, task)
    if abs(run.values[index] - run.values[descent.centre]) <= margin(descent, run):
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
        if limits and lead <= taken + margin(descent, run):
            return descent, False
    return None
