"""What a survey says: whether anything is left to gain, and how far the minimum extends."""

import numpy as np

from lago._core.precision import FINEST, SLACK
from lago._core.records import EPSILON, Array, Ending, Evaluation
from lago.local._checks.footing import Footing
from lago.local._checks.proof import is_level
from lago.local._checks.survey import Points, Survey
from lago.local._region import DescentRegion, Probes, Script

# In a Hessian with a unit diagonal: a survey has not resolved a valley below the first eigenvalue.
# One below the second is flat, and moves the coordinates that have the third as their share in it.
_RESOLVED, _FLAT, _INVOLVED = 0.05, 1e-6, 1e-4
# So many times as far out, a parabola has risen 36 times as much, and a kink 6 times.
_FARTHER, _SMOOTH = 6, 15
# With more variables, telling a flat valley from a mirror image is not worth a survey.
MAX_TWINS = 12
# As a share of the objective's scale: a tolerance that would let anything pass.
_COARSE = 0.01


def bottom(footing: Footing, found: Survey, tolerance: float) -> tuple[bool, bool, Array]:
    """Whether nothing is left to gain, whether no valley may hide, and the step to the bottom."""
    unit, matters, z = footing.tolerance, footing.matters, footing.in_ball(found.steps)
    # The way from a limit that holds climbs. One that leaves none of those may fall.
    slopes, climbs = z @ footing.left, np.abs(z @ (footing.forces @ footing.normals))
    is_open = (found.sides < 0) | (climbs <= np.maximum(unit, np.abs(slopes)))
    bends = np.nan_to_num(np.tensordot(footing.weights[matters], found.bends[matters], 1))
    bends, is_flat = bends[is_open][:, is_open], found.is_flat[is_open]
    roots = np.sqrt(np.maximum(np.abs(bends.diagonal()), 2 * unit + 1e-300))
    bends, axes = np.linalg.eigh(bends / roots / roots[:, None])
    axes = axes / roots[:, None]
    # A bend that does not show may be anything up to this. Slopes show far fainter ones.
    faint = 2 * unit * np.square(axes).sum(axis=0) + 1e-300
    faint *= 1e-6 if footing.has_slopes and not is_flat.any() else 1
    is_resolved = (bends < np.maximum(_RESOLVED, 2 * faint)).sum() <= is_flat.sum()
    ways, slopes, bends = axes.T @ z[is_open], slopes[is_open] @ axes, np.maximum(bends, faint)
    steepest = np.abs(slopes) + 4 * EPSILON * np.abs(axes.T) @ roots**2
    is_minimum = bool(is_level(footing, ways, steepest, bends, tolerance).all())
    most = 1e6 / np.abs(axes).max(axis=0, initial=0)
    way = footing.to_step @ (-np.clip(slopes / bends, -most, most) @ ways)
    return is_minimum and footing.slack <= unit, is_resolved, way


def lowest(footing: Footing, points: Points) -> tuple[Evaluation, float]:
    """The lowest point and its gain, if it pays twice their worth for passing the limits."""
    region, is_held = footing.region, footing.matters[1:]
    changes = region.changes_to(points)
    outputs = region.values[1:] + np.vstack([0 * changes[0], changes])[:, 1:]
    excess = np.abs(outputs - np.clip(outputs, *region.bounds))
    gains = -changes[:, 0] - 2 * excess[1:, is_held] @ np.abs(footing.weights[1:][is_held])
    gains[(excess[1:] - excess[0] > region.leeway)[:, ~is_held].any(axis=1)] = -np.inf
    return points[gains.argmax()], float(gains.max())


def is_vain(footing: Footing, way: Array, gain: float) -> Script[bool]:
    """Whether a step that should gain this much does not.

    A curved valley's walls are no parabolas, and feign a slope that is not there.
    """
    if not (slope := abs(float(footing.in_ball(way) @ footing.left))) > gain:
        return bool(footing.slack <= footing.tolerance)
    step = footing.permitted(way * min(gain / slope, footing.reach(way)))
    (rise,) = footing.region.changes_to((yield Probes(step[None], gain))) @ footing.weights
    return bool(rise > -footing.tolerance and footing.slack <= footing.tolerance)


def is_smooth(footing: Footing, found: Survey) -> Script[bool]:
    """Whether the sharpest bend is a parabola's. Along the ridge of a kink it may well fall."""
    bends = footing.weights @ np.nan_to_num(found.bends.diagonal(axis1=1, axis2=2))
    if not (is_visible := (bends > 6 * footing.tolerance) & found.is_bent).any():
        return True
    i = (is_visible * bends / np.square(footing.in_ball(found.steps)).sum(axis=1)).argmax()
    sides = (t * found.steps[i] for t in (_FARTHER, -_FARTHER))
    step = footing.permitted(max((s * min(footing.reach(s), 1) for s in sides), key=np.linalg.norm))
    points = yield Probes(step[None], footing.tolerance)
    t = footing.multiples(points, found.steps[[i]])
    rise = (footing.region.changes_to(points) - t * found.slopes[i]) @ footing.weights
    return bool((rise >= _SMOOTH * (t / _FARTHER) ** 2 * bends[i] / 2).all())


def across(footing: Footing, found: Survey) -> Script[Points]:
    """Probes for what only several variables can gain together, and no single one shows.

    They go far along the flat directions, which another variable may have switched off, and away
    from all the limits that nothing presses against.
    """
    flats, others = found.steps[found.is_flat], found.steps[~found.is_flat].sum(axis=0)
    signs = [np.ones(len(flats)), -np.ones(len(flats)), (-1.0) ** np.arange(len(flats))]
    steps = [0.7 * sign @ flats + side * others for sign in signs for side in (1, -1) if len(flats)]
    # One value away from a limit cannot tell a slope from a curvature.
    is_firm = footing.holds if footing.has_slopes else footing.is_equality
    if (is_loose := ~np.append(is_firm, True)[found.sides]).sum() > 1:
        steps.append(found.steps[is_loose].sum(axis=0))
    if not steps:
        return ()
    steps = [footing.permitted(footing.nearest(step)) for step in steps]
    return (yield Probes(np.unique(steps, axis=0), footing.tolerance, footing.has_slopes))


def converged(footing: Footing) -> DescentRegion:
    """The region ended, with the half-widths of what lies within a few tolerances of the centre."""
    region, hessian = footing.region, np.nan_to_num(footing.hessian, posinf=0, neginf=0)
    fall = np.abs(region.gradient) @ footing.extents
    if footing.tolerance > _COARSE * (region.height + abs(region.centre.value) + fall) > 0:
        return region.finished(Ending.ROUGH)
    roots = np.sqrt(np.abs(hessian.diagonal()))
    roots = np.maximum(roots, 1e-12 * roots.max() + 1e-150)
    basis = np.linalg.qr(footing.along(footing.holds) * roots[:, None])[0]
    bends, axes = np.linalg.eigh(basis.T @ (hessian / roots / roots[:, None]) @ basis)
    shares, is_flat = (basis @ axes) ** 2, bends < _FLAT
    widths = np.sqrt(20 * footing.tolerance * shares[:, ~is_flat] @ (1 / bends[~is_flat])) / roots
    is_endless = (shares @ is_flat > _INVOLVED) | (len(roots) > MAX_TWINS and bool(region.twins))
    blur = np.minimum(footing.to_step @ np.where(is_endless, 1e200, widths), 1.0)
    # Of a value next to 0, steps too short to take may leave any share.
    unseen = min(abs(region.centre.value), float(np.square(SLACK * FINEST * roots).sum()))
    report = {"tolerance": footing.tolerance + unseen, "multipliers": region.multipliers}
    report["pull"] = footing.weights[footing.matters] @ region.models.slopes[footing.matters]
    return region.finished(Ending.CONVERGED).reporting(blur=blur, **report)
