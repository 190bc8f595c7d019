"""Records how each descent ended, and judges one whose local proposer does not say."""

import numpy as np
from attrs import evolve

from lago._core.precision import at_window, scales_at
from lago._core.records import Ending, Evaluation, Region, Report
from lago._core.run import Descent, Run
from lago.local._checks.verdict import is_proven
from lago.local._models.learning import refreshed
from lago.local._region import Settings
from lago.local._start import bare_region

# Such a proposer need only come this near: the paper's stops at steps of 1e-8.
_UNCHECKED_PRECISION = 1e-6


def ended(run: Run, region: Region) -> Run:
    """The run with this region over, and small enough for global steps to come near."""
    assert run.posterior is not None
    radius = min(region.radius, float(np.min(run.posterior.lengthscale)) / 2)
    run = evolve(run, region=evolve(region, ended=True, radius=radius))
    return recorded(run, region.centre, region.report)


def without_gradient(centre: Evaluation) -> Region:
    return Region(centre, 0.0, ended=True, report=Report(Ending.NO_GRADIENT))


def with_live_region_judged(run: Run) -> Run:
    """The run with a region that has not ended among its descents, if it has converged."""
    if run.region is None or run.region.ended:
        return run
    judged = recorded(run, run.region.centre, Report())
    return judged if judged.descents[-1].report.ending is Ending.CONVERGED else run


def recorded(run: Run, at: Evaluation, report: Report) -> Run:
    centre = run.index_of(at)
    if report.ending is None:
        report = Report(Ending.CONVERGED if _is_proven(run, centre) else Ending.UNVERIFIED)
    if report.ending is Ending.CONVERGED and at_window(at.x, run.task).any():
        report = evolve(report, ending=Ending.AT_WINDOW)
    return evolve(run, descents=(*run.descents, Descent(centre, len(run.history), report)))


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
