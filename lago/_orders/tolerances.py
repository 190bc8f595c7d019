"""The constraints' scales and default tolerances, which follow from the history, in any units."""

import numpy as np
from attrs import evolve

from lago._core.limits import Limits
from lago._core.precision import (
    SINGLE_EPSILON,
    SLACK,
    is_single,
    lengths_of,
    position_of,
    scales_at,
)
from lago._core.records import EPSILON, Array, Evaluation, Mask, Task
from lago._core.run import Run
from lago._problem.space import Space

# An output's typical size is the median over this many first evaluations.
_N_TYPICAL = 10
# The default tolerance as a share of an output's size at its limit, and the most that noise adds.
_TOLERANCE, _CEILING = 1e-10, 1e-3
# A slope is read from the points within this share of the box, since nearer ones follow the limit.
_NEAR = 0.01
# So many points show that an output is constant.
_EVIDENCE = 3


def with_limits(run: Run, space: Space, sizes: list[int]) -> Run:
    if space.limits is None or not (known := [e for e in run.history if not e.failed]):
        return run
    (low, high), n_linear = space.limits.sides(sizes), len(space.limits.low)
    outputs = np.array([e.outputs for e in known])
    nearer = np.where(np.abs(outputs - low) < np.abs(outputs - high), low, high)
    nearer = np.where(np.isfinite(nearer), nearer, outputs)
    gaps, rows = np.abs(outputs - nearer), np.arange(len(low))
    positions = np.array([position_of(e, run.task.origin) for e in known])
    # A descent's points hug the limits.
    is_spread = np.array([e.kind != "local" for e in known])

    # An output's size is taken where it comes nearest to its limit: elsewhere it may be huge.
    closest, changes = gaps.argmin(axis=0), np.zeros(len(low))
    for index in np.unique(closest):
        own = closest == index
        changes[own] = _changes_around(index, own, known, positions, outputs, is_spread, run.task)
    limit = np.abs(nearer[closest, rows])
    size, sides = limit + changes, scales_at(positions[0], run.task)
    spread_out = np.flatnonzero(is_spread)[:_N_TYPICAL].tolist() or [0]
    typical = np.median(
        [gaps[i] + np.nan_to_num(_exact_changes(known[i], sides)) for i in spread_out], axis=0
    )
    scale = np.where((size > 0) & ((sides < 1).any() | (typical < 1e-3 * size)), size, typical)
    tolerance = np.maximum(_TOLERANCE * size, 4 * SINGLE_EPSILON * limit * is_single(outputs))

    # An output that nothing moves has no size of its own, and borrows its neighbours' rounding.
    is_constant = _is_constant(known, outputs, sides) & (rows >= n_linear)
    for part in np.split(rows, np.cumsum([n_linear, *sizes]))[1:-1] if is_constant.any() else ():
        own, others = part[is_constant[part]], size[part[~is_constant[part]]]
        rounding = SLACK * EPSILON * (float(np.median(others)) if len(others) else 1.0)
        tolerance[own] = np.maximum(tolerance[own], rounding)
    # Where it is broken all the same, the others still decide which point is best.
    scale = np.where(is_constant & (gaps[0] > 0), gaps[0] / _TOLERANCE**2, scale)

    given = space.limits.tolerances(sizes)
    tolerance, ceiling = (
        np.where(np.isnan(given), tolerance, given),
        _CEILING * size * np.isnan(given),
    )
    limits = Limits(low, high, n_linear, np.where(scale > 0, scale, 1.0), tolerance, ceiling)
    return evolve(run, task=evolve(run.task, limits=limits.allowing(run.constraint_noise)))


def _changes_around(
    index: int,
    rows: Mask,
    known: list[Evaluation],
    positions: Array,
    outputs: Array,
    is_spread: Mask,
    task: Task,
) -> Array:
    """What these outputs would change by across a sensible box, at their slopes at one point."""
    sides = scales_at(positions[index], task)
    distances = np.linalg.norm((positions - positions[index]) / sides, axis=1)
    order = np.argsort(distances)
    others = order[distances[order] > 0]
    slopes = np.abs(outputs[:, rows][others] - outputs[index, rows]) / distances[others, None]
    is_near = distances[others] < _NEAR

    def least(chosen: Mask) -> Array:
        """Over a long way a steep output grows far more than its slope says."""
        found = np.where(slopes[chosen] > 0, slopes[chosen], np.inf).min(axis=0, initial=np.inf)
        return np.where(found < np.inf, found, 0.0)

    far = least(~is_near & (np.arange(len(others)) <= task.n_dims))
    secant = np.maximum(slopes[is_near].max(axis=0, initial=0), far)
    # Between points that all keep an equality, the secants are rounding and nothing else.
    sloped = next((i for i in order if known[i].jacobian is not None), index)
    exact = np.nan_to_num(_exact_changes(known[sloped], sides, rows))
    rough = np.maximum(least(~is_near & is_spread[others]), exact)
    secant = np.where(secant < SLACK * EPSILON * rough, rough, secant)
    return np.where((exact > 0) & (distances[sloped] < _NEAR), exact, secant)


def _exact_changes(point: Evaluation, sides: Array, rows: Mask | None = None) -> Array:
    """The same by the point's Jacobian, and NaN for an output that has none."""
    rows = np.ones(np.size(np.asarray(point.outputs)), dtype=bool) if rows is None else rows
    changes = np.full(rows.sum(), np.nan)
    if point.jacobian is not None:
        exact = lengths_of(point.jacobian[rows[len(rows) - len(point.jacobian) :]] * sides)
        changes[len(changes) - len(exact) :] = np.where(exact < np.inf, exact, np.nan)
    return changes


def _is_constant(known: list[Evaluation], outputs: Array, sides: Array) -> Mask:
    """By the values, or by a Jacobian that is zero while they differ by rounding at most."""
    latest = [e for e in known if e.jacobian is not None][-_N_TYPICAL:]
    has_no_slope = np.full(outputs.shape[1], bool(latest))
    for point in latest:
        has_no_slope[has_no_slope] = _exact_changes(point, sides, has_no_slope) == 0
    spans = np.ptp(outputs, axis=0)
    is_still = (spans == 0) | (has_no_slope & (spans < SLACK * EPSILON))
    return np.asarray(is_still & (has_no_slope | (len(known) >= _EVIDENCE)))
