"""What a run's descents came to: the minima that they found, or why they found none."""

import numpy as np

from lago._core.precision import position_of, scales_at, tolerance_at
from lago._core.records import Array, Ending
from lago._core.run import Descent, Run
from lago._problem.space import Space

# Points this near, as a share of the box, are at the same minimum.
_SAME = 1e-5
# As shares of the values' spread, and of a value: what is 0, and a lead that is none.
_NOTHING, _SLIGHT = 1e-20, 1e-9
# A descent suffers if it takes this many steps for each variable, and a range spans many
# decades if its ends differ by this factor.
_SLOW = 40
_MANY_DECADES = 100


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


def shortfall(run: Run, call_numbers: list[int]) -> str:
    """Why the best point is not known to be a minimum. `call_numbers` count from 1, with probes."""
    if not run.starts:
        return ""
    is_live = run.region is None or not run.region.ended
    in_latest = run.best == run.starts[-1] or run.best >= run.started_at
    if run.best not in run.refined or (is_live and in_latest):
        # With noise the lowest value is mostly luck, and no descent would mend that.
        exact = run.task.noise is None
        return "The best point was found too late for its descent to finish." if exact else ""
    later = [d for d in run.descents if d.length > run.best]
    descent = min(later, key=lambda d: run.history[d.centre].value, default=None)
    if descent is None or (ending := descent.report.ending) in (None, Ending.CONVERGED):
        return "No descent has converged at the best point."
    return (
        f"The descent at the best point gave up after call {call_numbers[descent.length - 1]}, "
        f"because {ending.value}."
    )


def scale_advice(run: Run, space: Space, converged: bool) -> str:
    """Names the dimensions that would be better log-uniform, if a descent has suffered for it."""
    n_local = sum(e.kind == "local" for e in run.history)
    is_slow = n_local > _SLOW * len(space.reals) * len(run.starts)
    if not n_local or (converged and not is_slow):
        return ""
    best = space.decode(run.points[run.best])
    names = [
        space.label(i)
        for i, axis in space.reals.items()
        if not axis.logarithmic and axis.low > 0 and axis.high > _MANY_DECADES * best[i] / 2
        if axis.high >= _MANY_DECADES * axis.low
    ]
    if not names:
        return ""
    return f"Many decades lie within {' and '.join(names)}: a log-uniform prior may be much faster."
