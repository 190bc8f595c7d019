"""The life of a trust region: its start, its updates with the data filter, and its proposals."""

from functools import reduce

import numpy as np
from attrs import evolve

from lago._algorithm import endings
from lago._algorithm.composer import Composer
from lago._algorithm.findings import with_finding, with_noise
from lago._algorithm.modelling import Ignorance, conditioned
from lago._algorithm.transitions import is_busy, kept_with, may_request, without_region
from lago._core import contracts
from lago._core.interfaces import DataFilter, LocalProposer
from lago._core.records import Array, Derivative, Evaluation, Flaw, Proposal, Region, Task
from lago._core.run import Run, Step

# A region whose candidates are ruled out this often in a row has nowhere left to go.
_MAX_RULED_OUT = 60
# A candidate that breaks the constraint is cut short by this many bisections. Less than this share
# of it is not worth an evaluation.
_N_BISECTIONS = 12
_SLIVER = 0.01


def advanced(composer: Composer, run: Run) -> Run:
    """The run with the awaited evaluation taken in, if it is complete, and a local candidate."""
    if run.awaited is not None and not missing_derivative(composer, run, run.awaited):
        run = (_updated if run.region else _started)(composer, run, run.awaited)
    if run.region is None or run.region.ended or run.local or is_busy(run):
        return run
    return _proposed(composer.local_proposer, run, run.region)


def recentred(composer: Composer, run: Run) -> Run:
    """The run with a new region, if the selector names a centre."""
    if run.guess is not None or (run.awaited is not None and run.best in run.refined):
        return run
    index = composer.selector.next_centre(run) if run.task.continuous.any() else None
    if index is None:
        return advanced(composer, run)
    contracts.check_centre(composer.selector, index, run)
    return started_at(composer, run, index)


def started_at(composer: Composer, run: Run, index: int) -> Run:
    if (last := run.region) is not None:
        lowest = min(last, run.lowest_region or last, key=lambda region: region.centre.value)
        run = evolve(run, ends=(*run.ends, run.index_of(last.centre)), lowest_region=lowest)
    cleared = without_region(run)
    run = evolve(cleared, starts=(*run.starts, index), refined=run.refined | {index})
    run = evolve(run, awaited=index, started_at=len(run.history), kept=kept_with(cleared, index))
    return advanced(composer, run)


def missing_derivative(composer: Composer, run: Run, index: int) -> Derivative | None:
    """The next derivative that the region needs at a point, and may still get."""
    proposer, evaluation = composer.local_proposer, run.history[index]
    if evaluation.failed or (run.region and not proposer.wants_derivatives(run.region, evaluation)):
        return None
    lacking: dict[Derivative, bool] = {
        "gradient": proposer.needs_gradient and evaluation.gradient is None,
        "hessian": proposer.needs_hessian and evaluation.hessian is None,
    }
    answered = run.requested - {(step.index, step.kind) for step in run.pending}
    return next((kind for kind in lacking if lacking[kind] and (index, kind) not in answered), None)


def derivative_step(composer: Composer, run: Run) -> Step | None:
    """For the derivative that the region waits for, unless that is in flight or too dear."""
    index = run.awaited
    if index is None or not (wanted := missing_derivative(composer, run, index)):
        return None
    return Step(run.history[index].x, wanted, index) if may_request(run, index, wanted) else None


def _started(composer: Composer, run: Run, index: int) -> Run:
    proposer, centre = composer.local_proposer, run.history[index]
    # Before the design, a surrogate would have a single point to go by.
    if run.informed:
        run = conditioned(composer, run)
    else:
        run = evolve(run, posterior=Ignorance([centre.value]))
    assert run.posterior is not None
    if proposer.needs_gradient and centre.gradient is None:
        region = endings.without_gradient(centre)
    else:
        region = proposer.start(centre, run.posterior, run)
        contracts.check_region(proposer, region, centre)
    return resumed(evolve(run, region=region, awaited=None))


def resumed(run: Run) -> Run:
    """The run with a region that is new to it, and may have ended at once."""
    region = run.region
    return endings.recorded(run, region.centre, region.report) if region and region.ended else run


def _updated(composer: Composer, run: Run, index: int) -> Run:
    proposer, before, trial = composer.local_proposer, run.region, run.history[index]
    assert before is not None
    region = proposer.update(before, trial, run.task)
    earlier = (e for e in run.history[run.started_at :] if e.kind == "local")
    contracts.check_region(proposer, region, before.centre, trial, *earlier)
    findings = region.report.findings[len(before.report.findings) :]
    run = with_noise(evolve(run, region=region, awaited=None), region.report)
    run = endings.ended(run, region) if region.ended else run
    if region.rough and run.task.noise is None:
        run = evolve(run, task=evolve(run.task, noise="gaussian"), fitted_at=0)
    offered = region.centre is trial or composer.data_filter.sees_rejected or run.task.noise
    if offered and not trial.failed:
        run = _filtered(composer.data_filter, run, index)
    run = reduce(with_finding, findings, run)
    if any(finding.flaw is Flaw.SCALED for finding in findings) and not region.ended:
        return _started(composer, evolve(run, region=None), run.index_of(region.centre))
    return run


def _proposed(proposer: LocalProposer, run: Run, region: Region) -> Run:
    for _ in range(_MAX_RULED_OUT):
        proposal = None if region.ended else proposer.propose(region, run.task)
        if proposal is None:
            break
        contracts.check_local(proposer, proposal, region, run.task)
        allowed = _within_constraint(proposal, region.centre.x, run.task)
        if run.is_open(allowed.x, allowed.position):
            return evolve(run, region=region, local=allowed)
        ruled_out = Evaluation(proposal.x, np.inf, position=proposal.position)
        region = proposer.update(region, ruled_out, run.task)
    return endings.ended(run, region)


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
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        probe = task.snap((centre + middle * (proposal.x - centre))[None])[0]
        x, low, high = (probe, middle, high) if task.allows(probe) else (x, low, middle)
    return Proposal(x if low > _SLIVER else centre, low * proposal.gain)


def _filtered(data_filter: DataFilter, run: Run, new: int) -> Run:
    assert run.region is not None and run.posterior is not None
    kept = np.array(kept_with(run, new))
    centre = int(run.task.distance(run.points[kept], run.region.centre.x).argmin())
    keep = data_filter.select(run.points[kept], centre, run.posterior.lengthscale, run.task)
    contracts.check_selection(data_filter, keep, len(kept), centre)
    # A descent that is not the best one must not push out a better point that it comes near.
    if (run.scores[kept[~keep]] < run.region.centre.value).any():
        return run
    return evolve(run, kept=tuple(kept[keep].tolist()))
