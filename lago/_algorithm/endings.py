"""Records how each descent ended, and judges one whose local proposer does not say."""

import numpy as np
from attrs import evolve

from lago._core import precision
from lago._core.records import Ending, Evaluation, Region, Report
from lago._core.run import Descent, Run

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
    return evolve(run, descents=(*run.descents, Descent(centre, len(run.history), report)))


def _is_proven(run: Run, index: int) -> bool:
    """Whether the nearest gradients prove a minimum."""
    centre, task = run.history[index], run.task
    others = [e for e in run.history if e.gradient is not None and e is not centre]
    others.sort(key=lambda e: float(task.distance(e.x, centre.x)))
    sides = precision.scales_at(precision.position_of(centre, task.origin), task)
    gain, steps = precision.tolerance_at(centre.value, 0.0), _UNCHECKED_PRECISION * sides
    evidence = centre, others[: 2 * task.n_dims + 4], task, gain, steps
    return centre.gradient is not None and not (
        precision.doubtful_axes(*evidence).any() or precision.has_secant_step(*evidence)
    )
