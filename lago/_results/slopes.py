"""The slopes of a fit's residuals at its best point, and how well the points nearby follow them."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from attrs import evolve

from lago._core.frame import Frame
from lago._core.precision import lengths_of, position_of, scales_at
from lago._core.records import EPSILON, Array, Evaluation, Task
from lago.local._models.residuals import fit_model, n_points

# Slopes whose errors are below this share of them need no second fit.
_FINE = 1e-6
# As a share of the parameters.
_ROUNDING = 1e-10


class Slopes(NamedTuple):
    """The residuals' Jacobian, (k, d). Over a step s it may be off by the length of s @ errors."""

    jacobian: Array
    errors: Array | None = None


def slopes_at(
    centre: Evaluation, known: Iterable[Evaluation], task: Task, noise: float = 0.0
) -> Slopes | None:
    """The given ones, or a fit if the points allow one."""
    if centre.residual_jacobian is not None:
        return Slopes(centre.residual_jacobian)
    n, known = n_points(int(task.continuous.sum())), list(known)
    # Descents to the same minimum leave points that differ from it by rounding alone.
    own = Frame.around(centre, task)[0]
    is_moved = np.abs(own.offsets(known, centre)) > _ROUNDING * own.sizes(centre)
    known = list(compress(known, map(np.any, is_moved)))
    frame = _frame_of_nearest(centre, known, n, task)
    others = frame.nearest(centre, known, n, task)
    n_fixed = task.limits.n_linear if task.limits else 0
    if len(others) < max(task.continuous.sum() - n_fixed, 1):
        return None
    found = _fitted(centre, others, frame, task, noise)
    if found.errors is None or not task.continuous.all() or found.errors.shape[1] < task.n_dims:
        return found
    if (lengths_of(found.errors) <= _FINE * lengths_of(found.jacobian.T)).all():
        return found
    # A descent's points lie along its valley, so try again in the axes that they span.
    _, sizes, axes = np.linalg.svd(frame.offsets(others, centre) / frame.scale, full_matrices=False)
    turn, cube = axes.T / sizes / frame.scale[:, None], Frame(np.ones(len(sizes)), 0 * sizes)
    turned = [evolve(e, position=frame.offsets([e], centre)[0] @ turn) for e in (centre, *others)]
    jacobian, errors = _fitted(turned[0], turned[1:], cube, task, noise)
    if errors is None or errors.shape != found.errors.shape:
        return found
    is_finer = np.linalg.slogdet(turn @ errors)[1] < np.linalg.slogdet(found.errors)[1]
    return Slopes(jacobian @ turn.T, turn @ errors) if is_finer else found


def _fitted(
    centre: Evaluation, others: Sequence[Evaluation], frame: Frame, task: Task, noise: float
) -> Slopes:
    model = fit_model(centre, others, frame, task, noise)
    errors = None if model.slope_errors is None else model.bend.metric @ model.slope_errors
    return Slopes(model.columns(np.zeros(task.n_dims))[1][:, :-1].T, errors)


def _frame_of_nearest(centre: Evaluation, known: list[Evaluation], n: int, task: Task) -> Frame:
    """The box says nothing of the parameters' scales, but a descent's last points do."""
    frame = Frame(scales_at(position_of(centre, task.origin), task), task.origin)
    if not (points := frame.nearest(centre, known, n, task)):
        return frame
    offsets = np.abs(frame.offsets(points, centre))
    extents = np.quantile(offsets, 0.75, axis=0)
    # A parameter on a bound may have stayed there.
    extents = np.where(extents > 0, extents, offsets.max(axis=0))
    least = frame.scale * (extents / frame.scale).max()
    return frame.with_extents(np.where(extents > 0, extents, least), task)


def mismatch(centre: Evaluation, jacobian: Array, other: Evaluation, origin: Array) -> float | None:
    """The share of the residuals' change to a near point that the slopes do not explain.

    None if the point is too far to tell, or too near.
    """
    assert centre.residuals is not None and other.residuals is not None
    here, change = position_of(centre, origin), other.residuals - centre.residuals
    step, lengths = position_of(other, origin) - here, np.linalg.norm(jacobian, axis=0)
    # Along a valley the columns' parts cancel, but not their errors.
    size = max(float(np.linalg.norm(lengths * step)), float(np.linalg.norm(change)))
    rounding = EPSILON * (lengths @ np.abs(here) + np.linalg.norm(centre.residuals))
    turn = 0 * change
    if other.residual_jacobian is not None:
        turn = (other.residual_jacobian - jacobian) @ step
    # Without its own slopes, a point that is many standard errors away may be in another basin.
    is_far = other.residual_jacobian is None and size > np.linalg.norm(centre.residuals)
    if size <= 1e4 * rounding or np.linalg.norm(turn) > 0.2 * size or is_far:
        return None
    return float(np.linalg.norm(change - jacobian @ step - turn / 2)) / size
