"""The default's descent, for every kind of problem: model, step, ratio, radius, doubt, verdict."""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from lago._core.records import Evaluation, Proposal, Task
from lago.local._checks import script
from lago.local._checks.doubts import doubted
from lago.local._checks.verdict import verdict
from lago.local._models.learning import is_wild, learned, refreshed
from lago.local._radius import resized, retreated
from lago.local._region import ACCEPT, POOR, DescentRegion, Settings
from lago.local._steps.gaps import with_gap_filled, with_slope_checked
from lago.local._steps.planning import planned
from lago.local._steps.rebound import rebounded

# After so many misses the models need more than a smaller radius: the slopes at a rejected trial.
# Under limits they learn nothing from its values, and need those sooner.
_PATIENCE, _PATIENCE_UNDER_LIMITS = 3, 1


def update(
    region: DescentRegion,
    trial: Evaluation,
    task: Task,
    how: Settings,
    informed: Callable[[DescentRegion], DescentRegion] = lambda region: region,
) -> DescentRegion:
    """The region after its candidate was evaluated. `informed` adds what else has come in."""
    if region.check:
        return settled(informed(script.answered(region, trial)), task, how)
    if trial.failed:
        return settled(informed(retreated(region, trial, task)), task, how)

    # The ratio decides on the centre and the radius, and the models learn from either outcome.
    before, move = region, region.move_to(trial)
    ratio = move.ratio if region.can_move_to(trial) else min(move.ratio, 0.0)
    failures = 0 if ratio >= POOR else region.failures + 1
    region = evolve(region, failures=failures, moves=(*region.moves, move), n_fills=0)
    region = informed(learned(region, trial, ratio > ACCEPT, task, how)).under(task)
    region = refreshed(resized(before, region, trial, ratio, task, how), task, how)

    # Misses, values that belie their slopes, and gains of next to nothing are looked into.
    region = doubted(before, region, trial, task)
    if region.frame.corner and region.centre is not trial and not (region.check or region.ended):
        region = rebounded(before, region, trial, task, how)
    return settled(region, task, how, is_fresh=not region.check)


def settled(
    region: DescentRegion, task: Task, how: Settings, is_fresh: bool = False
) -> DescentRegion:
    """The region with something to evaluate, or ended. With no step left, the verdict is due."""
    while not (region.ended or region.check):
        region = with_gap_filled(region if is_fresh else refreshed(region, task, how), task)
        region = region if region.check else with_slope_checked(planned(region, task), task)
        if region.check or (region.plan and region.plan.is_worthwhile):
            break
        region, is_fresh = script.started(verdict, region, task), False
    return region


def candidate(region: DescentRegion, task: Task) -> Proposal | None:
    if check := region.check:
        gain = np.fmin(np.fmax(check.probes.gain, region.resolution), 1e300)
        return region.frame.place(script.next_step(check), region.centre, float(gain))
    # A subclass of a proposer may have changed the radius.
    if region.plan is None or region.plan.radius != region.radius:
        region = planned(region, task)
    assert region.plan is not None
    if region.ended or not region.plan.is_worthwhile:
        return None
    return region.frame.place(region.plan.step, region.centre, region.plan.gain)


def wants_derivatives(region: DescentRegion, trial: Evaluation, how: Settings) -> bool:
    if region.models.is_refused.all():
        return False
    if region.check:
        return region.check.probes.wants_slopes
    if not how.thrifty or region.move_to(trial).ratio > ACCEPT:
        return True
    patience = _PATIENCE_UNDER_LIMITS if len(region.multipliers) else _PATIENCE
    # In a box, a trial that came with its gradient needs only its Hessian for a rebound.
    may_rebound = bool(region.frame.corner) and trial.gradient is not None
    return (may_rebound or region.failures >= patience) and not is_wild(region, trial)
