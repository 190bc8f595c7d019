"""What a run's descents came to: the minima that they found, or why they found none."""

import numpy as np

from lago._core.precision import position_of, scales_at, tolerance_at
from lago._core.records import Ending
from lago._core.run import Descent, Run
from lago._problem.space import Space

# Points this near, as a share of the box, are at the same minimum.
_SAME = 1e-5
# A descent suffers if it takes this many steps for each variable, and a range spans many
# decades if its ends differ by this factor.
_SLOW = 40
_MANY_DECADES = 100


def _covers(descent: Descent, index: int, run: Run) -> bool:
    """Whether the evaluation lies at the minimum of this descent."""
    task = run.task
    centre, other = (position_of(run.history[i], task.origin) for i in (descent.centre, index))
    reach, value = _SAME * scales_at(centre, task), run.history[descent.centre].value
    if abs(run.history[index].value - value) <= 10 * tolerance_at(value, descent.report.noise):
        reach = np.maximum(reach, descent.report.blur)
    return bool((np.abs(other - centre) <= reach).all())


def distinct_minima(run: Run) -> list[int]:
    """As indices of the history, best first. The best point stands for the minimum it lies at."""
    converged = [d for d in run.descents if d.report.ending is Ending.CONVERGED]
    minima = [run.best] if any(_covers(d, run.best, run) for d in converged) else []
    for descent in sorted(converged, key=lambda d: run.history[d.centre].value):
        if not any(_covers(descent, index, run) for index in minima):
            minima.append(descent.centre)
    return minima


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
