"""The step under limits or along an edge, its multipliers, and a penalty that makes it a gain."""

import numpy as np
from attrs import evolve

from lago._core.frame import bends_in_ball, to_steps
from lago._core.precision import lengths_of
from lago._core.records import Array, Evaluation, Task
from lago.local._region import DescentRegion, Plan
from lago.local._steps.edges import separating_plane, solve_within
from lago.local._steps.program import Program, Rows

# The penalty exceeds the multipliers by this factor, leaves this share of a gain in feasibility as
# a gain in merit, and falls to no less than this share of itself in one step.
_PENALTY_MARGIN, _FEASIBILITY_CREDIT, _PENALTY_DECAY = 1.5, 0.3, 0.5
# The solver's precision is relative to the radius, so a step below this share is solved again.
_SHORT = 1e-3
# Failures within this many radii mark an edge.
_NEAR = 6
# Next to nothing, as a share of the violation.
_IDLE = 1e-3
# As a share of the cube: the centre is on an edge of `space_constraint` that is this near.
ON_EDGE = 1e-9


def planned_under_limits(region: DescentRegion, task: Task) -> tuple[DescentRegion, Plan]:
    radius, frame = region.radius, region.frame
    for _ in range(3):
        to_step = to_steps(radius * frame.scale, task)
        program, to_multipliers = _program(region, to_step, radius, task)
        plane = _plane_before_failures(region, to_step, task)
        program = evolve(program, hard=(*program.hard, plane)) if plane else program

        def allows(z: Array, to_step: Array = to_step) -> bool:
            return task.permits(frame.place(to_step @ z, region.centre, 0.0).x)

        z, multipliers, cuts = solve_within(program, allows)
        if np.linalg.norm(z) > _SHORT:
            break
        radius *= max(10 * float(np.linalg.norm(z)), _SHORT**2)

    if np.linalg.norm(z) > 0.5:
        region = evolve(region, radius=float(to_step.max()))  # The models hold no farther.
    step, multipliers = to_step @ z, np.nan_to_num(multipliers * to_multipliers, posinf=0, neginf=0)
    changes, violation = region.models.changes(step), region.violation(region.values)
    restored = violation - region.violation(region.values + changes)
    penalty = max(
        _PENALTY_DECAY * region.penalty,
        _PENALTY_MARGIN * float(lengths_of(multipliers * region.norms)),
        changes[0] / restored / (1 - _FEASIBILITY_CREDIT) if restored > 0 else 0.0,
    )
    penalty = penalty or float(lengths_of(region.gradient * frame.scale)) or 1.0
    is_idle = not region.is_feasible and restored < _IDLE * violation
    region = evolve(region, multipliers=multipliers, penalty=min(penalty, 1e300))

    edges = None
    if cuts is not None:
        normals = cuts.slopes @ (to_step / to_step.sum(axis=0) ** 2).T
        edges = normals[cuts.high <= ON_EDGE * np.linalg.norm(normals * region.sides, axis=1)]
    is_at_failures = plane is not None and bool(plane.at(z)[0] > plane.high - _SHORT)
    plan = Plan(region.radius, step, region.gain(step), edges, is_at_failures)
    return evolve(region, n_idle=region.n_idle + 1 if is_idle else 0), plan


def _program(
    region: DescentRegion, to_step: Array, radius: float, task: Task
) -> tuple[Program, Array]:
    """The subproblem in the unit ball, and what takes its multipliers back."""
    models, (low, high) = region.models, region.bounds
    outputs = (region.values + models.depths)[1:]
    slopes, curvature = models.slopes @ to_step, to_step.T @ models.hessians[0] @ to_step
    size = float(np.abs(slopes[0]).max() + 0.01 * np.abs(curvature).max()) or 1.0

    def objective(z: Array) -> tuple[float, Array, Array]:
        change, gradient, hessian = models.objective(to_step @ z)
        return change / size, gradient @ to_step / size, to_step.T @ hessian @ to_step / size

    within, units = np.clip(outputs, low, high), radius * region.norms
    outputs = np.where(np.abs(outputs - within) <= region.leeway, within, outputs)
    low, high = (low - outputs) / units, (high - outputs) / units
    curvatures = bends_in_ball(models.hessians[1:], to_step.sum(axis=1), task)
    curvatures /= units[:, None, None]
    soft = Rows(slopes[1:] / units[:, None], low, high, curvatures)
    return Program(objective, soft, known_limits(region, to_step, task)), size / units


def known_limits(region: DescentRegion, to_step: Array, task: Task) -> tuple[Rows, Rows]:
    """The box, and the linear constraints."""
    extents, limits = to_step.sum(axis=0), region.limits
    room = (side[task.continuous] / extents for side in region.frame.room(region.centre))
    box = Rows(np.eye(len(extents)), *room)
    position, n = region.frame.position(region.centre), limits.n_linear
    if not n:
        return box, Rows(np.zeros((0, len(extents))), np.zeros(0), np.zeros(0))
    start, slopes = task.linear(position)
    units = np.linalg.norm(slopes @ to_step, axis=1)
    moves = units > 0

    def exact(z: Array) -> tuple[Array, Array]:
        changes, slopes = task.linear(position, to_step @ z)
        return changes[moves] / units[moves], (slopes @ to_step)[moves] / units[moves, None]

    # What rounding has left of a violation is not worth a step.
    within = np.clip(start, limits.low[:n], limits.high[:n])
    start = np.where(np.abs(start - within) <= limits.tolerance[:n], within, start)
    sides = ((side[:n] - start)[moves] / units[moves] for side in (limits.low, limits.high))
    rows = Rows((slopes @ to_step)[moves] / units[moves, None], *sides)
    # They are curved along a log-uniform dimension, and each term depends on one coordinate.
    bends = (exact(np.full(len(extents), _SHORT))[1] - rows.slopes) / _SHORT
    if not bends.any():
        return box, rows
    return box, evolve(rows, curvatures=bends[:, None] * box.slopes, exact=exact)


def _plane_before_failures(region: DescentRegion, to_step: Array, task: Task) -> Rows | None:
    def near(points: tuple[Evaluation, ...]) -> Array:
        z = region.steps_to(points)[:, task.continuous] / to_step.sum(axis=0)
        return np.asarray(z[np.linalg.norm(z, axis=1) < _NEAR])

    if not (region.is_sliding and len(failed := near(region.failed))):
        return None
    return separating_plane(near((region.centre, *region.neighbours)), failed)
