"""When a region with a gradient stops following its model, and puts something to the test."""

import numpy as np
from attrs import evolve

from lago._core.precision import SLACK, doubtful_axes
from lago._core.records import Ending, Evaluation, Flaw, Mask, Task
from lago.local._audit import AGREEMENT, Audit
from lago.local._derivative_free import handed_over
from lago.local._region import Miss, QuadraticRegion
from lago.local._secant import SecantRegion
from lago.local._survey import GradientSurvey, Witness

# An audit takes this many steps in a row that miss, or that show the same bias.
_EVIDENCE = 3
# What the ratio of a last step can be at a smooth minimum, even one of the sixth order.
_PLAUSIBLE = (0.3, 1.2)


def examined(
    before: SecantRegion, region: SecantRegion, trial: Evaluation, task: Task
) -> QuadraticRegion:
    """The updated region, with an audit if the values keep disagreeing with the gradient."""
    if trial.failed:
        return region.after_failure(task)
    spent = evolve(region, radius=0.0, correction=None)
    if region.failures and region.last_promise <= region.tolerance:
        return spent
    step, change = before.step_to(trial), trial.value - before.centre.value
    is_biased, is_measurable = False, abs(change) > 100 * region.tolerance
    if trial.gradient is not None and is_measurable:
        by_gradients = float((before.gradient + trial.gradient) @ step) / 2
        ratios = (*region.ratios, change / (by_gradients or np.nan))[-_EVIDENCE:]
        region = evolve(region, ratios=ratios)
        is_biased = not region.is_vouched_for and _is_biased(ratios)
    is_due = region.failures > 0 and region.failures % _EVIDENCE == 0
    is_stuck = is_due and not _is_overshoot(region.misses)
    if not (is_biased or is_stuck):
        return region
    if region.centre is trial and (candidate := region.candidate(task)):
        step = region.step_to(Evaluation(candidate.x, np.nan, position=candidate.position))
    if audit := Audit.of(region, step, task):
        return region.with_check(audit)
    if is_biased and region.ratios[-1] > 0 and not task.has_probes:
        # Too near the minimum for an audit, and so near enough for the ratio to be exact.
        scaled = region.reporting(flaw=Flaw.SCALED, factor=region.ratios[-1])
        return scaled.finished(Ending.STALLED, task)
    return spent if is_stuck else region


def _is_biased(ratios: tuple[float, ...]) -> bool:
    """Whether the latest ratios agree with each other far better than with 1."""
    bias = abs(ratios[-1] - 1)
    tight = len(ratios) > 1 and bias > 20 * np.ptp(ratios[-2:])
    return bias > AGREEMENT and (tight or (len(ratios) == _EVIDENCE and bias > 3 * np.ptp(ratios)))


def _is_overshoot(misses: tuple[Miss, ...]) -> bool:
    """Whether the last two misses shrank faster than their steps, as a smooth objective's do."""
    if len(misses) < 2:
        return False
    longer, shorter = misses[-2:]
    shrinks = shorter.change * longer.length < 0.3 * longer.change * shorter.length
    return shrinks and shorter.change > 3 * shorter.promise


def settled(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    """A region with no step left has converged if its gradients prove it, or else is surveyed."""
    if not isinstance(region, SecantRegion) or region.ended or region.candidate(task):
        return region
    if region.is_swamped:
        return region.finished(Ending.ROUGH, task)
    verdict = region.verdict()
    # Probes, and a gradient that the values have contradicted, can prove nothing.
    is_belied = any(not _PLAUSIBLE[0] < ratio < _PLAUSIBLE[1] for ratio in region.ratios[-1:])
    if verdict is Ending.FLAT or task.has_probes or region.is_wary or is_belied:
        return handed_over(region, task)
    steps = SLACK * region.frame.shortest(region.centre, task)
    doubtful = doubtful_axes(region.centre, region.neighbours, task, region.tolerance, steps)
    # Only a start that the user chose, before any other value is known, is symmetric.
    confined = _confined(region, task) & (not (verdict or region.spread))
    doubtful |= confined
    if verdict is Ending.CONVERGED or not doubtful.any():
        return region.finished(Ending.CONVERGED, task)
    if verdict:
        return handed_over(region, task)
    axes = tuple(np.flatnonzero(doubtful).tolist())
    if len(axes) > 2 and region.n_updates and not (region.has_witness or confined.any()):
        return region.with_check(Witness.of(region, axes, task))
    return region.with_check(GradientSurvey.of(region, axes, task, region.last_promise))


def _confined(region: QuadraticRegion, task: Task) -> Mask:
    """The free coordinates, if symmetry has kept the steps in a subspace, where saddles attract."""
    free = task.continuous & (region.centre.x > 0) & (region.centre.x < 1)
    # Rounding breaks the symmetry of the very shortest steps.
    least = 1e5 * region.frame.shortest(region.centre, task)
    offsets = [step for step in map(region.step_to, region.neighbours) if (abs(step) > least).any()]
    steps = [(step / region.frame.scale)[free] for step in offsets]
    directions = np.array([step / np.abs(step).max() for step in steps if step.any()])
    is_confined = len(directions) and np.linalg.matrix_rank(directions, 1e-6) < min(
        directions.shape
    )
    return np.asarray(free & bool(is_confined))
