"""Measures each output's noise, from values so close together that a smooth one is a parabola.

What the parabola leaves is then noise alone (Moré and Wild, Estimating computational noise, 2011).
"""

import numpy as np
from attrs import evolve

from lago._core.precision import SLACK, lengths_of
from lago._core.records import EPSILON, Array, Ending, Evaluation, Task
from lago.local._region import DescentRegion, Probes, Script
from lago.local._steps.room import Room

# The spacing as a share of each variable. An output may be smooth over the first and rough over a
# longer way, as an adaptive solver's is, so a test that has to be repeated takes the next.
_SPACINGS = (1e-9, 3e-7, 1e-5)
# While an output stays put, the spacing grows by this factor, up to that share.
_GROWTH, _LAST_SPACING = 30, 1e-2
# Uneven, so that a staircase is no straight line, and out of order, so that a drift is none.
_MULTIPLES = np.array([4.13, 1.87, 5.0, 2.71])
# The noise is this many deviations, since few values give only a rough one.
_DEVIATIONS = 3


def measured_noise(region: DescentRegion, task: Task) -> Script[DescentRegion]:
    """The region with the noise of all outputs; ended if that of the objective swamps it."""
    step, longest = _beside(region, task)
    at_stake = region.moves[-1].promise if region.moves else 0.0
    points = yield Probes(step[None], at_stake)
    if swamped := _if_swamped(region, points[0]):
        return swamped
    # Values with few digits show their steps only over a longer way.
    before, n_tied = np.inf, _n_tied(region, points[0])
    while (n_tied == np.inf or 0 < n_tied < before) and _GROWTH * _MULTIPLES.max() < longest:
        step, longest = _GROWTH * step, longest / _GROWTH
        points = yield Probes(step[None], at_stake)
        before, n_tied = n_tied, _n_tied(region, points[0])
    points = (region.centre, *points, *(yield Probes(_MULTIPLES[:, None] * step, at_stake)))

    axis, changes = np.abs(step / region.shortest(task)).argmax(), region.changes_to(points)
    multiples, rises = region.steps_to(points)[:, axis] / step[axis], np.abs(changes).max(axis=0)
    # No noise is what a cubic explains far better, what rounding does, or what would not have left
    # the value so small.
    noise = np.minimum(_scatter(multiples, changes, 2), 5 * _scatter(multiples, changes, 3))
    grain = 10 * task.spacing(region.frame.position(region.centre))[axis] / abs(step[axis])
    noise[~(noise > 4 * region.models.rounding + (SLACK * EPSILON + grain) * rises)] = 0
    noise[0] *= not 0 < 10 * SLACK * abs(region.centre.value) < noise[0]
    if not rises[0]:
        noise[0] = at_stake  # Values that stay put where a gain was promised come in steps.
    elif not region.spread and noise[0] < 0.01 * rises[0]:
        # A start at a minimum of 0 has seen nothing else of the objective's scale.
        region = evolve(region, spread=rises[0] / float(np.abs(step).max()))
    # Few values can be lucky, though not by a hundred: noise also falls with the values.
    known = region.models.noise
    noise = np.maximum(noise, known / 2 * ((noise > known / 100) | isinstance(task.noise, float)))
    if region.refuted_at and (noise > 3 * known).any():
        # What was refuted by too fine a tolerance deserves another hearing.
        region = evolve(region, refuted_at=(np.inf,))
    region = _with_noise(evolve(region, n_noise_tests=region.n_noise_tests + 1), noise).under(task)
    return _ended_if_swamped(region) or region


def glance(region: DescentRegion, task: Task) -> Script[DescentRegion]:
    """One value, which reveals heavy noise before a descent wastes a small budget on it."""
    step, longest = _beside(region, task)
    (point,) = yield Probes(step[None], may_fail=True)
    if region.is_alone and point.value == region.centre.value:
        # Few digits are no obstacle to a descent, but steps as coarse as this are.
        (point,) = yield Probes(longest / _GROWTH * step[None], may_fail=True)
        return region.finished(Ending.FLAT) if point.value == region.centre.value else region
    # The models do without the value: faint noise would pass for a slope.
    return region if point.failed else _if_swamped(region, point) or region


def on_stairs(region: DescentRegion) -> DescentRegion | None:
    """The region ended, if steps have left the value as it was, and all other changes are large."""
    ties = [move.gain == 0 and move.promise > SLACK * region.tolerance for move in region.moves]
    if not (ties[-1] and sum(ties) > 1 and region.models.is_fitted[0]):
        return None
    changes, noise = np.abs(region.changes_to(region.neighbours)[:, 0]), region.models.noise.copy()
    noise[0] = changes[changes > 0].min(initial=region.height) / 2
    return _ended_if_swamped(_with_noise(region, noise))


def _beside(region: DescentRegion, task: Task) -> tuple[Array, float]:
    """A step so short that only noise shows over it, and the largest multiple to try of it."""
    sizes, position = region.frame.sizes(region.centre), region.frame.position(region.centre)
    n, most = region.n_noise_tests, _MULTIPLES.max()
    spacing = _SPACINGS[min(n, len(_SPACINGS) - 1)] * (1 + n / 7)  # Never the same points
    lengths = np.maximum(spacing * region.scales, 100 * task.spacing(position))
    room = Room(region, lengths, task)
    step = room.generic(most * np.minimum(lengths, _LAST_SPACING * sizes)) / most
    return step, min(room.reach(step), _LAST_SPACING / np.abs(step / sizes).max())


def _n_tied(region: DescentRegion, point: Evaluation) -> float:
    """Infinite if an output that matters stays put, and else how many residuals do, if many."""
    models = region.models
    should_move = np.abs(models.slopes @ region.step_to(point)) > 100 * models.rounding
    matters = (region.weights != 0) | (should_move & ~models.is_fitted)
    if (region.changes_to([point])[0, matters] == 0).any():
        return np.inf
    ties = np.zeros(1) if point.residuals is None else point.residuals == region.centre.residuals
    return float(ties.sum() * (ties.mean() > 1 / 3))


def _scatter(multiples: Array, changes: Array, degree: int) -> Array:
    powers = np.vander(multiples, degree + 1)
    left = changes - powers @ (np.linalg.pinv(powers) @ changes)
    return np.asarray(_DEVIATIONS * lengths_of(left.T) / (len(left) - degree - 1) ** 0.5)


def _if_swamped(region: DescentRegion, point: Evaluation) -> DescentRegion | None:
    """The region ended, if one value shows heavy noise that no steepness may explain."""
    change, noise = abs(point.value - region.centre.value), region.models.noise.copy()
    expected = abs(region.models.changes(region.step_to(point))[0])
    noise[0] = change * (100 * expected < change < 10 * (region.height or abs(region.centre.value)))
    return _ended_if_swamped(_with_noise(region, noise))


def _ended_if_swamped(region: DescentRegion) -> DescentRegion | None:
    return region.finished(Ending.ROUGH) if region.is_swamped else None


def _with_noise(region: DescentRegion, noise: Array) -> DescentRegion:
    return region.with_models(noise=noise).reporting(noise=float(noise[0]))
