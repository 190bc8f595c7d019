"""Measures the slopes and curvatures around the centre afresh, along the limits and away from them.

Each probe goes just so far that the Lagrangian visibly rises. The models choose the directions,
and nothing else.
"""

import numpy as np
from attrs import evolve, frozen

from lago._core.records import Array, Evaluation, Indices, Mask
from lago.local._checks.footing import Footing
from lago.local._models.learning import with_rounding, without_inert_slopes
from lago.local._models.outputs import slopes_of
from lago.local._region import DescentRegion, Probes, Script
from lago.local._steps.room import Room

# In tolerances: the rise that a probe aims for, the least that will do, and the most: in a thorough
# survey by values, whose parabolas must be exact, and in any.
RISE, _VISIBLE, _STEEP, _TOO_STEEP = 30, 3, 500, 1e5
# A probe is repeated up to so many times, each up to so many times as far out, or at that share
# of the longest.
_N_ATTEMPTS, _GROWTH, _RESTART = 8, 1000, 1e-9
# The longest probe as a share of a sensible box, and the longest first one as a share of the
# variables, with noise and without.
_LONGEST, _FIRST = 0.1, {True: 0.03, False: 1e-4}

Points = tuple[Evaluation, ...]


@frozen(eq=False)
class Survey:
    """Along k steps, in units of those.

    Attributes:
        sides: For each step, the side of the footing that it leaves, or -1 if it keeps them all.
        is_flat: Nothing showed, as far out as a probe goes.
        is_bent: Its own curvature was measured.
        bends: NaN where two steps' interplay was not.
        mismatches: What the values differ by from the given slopes, if those were used.
    """

    points: Points
    steps: Array  # (k, d)
    sides: Indices
    is_flat: Mask
    is_bent: Mask
    slopes: Array  # (k, 1 + m)
    bends: Array  # (1 + m, k, k)
    mismatches: Array | float = 0.0  # (k, 1 + m)


def directions(footing: Footing, axes: Mask, leaves: Mask) -> tuple[Array, Indices]:
    """Steps (k, d) along the limits, and one away from each of `leaves`; and their sides.

    Unless a limit is slanted, they keep to the coordinates `axes`.
    """
    basis = footing.along(blocked := footing.holds | footing.is_known)
    if ((footing.normals != 0).sum(axis=1) == 1).all():
        basis = basis[:, basis[axes].any(axis=0)]
    leaving, sides = footing.leaving(blocked)
    is_wanted = (leaves & ~(footing.is_equality & footing.is_known))[sides]
    steps = np.vstack([footing.principal(basis)[0].T, leaving[is_wanted]])
    steps = steps / np.abs(steps).max(axis=1, keepdims=True) @ footing.to_step.T
    return steps, np.append(np.full(basis.shape[1], -1), sides[is_wanted])


def first_lengths(footing: Footing, ways: Array) -> tuple[Array, Array, Array]:
    """The multiples of the steps `ways` (k, d) to try first, at least, and at most."""
    region, z = footing.region, footing.in_ball(ways)
    most = _LONGEST / np.abs(ways / np.maximum(region.sides, footing.extents)).max(axis=1)
    least = np.minimum(100 / np.abs(ways / region.shortest(footing.task)).max(axis=1), most)
    # A curvature that is too high costs a repeat, but one too low would go unnoticed.
    first = np.sqrt(2 * RISE * footing.tolerance / np.abs((z @ footing.hessian * z).sum(axis=1)))
    first = np.fmin(first, _FIRST[bool(region.models.noise.any())])
    return np.clip(first, least, most), least, most


def survey(
    footing: Footing, ways: Array, sides: Indices, is_thorough: bool
) -> Script[Survey | None]:
    """With one gradient or two values for each direction. None if the outputs prove rough."""
    too_steep = _STEEP if is_thorough and not footing.has_slopes else _TOO_STEEP
    if (visible := (yield from _visible(footing, ways, sides < 0, too_steep))) is None:
        return None
    region, (points, is_flat), own = footing.region, visible, range(len(ways))
    steps, rises = region.steps_to(points), region.changes_to(points)
    if footing.has_slopes:
        turns = np.array([slopes_of(e, region.limits) for e in points]) - region.models.slopes
        slopes, bends = steps @ region.models.slopes.T, np.einsum("id,jod->oij", steps, turns)
        # A quartic, as along a curved valley, is off by a quarter of its bend.
        off = np.abs(rises - slopes - bends[:, own, own].T / 2) - 0.3 * np.abs(bends[:, own, own].T)
        bends = (bends + bends.swapaxes(1, 2)) / 2
        return Survey(points, steps, sides, is_flat, sides < 0, slopes, bends, np.maximum(off, 0))

    # Away from a limit that holds, the value climbs at once, and one point gives its slope.
    guess = np.nan_to_num((steps @ region.models.hessians * steps).sum(axis=2).T)
    slopes = rises - (guess := np.clip(guess, -np.abs(rises), np.abs(rises))) / 2
    climbs = np.append(footing.forces, 0)[sides] * np.abs(footing.in_ball(steps)).max(axis=1)
    if (is_bent := climbs <= 10 * footing.tolerance).any():
        firsts = tuple(points[i] for i in np.flatnonzero(is_bent))
        seconds, *measured = yield from parabolas(footing, firsts, footing.tolerance)
        points, (steps[is_bent], slopes[is_bent], guess[is_bent]) = points + seconds, measured
    bends = np.full((len(region.values), len(ways), len(ways)), np.nan)
    bends[:, own, own] = guess.T
    found = Survey(points, steps, sides, is_flat, is_bent, slopes, bends)
    return (yield from _with_interplay(footing, found)) if is_thorough else found


def _visible(
    footing: Footing, ways: Array, is_along: Mask, too_steep: float
) -> Script[tuple[Points, Mask] | None]:
    """A point along each way that rises about as far as it should, and whether it is flat."""
    region, unit = footing.region, footing.tolerance + 1e-300
    tilt = footing.left - footing.weights @ region.models.slopes @ footing.to_step
    (lengths, least, most), points = first_lengths(footing, ways), dict[int, Evaluation]()
    pending, rises = np.arange(len(ways)), np.full(len(ways), float(RISE))
    short = long = np.full(len(ways), np.nan)
    for _ in range(_N_ATTEMPTS):
        steps = np.array([footing.either_way(lengths[i] * ways[i]) for i in pending])
        answers = yield Probes(steps, unit, wants_slopes=footing.has_slopes)
        points |= dict(zip(pending.tolist(), answers, strict=True))
        changes, before = region.changes_to(answers), rises.copy()
        rise = changes @ footing.weights + footing.in_ball(steps) @ tilt
        # On a slope, probes as short as a minimum asks for would show no curvature.
        is_falling = (rise < -too_steep * unit)[is_along[pending]].any()
        too_steep = np.inf if is_falling else too_steep
        rise = np.maximum(np.abs(rise), np.abs(changes[:, 0]) * ~is_along[pending]) / unit
        rises[pending] = np.where(np.isnan(rise), np.inf, rise)
        # Noise does not shrink with the probe, and a staircase goes from nothing to far too much.
        stays = (before > _TOO_STEEP) & ((rises > before / 10) | (rises == 0))
        if (is_along & (stays | ((before == 0) & (rises > _TOO_STEEP))))[pending].any():
            return None
        is_faint, is_steep = rises <= _VISIBLE, is_along & (rises > too_steep)
        short, long = np.where(is_faint, lengths, short), np.where(is_steep, lengths, long)
        wanted = lengths * np.clip(np.sqrt(RISE / rises), 1e-12, _GROWTH)
        # Where nothing at all shows, the models were far off. A wall is found by bisection.
        wanted = np.maximum(wanted, _RESTART * most * (rises == 0))
        middle = np.clip(wanted, short**0.6 * long**0.4, short**0.25 * long**0.75)
        wanted = np.clip(np.where(np.isnan(middle), wanted, middle), least, most)
        wanted = np.where(is_faint | is_steep, wanted, lengths)
        pending, lengths = np.flatnonzero(np.abs(np.log(wanted / lengths)) > 0.1), wanted
        if not len(pending):
            break
    return tuple(points[i] for i in range(len(ways))), is_faint


def parabolas(
    room: Room, firsts: Points, gain: float
) -> Script[tuple[Points, Array, Array, Array]]:
    """Through the centre, each of these points, and its mirror image or else a further point.

    Returns those second points, the steps, and each output's slope and bend over each step.
    """
    region, steps = room.region, room.region.steps_to(firsts)
    wanted = [next((t for t in (-1, 2) if room.fits(t * step)), 0.5) * step for step in steps]
    seconds = yield Probes(np.array([room.permitted(step) for step in wanted]), gain)
    # Retries and edges may have moved the points, so these are taken as they came.
    t = room.multiples(seconds, steps)
    first, second = region.changes_to(firsts), region.changes_to(seconds)
    slopes = (t**2 * first - second) / (t**2 - t)
    steps = (t**2 * steps - region.steps_to(seconds)) / (t**2 - t)
    return seconds, steps, slopes, 2 * (first - slopes)


def _with_interplay(footing: Footing, found: Survey) -> Script[Survey]:
    """One more value for each pair of directions, without which a valley may hide between them."""
    is_paired = (found.sides < 0) & ~found.is_flat
    i, j = np.nonzero(np.triu(np.outer(is_paired, is_paired), 1))
    if not len(sums := found.steps[i] + found.steps[j]):
        return found
    steps = np.array([footing.permitted(step * min(footing.reach(step), 1)) for step in sums])
    points, bends = (yield Probes(steps, footing.tolerance)), found.bends.copy()
    t = footing.multiples(points, sums)
    both = (footing.region.changes_to(points) - t * (found.slopes[i] + found.slopes[j])) / t**2
    bends[:, i, j] = bends[:, j, i] = both.T - (bends[:, i, i] + bends[:, j, j]) / 2
    return evolve(found, points=found.points + points, bends=bends)


def adopted(footing: Footing, found: Survey) -> DescentRegion:
    """The region with what was measured in place of what its models had guessed."""
    region, models, steps = footing.region, footing.region.models, found.steps
    extents = np.abs(steps).max(axis=0) + 1e-300
    lengths = np.linalg.norm(steps / extents, axis=1) + 1e-300
    dual = np.linalg.pinv(steps / extents / lengths[:, None], 1e-9) / extents[:, None] / lengths
    dual[extents < 1e-299] = 0
    rest = np.eye(len(extents)) - dual @ steps
    rest[np.abs(rest * extents[:, None] / extents) < 1e-9] = 0

    own = np.sqrt(np.abs(found.bends.diagonal(axis1=1, axis2=2)))
    most = np.nan_to_num(own[:, None] * own[..., None]) / len(steps)
    guessed = np.clip(np.nan_to_num(steps @ models.hessians @ steps.T), -most, most)
    bends = np.where(np.isnan(found.bends), guessed, found.bends)
    # Measured and guessed terms need not fit together, so the two groups are uncoupled.
    hessians = dual @ bends @ dual.T + rest @ np.nan_to_num(models.hessians) @ rest.T
    region = region.with_models(hessians=hessians, correction=None, is_blind=False)
    region = evolve(region, neighbours=found.points)
    if not footing.has_slopes:
        slopes = found.slopes.T @ dual.T + np.nan_to_num(models.slopes) @ rest.T
        region = region.refusing(models.is_doubted | footing.task.has_probes)
        region = without_inert_slopes(region.with_models(slopes=slopes))
        region = with_rounding(region, footing.task)
    return region
