"""The life of a trust region: its start, its updates with the data filter, and its end."""

import numpy as np
from attrs import evolve

from lago import _contracts as contracts
from lago._interfaces import DataFilter, LocalProposer, Selector
from lago._precision import doubtful_axes, has_secant_step, position_of, scales_at, tolerance_at
from lago._records import Array, Ending, Evaluation, Flaw, Proposal, Region, Report, Task
from lago._run import Descent, Run
from lago._transitions import is_busy, kept_with, without_region

# A region whose candidates are ruled out this often in a row has nowhere left to go.
_MAX_RULED_OUT = 60
# Such a proposer need only come this near: the paper's stops at steps of 1e-8.
_UNCHECKED_PRECISION = 1e-6


def missing_derivative(proposer: LocalProposer, run: Run, index: int) -> str | None:
    """The next derivative that the region needs at a point, and may still get."""
    evaluation = run.history[index]
    if evaluation.failed or (run.region and not proposer.wants_derivatives(run.region, evaluation)):
        return None
    lacking = {
        "gradient": proposer.needs_gradient and evaluation.gradient is None,
        "hessian": proposer.needs_hessian and evaluation.hessian is None,
    }
    answered = run.requested - {(step.index, step.kind) for step in run.pending}
    return next((kind for kind in lacking if lacking[kind] and (index, kind) not in answered), None)


def recentre(selector: Selector, run: Run) -> Run:
    """The run awaiting a new centre, if the selector names one."""
    index = selector.next_centre(run) if run.task.continuous.any() else None
    if index is None:
        return run
    contracts.check_centre(selector, index, run)
    return recentred(run, index)


def recentred(run: Run, index: int) -> Run:
    cleared = without_region(run)
    return evolve(
        cleared,
        awaited=index,
        starts=(*run.starts, index),
        started_at=len(run.history),
        refined=run.refined | {index},
        kept=kept_with(cleared, index),
    )


def start(proposer: LocalProposer, run: Run) -> Run:
    """The run with a region around the awaited centre."""
    assert run.awaited is not None and run.posterior is not None
    centre = run.history[run.awaited]
    if proposer.needs_gradient and centre.gradient is None:
        region = Region(centre, 0.0, ended=True, report=Report(Ending.NO_GRADIENT))
    else:
        region = proposer.start(centre, run.posterior, run)
        contracts.check_region(proposer, region, centre)
    run = evolve(run, region=region, awaited=None)
    return _recorded(run, region) if region.ended else run


def advance(proposer: LocalProposer, data_filter: DataFilter, run: Run) -> Run:
    """Update the region from its last trial, if that is complete, and let it propose."""
    if (
        run.region
        and run.awaited is not None
        and not missing_derivative(proposer, run, run.awaited)
    ):
        index, trial = run.awaited, run.history[run.awaited]
        updated = proposer.update(run.region, trial, run.task)
        contracts.check_region(proposer, updated, run.region.centre, trial)
        flaw = None if updated.report.flaw is run.region.report.flaw else updated.report.flaw
        run = evolve(run, region=updated, awaited=None, flaw=flaw or run.flaw)
        run = _ended(run, updated) if updated.ended else run
        if updated.rough and run.task.noise is None:
            run = evolve(run, task=evolve(run.task, noise="gaussian"), fitted_at=0)
        offered = updated.centre is trial or data_filter.sees_rejected or run.task.noise
        if offered and not trial.failed:
            run = _filtered(data_filter, run, index)
        if flaw is Flaw.SCALED:
            return _rescaled(run, updated.report.factor)

    region = run.region
    if region is None or region.ended or run.local or is_busy(run):
        return run
    for _ in range(_MAX_RULED_OUT):
        proposal = None if region.ended else proposer.propose(region, run.task)
        if proposal is None:
            break
        contracts.check_local(proposer, proposal, region, run.task)
        allowed = _within_constraint(proposal, region.centre.x, run.task)
        if run.is_open(allowed.x, allowed.position):
            return evolve(run, region=region, local=allowed)
        region = proposer.update(
            region, Evaluation(proposal.x, np.inf, position=proposal.position), run.task
        )
    return _ended(run, region)


def _within_constraint(proposal: Proposal, centre: Array, task: Task) -> Proposal:
    """The candidate as a point of the space, cut short where the constraint would be broken."""
    x = task.snap(proposal.x[None])[0]
    if task.allows(x):
        position = proposal.position
        # A subclass may have moved `x` and left the position behind.
        if position is not None and np.abs(position + task.origin - proposal.x).max() > 1e-15:
            position = None
        return evolve(proposal, x=x, position=position)
    x, low, high = centre, 0.0, 1.0
    for _ in range(12):
        middle = (low + high) / 2
        probe = task.snap((centre + middle * (proposal.x - centre))[None])[0]
        x, low, high = (probe, middle, high) if task.allows(probe) else (x, low, middle)
    # A sliver of the step is not worth an evaluation.
    return Proposal(x if low > 0.01 else centre, low * proposal.gain)


def _filtered(data_filter: DataFilter, run: Run, new: int) -> Run:
    assert run.region is not None and run.posterior is not None
    kept = np.array(kept_with(run, new))
    centre = int(run.task.distance(run.points[kept], run.region.centre.x).argmin())
    keep = data_filter.select(run.points[kept], centre, run.posterior.lengthscale, run.task)
    contracts.check_selection(data_filter, keep, len(kept), centre)
    # A descent that is not the best one must not push out a better point that it comes near.
    if (run.values[kept[~keep]] < run.region.centre.value).any():
        return run
    return evolve(run, kept=tuple(kept[keep].tolist()))


def _rescaled(run: Run, factor: float) -> Run:
    """The run with its gradients multiplied by `factor`, and its descent to start again."""
    history = [
        e if e.gradient is None else evolve(e, gradient=factor * e.gradient) for e in run.history
    ]
    run = evolve(run, history=history, gradient_factor=factor * run.gradient_factor, fitted_at=0)
    return without_region(evolve(run, descents=run.descents[:-1]))


def _ended(run: Run, region: Region) -> Run:
    assert run.posterior is not None
    radius = min(region.radius, float(np.min(run.posterior.lengthscale)) / 2)
    return _recorded(evolve(run, region=evolve(region, ended=True, radius=radius)), region)


def with_live_region_judged(run: Run) -> Run:
    """The run with a region that has not ended among its descents, if it has converged."""
    if run.region is None or run.region.ended:
        return run
    recorded = _recorded(run, evolve(run.region, report=Report()))
    return recorded if recorded.descents[-1].report.ending is Ending.CONVERGED else run


def _recorded(run: Run, region: Region) -> Run:
    """The run with this region among the descents that have ended."""
    # The history's own entry may have gained a derivative since.
    same = (run.points == region.centre.x).all(axis=1) & (run.values == region.centre.value)
    centre, report = int(same.argmax()), region.report
    if report.ending is None:
        report = _judged(run, centre)
    return evolve(run, descents=(*run.descents, Descent(centre, len(run.history), report)))


def _judged(run: Run, index: int) -> Report:
    """For a local proposer that does not say: do the nearest gradients prove a minimum?"""
    centre, task = run.history[index], run.task
    if centre.gradient is not None:
        others = [e for e in run.history if e.gradient is not None and e is not centre]
        others.sort(key=lambda e: float(task.distance(e.x, centre.x)))
        steps = _UNCHECKED_PRECISION * scales_at(position_of(centre, task.origin), task)
        gain = tolerance_at(centre.value, 0.0)
        nearest = others[: 2 * task.n_dims + 4]
        is_level = not doubtful_axes(centre, nearest, task, gain, steps).any()
        if is_level and not has_secant_step(centre, nearest, task, gain, steps):
            return Report(Ending.CONVERGED)
    return Report(Ending.UNVERIFIED)
