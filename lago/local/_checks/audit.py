"""Asks very short steps why an output's values keep disagreeing with its slopes.

Over such a step an error of the model's vanishes, an error of the slopes' is in proportion to the
step, and noise is neither.
"""

import numpy as np
from attrs import evolve

from lago._core.precision import lengths_of
from lago._core.records import Array, Finding, Flaw, Task
from lago.local._checks.noise import measured_noise
from lago.local._checks.survey import parabolas
from lago.local._models.outputs import slopes_of
from lago.local._region import DescentRegion, Probes, Script
from lago.local._steps.room import Room

# Slopes that differ by less than this share agree. From that share up they mislead.
AGREEMENT, _MISLEADING = 0.01, 0.7
# As shares of the variables: a smooth function is linear over the first, and no probe is longer.
_LINEAR, _LONGEST = 1e-5, 1e-2
# A slope is judged over a step that changes the value by this many times its error.
_VISIBLE = 1e3


def audit(region: DescentRegion, task: Task, doubted: Array) -> Script[DescentRegion]:
    """The region with what one short step along `doubted`, and if need be some more, have shown."""
    models, last = region.models, region.moves[-1]
    share = min(1e-3, _LINEAR / np.linalg.norm(doubted / region.sides) / 2)
    visible = 3 * region.errors[0] / AGREEMENT / (abs(region.gradient @ doubted) + 1e-300)
    distinct = 100 / np.abs(doubted / region.shortest(task)).max()
    share = min(max(share, distinct, visible if visible < 0.2 else 0), 0.5)
    step = Room(region, region.scales, task).either_way(share * doubted)
    points = yield Probes(step[None], abs(last.promise))

    step, changes = region.step_to(points[0]), region.changes_to(points)[0]
    errors, terms = np.abs(changes - models.slopes @ step), lengths_of(models.slopes * step)
    # A fitted slope may be far off, but not by what a step a thousand times as long missed by.
    missed = share * abs(last.promise - last.gain) / np.maximum(np.abs(region.weights), 1e-300)
    allowed = AGREEMENT * (np.abs(models.slopes @ step) + terms / 10)
    allowed = np.where(models.is_fitted & (changes != 0), 10 * np.maximum(terms, missed), allowed)
    errors *= errors > allowed + np.abs(models.hessians @ step @ step) + 3 * region.errors
    region = evolve(region, vouched_at=region.frame.length(doubted), n_breaches=0, ratios=())
    return (yield from inquiry(region, task, doubted, errors)) if errors.any() else region


def inquiry(
    region: DescentRegion, task: Task, doubted: Array, errors: Array
) -> Script[DescentRegion]:
    """Measures the noise, and if that does not explain the outputs' `errors`, their slopes."""
    before, region = region, (yield from measured_noise(region, task))
    if region.ended:
        return region
    if (is_noisier := region.models.noise > 2 * before.errors).any():
        # The misses need not have been the radius's fault.
        radius = max([region.radius, *(move.length for move in region.misses)])
        region = evolve(region, radius=radius, failures=0)
    if task.has_probes:
        return region.refusing((errors > 0) | is_noisier)  # The probes were too short or too long.
    is_trusted = region.models.is_trusted
    if not (is_suspect := is_trusted & (errors > 5 * region.errors)).any():
        return region

    room, gain = Room(region, region.scales, task), abs(region.gain(doubted))
    along = _LINEAR * doubted / np.abs(doubted / region.scales).max()
    steps = np.array([along, room.generic(_LINEAR * region.scales)])
    terms = lengths_of(region.models.slopes[is_suspect, None] * steps)
    needed = np.nan_to_num(_VISIBLE * region.errors[is_suspect, None] / terms, posinf=1.0)
    steps *= np.clip(needed.max(axis=0), 0.1, _LONGEST / _LINEAR)[:, None]
    firsts = yield Probes(
        np.array([room.either_way(step) for step in steps]), gain, wants_slopes=True
    )
    _, steps, slopes, bends = yield from parabolas(room, firsts, gain)
    there = np.array([slopes_of(e, region.limits) @ s for e, s in zip(firsts, steps, strict=True)])
    # Across a kink a true slope lies between the secants on either side, or else, where the probes
    # keep to one side, is the one that is given there.
    leeway = np.fmax(0.55 * np.abs(bends), np.abs(there - steps @ region.models.slopes.T))
    for row in np.flatnonzero(is_trusted).tolist():
        region = _judged(region, row, steps, slopes[:, row], leeway[:, row])
    return region


def _judged(
    region: DescentRegion, row: int, steps: Array, true: Array, leeway: Array
) -> DescentRegion:
    """With any flaw that an output's `true` slopes over these steps reveal in the given ones."""
    slopes, error = region.models.slopes[row], region.errors[row]
    given, only = steps @ slopes, np.arange(len(region.values)) == row
    sizes = np.max([lengths_of(steps * slopes), np.abs(true), np.abs(given)], axis=0) + 1e-300
    errors = np.abs(true - given) - leeway - 5 * error
    if not (errors > AGREEMENT / 2 * sizes).any():
        return region
    factor = float((true / sizes) @ (given / sizes) / (np.square(given / sizes).sum() or np.inf))
    is_even = np.abs(true - factor * given) <= 0.03 * np.abs(true - given).max() + 2 * error
    if is_even.all() and (factor > 0 or (row and factor)):
        return region.finding(Finding(row, Flaw.SCALED, factor))
    if (errors < _MISLEADING * sizes).all():
        doubted = region.with_models(is_doubted=region.models.is_doubted | only)
        return doubted.finding(Finding(row, Flaw.INEXACT))
    # Near a minimum any error exceeds the slope. One that matters beside the first slope is wrong.
    first = np.abs(steps) @ np.abs(slopes_of(region.first, region.limits)[row])
    flaw = Flaw.INEXACT if (errors < 0.01 * first).all() else Flaw.WRONG
    return region.refusing(only).finding(Finding(row, flaw))
