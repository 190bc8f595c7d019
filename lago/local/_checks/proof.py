"""What evaluations that are at hand prove of the gain that is left, whatever the models say."""

import numpy as np

from lago._core.precision import FINEST, SLACK, vanishes
from lago._core.records import Array, Evaluation, Mask
from lago.local._checks.footing import Footing
from lago.local._models.outputs import slopes_of

# A witness counts for a coordinate whose slope has since fallen to this share of its change. Across
# a kink it falls to about half.
_FALLEN = 0.1


def is_level(footing: Footing, ways: Array, slopes: Array, bends: Array, tolerance: float) -> Mask:
    """For each of the steps `ways` (k, c), whether a parabola along it leaves nothing to gain."""
    region, multiples = footing.region, np.abs(slopes) / np.maximum(bends, 1e-300)
    gains, value = np.abs(slopes) * multiples / 2, abs(region.centre.value)
    shortest = footing.in_ball(np.maximum(SLACK * region.shortest(footing.task), region.precision))
    # Beside a minimum of 0 at 0, a variable is known well enough long before its digits run out.
    if vanishes(value, slopes, bends, 1 / np.abs(ways).max(axis=1)) and 4 * gains.sum() >= value:
        shortest = np.maximum(shortest, SLACK * FINEST)
    is_short = (np.abs(multiples[:, None] * ways) <= shortest).all(axis=1)
    return np.asarray((bends > 0) & (bends < np.inf) & ((gains <= tolerance) | is_short))


def unproven(
    footing: Footing, witnesses: tuple[Evaluation, ...], tolerance: float
) -> tuple[Mask, Mask]:
    """The c coordinates, and the footing's sides, that the witnesses' slopes leave in doubt.

    On a convex quadratic, a step s that changes the gradient by y proves a curvature of at least
    yᵢ²/(s·y) along each coordinate i. What its values differ by from the mean of its two slopes
    bounds the error of those. Under limits both hold for the Lagrangian, along the limits.
    """
    region, matters = footing.region, footing.matters
    weights, points = footing.weights[matters], (region.centre, *witnesses)
    slopes = weights @ np.array([slopes_of(e, region.limits) for e in points])[:, matters]
    slopes, steps = slopes @ footing.to_step, footing.in_ball(region.steps_to(points))
    changes, rises = slopes - slopes[0], region.changes_to(points)[:, matters] @ weights
    bends, by_values = (steps * changes).sum(axis=1), 2 * (rises - steps @ slopes[0])
    mismatches = np.maximum(np.abs(by_values - bends) / 2, region.resolution + 1e-300)
    mismatches = np.where(np.isnan(mismatches), np.inf, mismatches)[:, None]
    # Where a variable has changed much, and the value with it, the curvature may be another.
    is_small = np.abs(steps) <= 0.01 * np.abs(footing.in_ball(region.frame.position(region.centre)))
    is_slight = np.abs(steps * changes) <= SLACK * (abs(region.centre.value) or np.inf)
    is_near = (is_small | is_slight).all(axis=1) | np.any(region.precision)

    # A limit holds if some step away from it has raised the value as its multiplier says.
    is_seen = (footing.forces * np.abs(steps @ footing.normals.T) > 3 * mismatches).any(axis=0)
    basis = footing.along(holds := is_seen | footing.is_equality)
    ways = basis @ basis.T
    steps, changes = steps @ ways, np.nan_to_num(changes) @ ways
    left = (footing.left - footing.forces[~holds] @ footing.normals[~holds]) @ ways
    along, is_free = (steps * changes).sum(axis=1), ways.diagonal() > 1e-12
    # A quadratic's values show the same bend as its slopes. A steep wall's do not.
    is_sound = is_near & (along > 0) & (np.abs(bends) <= 3 * np.abs(by_values) + region.tolerance)
    counts = is_sound[:, None] & (_FALLEN * np.abs(changes) >= np.abs(left))
    curvatures = changes * (changes / np.maximum(along, np.abs(bends))[:, None])
    proven = np.where(counts, curvatures, 0.0).max(axis=0)[is_free]
    most = (np.abs(left) + (mismatches * ways.diagonal() / np.abs(steps)).min(axis=0))[is_free]
    doubtful = is_free.copy()
    doubtful[is_free] = ~is_level(footing, ways[is_free], most, proven, tolerance)
    # Nor do those of a point in another basin, whose small slope would pass for a valley's.
    is_sound &= np.abs(by_values) <= 3 * np.abs(bends) + 10 * region.resolution
    if doubtful.any() or not is_sound.any():
        return doubtful, ~holds

    # A valley between the coordinates shows in the step that cancels the gradient by the secants.
    sizes = np.abs(changes[is_sound]).max(axis=1, keepdims=True)
    way = np.linalg.lstsq((changes[is_sound] / sizes).T, left, 1e-12)[0] @ (steps[is_sound] / sizes)
    slope = np.abs([left @ way]) + 1e-300
    return is_free & ~is_level(footing, way[None], slope, slope, tolerance), ~holds


def foresees_gain(footing: Footing) -> bool:
    """Whether the models see a valley that the radius had hidden. They may accuse, not acquit."""
    ways, bends = footing.principal(footing.along(footing.holds))
    parabolas = ways.T, footing.left @ ways, np.maximum(np.abs(bends), 1e-15)
    is_open = footing.slack > footing.tolerance or not np.isfinite(footing.hessian).all()
    return is_open or not is_level(footing, *parabolas, footing.tolerance).all()
