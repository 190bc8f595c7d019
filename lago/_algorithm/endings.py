"""Records how each descent ended, and judges one whose local proposer does not say."""

import numpy as np
from attrs import evolve

from lago._algorithm.lanes import with_leader
from lago._core.precision import at_window, scales_at, tolerance_at
from lago._core.records import Ending, Evaluation, Region, Report
from lago._core.run import Run
from lago._core.steps import Descent
from lago.local._checks.verdict import is_proven
from lago.local._models.learning import refreshed
from lago.local._region import Settings
from lago.local._start import bare_region

# Such a proposer need only come this near: the paper's stops at steps of 1e-8.
_UNCHECKED_PRECISION = 1e-6
# As shares of the values' spread: what is 0, and what the limits' tolerance may be worth.
_NOTHING, _SLIGHT = 1e-20, 1e-9


def ended(run: Run, region: Region) -> Run:
    """The run with this region over, and small enough for global steps to come near."""
    assert run.posterior is not None
    radius = min(region.radius, float(np.min(run.posterior.lengthscale)) / 2)
    run = evolve(run, region=evolve(region, ended=True, radius=radius))
    # An aside that it has not taken in may be the best point, and is then up for a descent.
    unseen = {index for _, index in run.track.asides if run.merits[index] < region.merit}
    run = evolve(run, refined=run.refined - unseen, track=evolve(run.track, asides=()))
    return recorded(run, region.centre, region.report)


def without_gradient(centre: Evaluation) -> Region:
    return Region(centre, 0.0, ended=True, report=Report(Ending.NO_GRADIENT))


def with_live_region_judged(run: Run) -> Run:
    """The run with a region that has not ended among its descents, if it has converged."""
    if (run := with_leader(run)).region is None or run.region.ended:
        return run
    judged = recorded(run, run.region.centre, Report())
    return judged if judged.descents[-1].report.ending is Ending.CONVERGED else run


def recorded(run: Run, at: Evaluation, report: Report) -> Run:
    centre = run.index_of(at)
    if report.ending is None:
        report = Report(Ending.CONVERGED if _is_proven(run, centre) else Ending.UNVERIFIED)
    if report.ending is Ending.CONVERGED and at_window(at.x, run.task).any():
        report = evolve(report, ending=Ending.AT_WINDOW)
    descent = Descent(centre, len(run.history), report, run.track)
    return evolve(run, descents=(*run.descents, descent))


def margin(descent: Descent, run: Run) -> float:
    """Values within this of the minimum's are as good as the same."""
    value, report = run.history[descent.centre].value, descent.report
    known = report.tolerance if report.tolerance < np.inf else tolerance_at(value, report.noise)
    return 10 * known + _NOTHING * run.spread * (abs(value) <= _NOTHING * run.spread)


def are_level(one: Descent, other: Descent, run: Run) -> bool:
    """Whether two minima have the same value, as far as their descents or the limits can tell."""
    gap = abs(run.values[one.centre] - run.values[other.centre])
    slack = _SLIGHT * (abs(run.values[one.centre]) + run.spread) if run.task.limits else 0.0
    return bool(gap <= margin(one, run) + margin(other, run) + slack)


def _is_proven(run: Run, index: int) -> bool:
    """By the descents' own verdict, from the nearest gradients."""
    centre, task = run.history[index], run.task
    if centre.gradient is None:
        return False
    how = Settings(uses_limits=True)
    region = refreshed(bare_region(centre, task, how), task, how)
    sloped = [e for e in run.history if e.gradient is not None]
    neighbours = region.frame.nearest(centre, sloped, 2 * task.n_dims + 10, task)
    precision = _UNCHECKED_PRECISION * scales_at(region.frame.position(centre), task)
    return is_proven(evolve(region, neighbours=neighbours, precision=precision), task)
