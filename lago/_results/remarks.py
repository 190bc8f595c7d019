"""What a result's message says beyond why the run ended."""

from lago._core.records import Ending
from lago._core.run import Run
from lago._problem.axes import REACH
from lago._problem.space import Point, Space

# A descent suffers if it takes this many steps for each variable, and a range spans many
# decades if its ends differ by this factor.
_SLOW = 40
_MANY_DECADES = 100
# A best point this many sizes from the start may be on its way out for good.
_FAR = 1e3
_N_NAMED = 4


def shortfall(run: Run, call_numbers: list[int]) -> str:
    """Why the best point is not known to be a minimum. `call_numbers` count from 1, with probes."""
    if not run.starts:
        return ""
    live = [lane.track for lane in run.lanes if lane.is_going]
    own = next((track for track in live if run.best in track.visited), None)
    if own or run.best not in run.refined:
        # With noise the lowest value is mostly luck, and no descent would mend that.
        if run.task.noise is not None:
            return ""
        if own and len(own.trials) > _SLOW * run.task.n_dims:
            return "The descent at the best point is slow, and has not finished."
        return "The best point was found too late for its descent to finish."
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
        if i not in space.open_axes
        if not axis.logarithmic and axis.low > 0 and axis.high > _MANY_DECADES * best[i] / 2
        if axis.high >= _MANY_DECADES * axis.low
    ]
    if not names:
        return ""
    return f"Many decades lie within {' and '.join(names)}: a log-uniform prior may be much faster."


def window_remark(space: Space, best: Point, converged: bool) -> str:
    """What was searched in place of the open sides, and where the best point has run far."""
    if not space.open_axes:
        return ""
    spans = [f"{space.label(i)} from {a:.3g} to {b:.3g}" for i, (a, b) in space.window.items()]
    more = ", and the rest as in `result.space`" * (len(spans) > _N_NAMED)
    remark = f"The window of the search had {', '.join(spans[:_N_NAMED])}{more}."
    far = [
        f"{space.label(i)} to {best[i]:.3g}"
        for i, axis in space.open_axes.items()
        if axis.sizes_from_start(best[i]) > (REACH if axis.logarithmic else _FAR) and not converged
    ]
    if not far:
        return remark
    return f"The search has taken {', '.join(far[:_N_NAMED])}: there may be no minimum. {remark}"
