"""When a descent stops following its models, and puts something to the test."""

import numpy as np
from attrs import evolve

from lago._core.precision import lengths_of
from lago._core.records import Evaluation, Task
from lago.local._checks import script
from lago.local._checks.audit import AGREEMENT, audit
from lago.local._checks.noise import on_stairs
from lago.local._checks.verdict import verdict
from lago.local._models.outputs import slopes_of
from lago.local._region import DescentRegion
from lago.local._steps.leap import is_on_wall, leap

# An audit takes this many steps in a row that miss, or that show the same bias.
_EVIDENCE = 3
# After so many misses in a row, inexact slopes lead no further, and nor does a fitted model.
_MISLED, _LOST = 2, 8
# As a share of a sensible box: over a longer step a slope may well turn back and forth.
_SHORT = 0.03
# A descent crawls if its latest steps, which did not shrink, gained this share of the value.
_NEXT_TO_NOTHING = 0.01


def doubted(
    before: DescentRegion, region: DescentRegion, trial: Evaluation, task: Task
) -> DescentRegion:
    """The region after a step, with any check that the latest steps call for."""
    models, move, failures = region.models, region.moves[-1], region.failures
    if ended := on_stairs(region):
        return ended
    if failures and _has_no_way_on(region):
        return script.started(verdict, region, task)
    if is_on_wall(region):
        return script.started(leap, region, task)
    if _crawls(region, task):
        return script.started(verdict, region, task, True)

    region = _with_evidence(before, region, trial)
    # Finite differences are easily spoilt, and one value is cheap beside theirs.
    is_spoilt = task.has_probes and failures and move.length < _SHORT and not models.is_fitted.all()
    is_biased = region.vouched_at == np.inf and _is_biased(region.ratios)
    is_belied = is_spoilt or is_biased or region.n_breaches >= 2
    is_stuck = failures and not failures % _EVIDENCE and not _misses_are_smooth(region)
    # A box's long steps are meant to be bold.
    is_stuck = is_stuck and not (region.frame.corner and move.length > _SHORT)
    if is_stuck or (is_belied and region.vouched_at > 100 * move.length):
        return script.started(audit, region, task, before.step_to(trial))
    return region


def _has_no_way_on(region: DescentRegion) -> bool:
    models, promise, failures = region.models, region.moves[-1].promise, region.failures
    # Exact slopes get a second try at the last digits.
    is_last = region.is_feasible and (models.is_fitted.any() or promise <= 30 * region.resolution)
    if promise <= region.tolerance and (is_last or failures > 1):
        return True
    is_misled = failures >= _MISLED and models.is_doubted.any()
    return bool(is_misled or (failures == _LOST and models.is_fitted.any()))


def _with_evidence(
    before: DescentRegion, region: DescentRegion, trial: Evaluation
) -> DescentRegion:
    """With how the change in each output compares with its slopes at both ends of the step."""
    models, ratios = before.models, region.ratios
    if trial.gradient is None or not models.is_trusted.any():
        return region
    step, changes = before.step_to(trial), before.changes_to([trial])[0]
    first, last = models.slopes @ step, slopes_of(trial, region.limits) @ step
    if models.is_trusted[0] and abs(changes[0]) > 100 * region.tolerance:
        ratios = (*ratios, 2 * changes[0] / (float(first[0] + last[0]) or np.nan))[-_EVIDENCE:]
    # Over a short step the change lies between what the two slopes predict.
    outside = np.abs(changes - (first + last) / 2) - np.abs(first - last) / 2
    allowed = np.maximum(3 * before.errors, 1e3 * models.rounding)
    breaks = models.is_trusted & (
        outside > allowed + AGREEMENT / 2 * lengths_of(models.slopes * step)
    )
    is_breach = breaks.any() and np.abs(step / region.sides).max() < _SHORT
    return evolve(region, ratios=ratios, n_breaches=region.n_breaches + 1 if is_breach else 0)


def _is_biased(ratios: tuple[float, ...]) -> bool:
    """Whether the latest ratios agree with each other far better than with 1."""
    if len(ratios) < 2 or not (bias := abs(ratios[-1] - 1)) > 2 * AGREEMENT:
        return False
    is_steady = len(ratios) == _EVIDENCE and bias > 3 * (max(ratios) - min(ratios))
    return is_steady or bias > 20 * abs(ratios[-1] - ratios[-2])


def _misses_are_smooth(region: DescentRegion) -> bool:
    """Whether they shrank with their steps, as they do with right slopes and no noise."""
    if len(steepness := [abs(move.gain) / move.length for move in region.misses]) < 2:
        return True
    if region.models.is_fitted.any():
        # A fitted slope is never quite right, so its misses shrink only in proportion.
        return 0 < steepness[-1] < 2 * steepness[0]
    last = region.moves[-1]
    return steepness[-1] < 0.3 * steepness[-2] and abs(last.gain) > 3 * last.promise


def _crawls(region: DescentRegion, task: Task) -> bool:
    """Whether steps gain next to nothing, for longer than it takes to measure the models."""
    c = int(task.continuous.sum())
    n = 10 + 2 * c + (c + 1) * (c + 2) // 2 * region.models.is_fitted.any()
    if len(region.moves) < n or not region.is_feasible:
        return False
    gains = [max(move.gain, 0.0) for move in region.moves[-n:]]
    size = min(abs(region.merit), region.height)
    if region.is_sliding and region.failed:
        return sum(gains) < _NEXT_TO_NOTHING**4 * size  # Along failures, all steps are slow.
    is_steady = 0.1 * sum(gains) < sum(gains[n // 2 :])
    is_short = np.median([move.length for move in region.moves[-n:]]) < _SHORT * region.sides.max()
    return bool(is_steady and is_short and sum(gains) < _NEXT_TO_NOTHING * size)
