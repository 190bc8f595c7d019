"""The life of a trust region: its start, its updates with the data filter, and its proposals."""

from functools import partial, reduce

import numpy as np
from attrs import evolve
from scipy.spatial.distance import cdist

from lago._algorithm import asides, endings, lanes
from lago._algorithm.composer import Composer
from lago._algorithm.findings import with_finding, with_noise
from lago._algorithm.modelling import Ignorance, conditioned
from lago._algorithm.transitions import is_busy, kept_with, may_request, without_region
from lago._core import contracts
from lago._core.interfaces import DataFilter, LocalProposer
from lago._core.outlook import joins, prospect
from lago._core.records import Array, Derivative, Ending, Evaluation, Flaw, Proposal, Region, Task
from lago._core.run import Run
from lago._core.steps import Step, Track

# A region whose candidates are ruled out this often in a row has nowhere left to go.
_MAX_RULED_OUT = 60
# A candidate that breaks the constraint is cut short by this many bisections. Less than this share
# of it is not worth an evaluation.
_N_BISECTIONS = 12
_SLIVER = 0.01
# So many random points tell how far from the earlier descents a start usually is.
_N_TYPICAL = 50


def all_advanced(composer: Composer, run: Run) -> Run:
    for lane in run.others:
        if lane.local is None and lane.is_going:
            is_waiting = lane.awaited is None and not lane.track.asides
            number = lane.track.number
            if not (is_waiting and any(step.region_number == number for step in run.pending)):
                run = lanes.in_turn(run, number, partial(advanced, composer))
    return advanced(composer, run)


def advanced(composer: Composer, run: Run) -> Run:
    """The run with the awaited evaluation taken in, if it is complete, and a local candidate."""
    while True:
        if run.awaited is not None and not missing_derivative(composer, run, run.awaited):
            run = (_updated if run.region else _started)(composer, run, run.awaited)
        if run.region is None or run.region.ended or run.local or is_busy(run):
            return run
        run = _proposed(composer.local_proposer, run, run.region)
        if run.awaited is None:
            return _with_outlook(run) if run.local else run


def _with_outlook(run: Run) -> Run:
    """A descent that has once levelled off counts as a basin of its own, even if it goes on."""
    if run.guess is not None or not run.track.trials:
        return run
    joined, was_high = joins(run), run.track.outlook is Ending.TOO_HIGH
    is_high = prospect(run) < 0 or (was_high and run.best not in run.track.trials)
    outlook = Ending.JOINED if joined is not None else Ending.TOO_HIGH if is_high else None
    return evolve(run, track=evolve(run.track, outlook=outlook, joined=joined))


def with_turn(composer: Composer, run: Run) -> Run:
    """In the turn of the most promising descent that is ready for a step and worth it, if any."""
    run = lanes.pruned(run)
    views = lanes.by_promise(run) if run.others else ()
    return next((view for view in views if is_ready(composer, view)), run)


def is_ready(composer: Composer, run: Run) -> bool:
    """Whether the descent wants a derivative, or has a candidate that need not compete."""
    if run.local and (run.guess is not None or not composer.selector.explores(run)):
        return True
    return derivative_step(composer, run) is not None


def recentred(composer: Composer, run: Run) -> Run:
    """The run with a new region, if the selector names a centre."""
    keeps = composer.selector.keeps_descents
    if keeps and run.pending and run.starts:
        stays = is_ready(composer, run) and run.best in run.refined
    else:
        stays = run.guess is not None or (run.awaited is not None and run.best in run.refined)
    if stays:
        return run
    index = composer.selector.next_centre(run) if run.task.continuous.any() else None
    if index is None:
        return advanced(composer, run)
    contracts.check_centre(composer.selector, index, run)
    if keeps and not run.lane.is_empty:
        run = evolve(run, others=run.lanes, region=None, local=None, awaited=None, guess=None)
    return started_at(composer, lanes.pruned(run), index)


def started_at(composer: Composer, run: Run, index: int) -> Run:
    """In place of the descent whose turn it is."""
    run = lanes.let_go(run, run.lane)
    track = Track(len(run.starts) + 1, (index,), novelty=_novelty(run, index))
    cleared = evolve(without_region(run), track=track, latest_start=len(run.history))
    run = evolve(cleared, starts=(*run.starts, index), refined=run.refined | {index})
    run = evolve(run, awaited=index, started_at=len(run.history), kept=kept_with(cleared, index))
    return advanced(composer, run)


def _novelty(run: Run, start: int) -> float:
    """A start beside an earlier path only repeats that descent, and is no evidence of its own."""
    tracks = [each.track for each in run.descents + run.dropped] + [o.track for o in run.others]
    earlier = [index for track in tracks for index in track.path]
    if not earlier:
        return 1.0
    points = np.vstack([run.points[start], run.task.sample(_N_TYPICAL, np.random.default_rng(0))])
    own, *typical = cdist(points, run.points[earlier]).min(axis=1)
    return float(min(own / (np.median(typical) or np.inf), 1.0))


def missing_derivative(composer: Composer, run: Run, index: int) -> Derivative | None:
    """The next derivative that the region needs at a point, and may still get."""
    proposer, evaluation = composer.local_proposer, run.history[index]
    wants = proposer.wants_derivatives if index == run.awaited else proposer._wants_at_aside
    if evaluation.failed or (run.region and not wants(run.region, evaluation)):
        return None
    lacking: dict[Derivative, bool] = {
        "gradient": proposer.needs_gradient and evaluation.gradient is None,
        "hessian": proposer.needs_hessian and evaluation.hessian is None,
    }
    answered = run.requested - {(step.index, step.kind) for step in run.pending}
    return next((kind for kind in lacking if lacking[kind] and (index, kind) not in answered), None)


def derivative_step(composer: Composer, run: Run) -> Step | None:
    """For the derivative that the region waits for, unless that is in flight or too dear."""
    indices = [] if run.awaited is None else [run.awaited]
    for index in indices + [index for _, index in run.track.asides]:
        wanted = missing_derivative(composer, run, index)
        if wanted and may_request(run, index, wanted):
            return Step(run.history[index].x, wanted, index, run.track.number)
    return None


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
    ready = [i for _, i in run.track.asides if not missing_derivative(composer, run, i)]
    ready = ready if ready and proposer._takes_asides(before) else []
    if beside := [run.history[i] for i in ready]:
        region = proposer._update_with_asides(before, trial, beside, run.task)
    else:
        region = proposer.update(before, trial, run.task)
    earlier = (run.history[i] for i in run.track.trials)
    contracts.check_region(proposer, region, before.centre, trial, *earlier)
    findings = region.report.findings[len(before.report.findings) :]
    left = tuple(pair for pair in run.track.asides if pair[1] not in ready)
    track = evolve(run.track, asides=left, n_beside=0)
    if region.centre is not before.centre:
        track = evolve(track, path=(*track.path, run.index_of(region.centre)))
    index = next((i for i in ready if run.history[i] is region.centre), index)
    trial = run.history[index]
    run = with_noise(evolve(run, region=region, awaited=None, track=track), region.report)
    run = endings.ended(run, region) if region.ended else run
    if region.rough and run.task.noise is None:
        run = evolve(run, task=evolve(run.task, noise="gaussian"), fitted_at=0)
    offered = region.centre is trial or composer.data_filter.sees_rejected or run.task.noise
    if offered and not trial.failed:
        run = _filtered(composer.data_filter, run, index)
    run = reduce(with_finding, findings, run)
    if any(finding.flaw is not Flaw.INEXACT for finding in findings):
        run = lanes.keeping(run, [])  # Their models rest on the slopes as they were.
    if any(finding.flaw is Flaw.SCALED for finding in findings) and not region.ended:
        return _started(composer, evolve(run, region=None), run.index_of(region.centre))
    return run


def _proposed(proposer: LocalProposer, run: Run, region: Region) -> Run:
    for _ in range(_MAX_RULED_OUT):
        proposal = None if region.ended else proposer.propose(region, run.task)
        if proposal is None:
            break
        contracts.check_local(proposer, proposal, region, run.task)
        for step, index in run.track.asides:
            if asides.is_at(step, proposal):
                left = tuple(pair for pair in run.track.asides if pair[0] is not step)
                track = evolve(run.track, asides=left)
                return evolve(run, region=region, awaited=index, track=track)
        if any(asides.is_at(step, proposal) for step in run.pending):
            return evolve(run, region=region)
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
