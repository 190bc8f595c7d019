"""Points for spare workers beside a descent's trial, which its model learns from."""

import numpy as np
from attrs import evolve

from lago._algorithm import lanes
from lago._algorithm.composer import Composer
from lago._core.records import Proposal
from lago._core.run import Run
from lago._core.steps import Step

# The share of the workers that the leading descent may have, where others could use them as well.
_SHARE = 0.4


def next_aside(composer: Composer, run: Run) -> tuple[Step, Run] | None:
    """For the descent that leads, while its trial is in flight."""
    if not (run.pending and composer.selector.keeps_descents) or run.task.noise is not None:
        return None
    going = (view for view in lanes.by_promise(run) if view.region and not view.region.ended)
    if (view := next(going, None)) is None or view.region is None or view.track.outlook:
        return None
    track, region = view.track, view.region
    own = [step for step in run.pending if step.region_number == track.number]
    # By values alone each point is worth about as much as a step, even to a descent that is behind.
    by_values, is_first = region.centre.gradient is None, view.guess is not None
    leads = by_values or is_first or run.violations[run.best] or region.merit <= run.target
    has_all = composer._wants_one_descent or (is_first and by_values)
    has_room = has_all or (leads and len(own) < _SHARE * run.n_workers)
    if not own or view.awaited is not None or not has_room:
        return None
    while aside := composer.local_proposer._aside(region, run.task, track.n_beside, track.n_asides):
        track = evolve(track, n_beside=track.n_beside + 1)
        x = run.task.snap(aside.x[None])[0]
        if np.allclose(x, aside.x, rtol=0, atol=1e-12) and run.is_open(x, aside.position):
            step = Step(x, "local", None, track.number, np.nan, aside.gain, region.radius)
            step = evolve(step, position=aside.position, is_aside=True)
            return step, evolve(view, track=evolve(track, n_asides=track.n_asides + 1))
    return None


def is_at(step: Step, candidate: Proposal) -> bool:
    """Whether an aside has anticipated the descent's next candidate."""
    if step.position is None or candidate.position is None:
        return False
    return step.is_aside and bool((step.position == candidate.position).all())
