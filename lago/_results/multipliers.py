"""What each constraint costs at the best point, and which limits are active or broken there."""

import numpy as np

from lago._core.planes import balance
from lago._core.precision import lengths_of, position_of, scales_at
from lago._core.records import Array, Evaluation, Mask, Report, Task
from lago._core.run import Run
from lago._problem.constraints import Constraints
from lago._results.printing import first_of

# A limit holds a point that is this near it, as a share of the box.
ACTIVE = 1e-8


def multipliers_at(point: Evaluation, report: Report | None, run: Run) -> tuple[Array, Mask]:
    """One for each output, and which are at a limit. `report` is a verdict on that point.

    Without a verdict they come from the slopes there, and are NaN if those are not known.
    """
    task, limits = run.task, run.task.limits
    assert limits is not None and point.outputs is not None
    position, n = position_of(point, task.origin), limits.n_linear
    sides, normals = scales_at(position, task), np.full((len(limits.low), task.n_dims), np.nan)
    normals[:n] = task.linear(position)[1]
    normals[n:] = np.nan if point.jacobian is None else point.jacobian
    normals *= sides * task.continuous
    reach = ACTIVE * np.where(np.isnan(lengths := lengths_of(normals)), limits.scale, lengths)
    room = np.array([point.outputs - limits.low, limits.high - point.outputs])
    is_at, multipliers = room <= reach + limits.tolerance, np.zeros(len(limits.low))

    unknown, slope = is_at[0] | is_at[1], None if run.is_gradient_wrong else point.gradient
    if report is not None and report.pull is not None:
        multipliers[n:], unknown[n:], slope = report.multipliers, False, report.pull
    if slope is None or np.isnan(normals[unknown]).any():
        multipliers[unknown] = np.nan
    else:
        found = _balanced(
            slope * sides * task.continuous, normals[unknown], is_at[:, unknown], point, task
        )
        multipliers[unknown] = found
    if point.gradient is None or task.has_probes or run.is_gradient_wrong:
        # No evaluation has left a linear equality, so none tells what that would gain.
        multipliers[:n][limits.low[:n] == limits.high[:n]] = np.nan
    return multipliers, is_at.any(axis=0) | (multipliers != 0)


def _balanced(slope: Array, normals: Array, is_at: Mask, point: Evaluation, task: Task) -> Array:
    """The multipliers that cancel a slope best, together with the bounds that the point is on."""
    on_bound = np.array([point.x, 1 - point.x]) <= ACTIVE * scales_at(point.x - task.origin, task)
    lengths = np.where((lengths := lengths_of(normals)) > 0, lengths, 1.0)
    every = np.vstack([normals / lengths[:, None], np.eye(task.n_dims)])
    sides, rows = np.nonzero(np.hstack([is_at, on_bound & ~task.open_sides]))
    signs = 2.0 * sides - 1
    forces = balance(signs[:, None] * every[rows], slope)[0]
    return np.bincount(rows, signs * forces, len(every))[: len(normals)] / lengths


def constraint_note(
    point: Evaluation, is_active: Mask, run: Run, given: Constraints, sizes: list[int]
) -> str:
    limits = run.task.limits
    assert limits is not None and point.outputs is not None
    owners = given.by_entry(np.arange(len(limits.low)), sizes)

    def named(row: int) -> str:
        i, rows = next((i, rows) for i, rows in enumerate(owners) if row in rows)
        return f"value {row - rows[0]} of " * (len(rows) > 1) + f"`constraints[{i}]`"

    if limits.violation(point.outputs):
        excess = limits.excess(point.outputs)
        worst = int((excess * (excess > limits.tolerance) / limits.scale).argmax())
        return f"The most violated is {named(worst)}, by {excess[worst]:.3g}."
    if not (active := [row for rows in owners for row in rows[is_active[rows]].tolist()]):
        return "None is active."
    return f"Active: {first_of(active, named)}."
