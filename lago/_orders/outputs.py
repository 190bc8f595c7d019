"""A call's further outputs as the strategies see them, and the limits that they are held to."""

import numpy as np
from attrs import evolve

from lago._core.limits import Limits
from lago._core.precision import position_of, scales_at
from lago._core.records import Array, Evaluation, Task
from lago._core.run import Run
from lago._orders.ledger import Call
from lago._problem.space import Space

# An output's typical size is the median over this many first evaluations.
_N_TYPICAL = 10
# The default tolerance, as a share of an output's size at its limit.
_TOLERANCE = 1e-10
# A slope is read from the points within this share of the box, since nearer ones follow the limit.
_NEAR = 0.01
_N_LATEST = 16


def outputs_of(call: Call, space: Space) -> Array | None:
    """The linear constraints' values, then the others'."""
    if space.limits is None or call.failure:
        return None
    polytope = space.polytope
    linear = polytope.outputs(polytope.numbers(call.x)) if polytope else np.zeros(0)
    return np.concatenate([linear, *call.outputs])


def as_slopes(gradient: Array | None, call: Call) -> dict[str, Array | None]:
    """The fields of an `Evaluation`. A constraint's row that is not finite is not known."""
    if gradient is None or gradient.ndim == 1:
        return {"gradient": gradient}
    limited, rest = np.split(gradient[1:], [sum(map(len, call.outputs))])
    is_known = np.isfinite(limited).all(axis=1, keepdims=True)
    return {
        "gradient": gradient[0],
        "jacobian": np.where(is_known, limited, np.nan) if len(limited) else None,
        "residual_jacobian": None if call.sketch is None else rest[: len(call.sketch)],
    }


def may_be_best(call: Call, calls: list[Call], space: Space) -> bool:
    """Whether no other call is as low and as near to every limit, whatever the tolerances."""
    rivals = [other for other in calls if other.value < call.value]
    if space.limits is None or not rivals:
        return not rivals
    low, high = space.limits.sides(list(map(len, call.outputs)))
    outputs = np.array([outputs_of(each, space) for each in (call, *rivals)])
    excess = np.abs(outputs - np.clip(outputs, low, high))
    return not (excess[1:] <= excess[0]).all(axis=1).any()


def let_go_of_residuals(calls: list[Call], space: Space) -> None:
    """Where they are many, keep only the best call's, and the latest, whose Jacobian may follow."""
    for call in calls[:-_N_LATEST]:
        is_many = call.residuals is not None and call.residuals is not call.sketch
        if is_many and not may_be_best(call, calls, space):
            call.residuals = None


def with_limits(run: Run, space: Space, sizes: list[int]) -> Run:
    """The run with scales and tolerances that follow from its history alone, in any units."""
    if space.limits is None or not (known := [e for e in run.history if not e.failed]):
        return run
    (low, high), n_linear = space.limits.sides(sizes), len(space.limits.low)
    outputs = np.array([e.outputs for e in known])
    nearer = np.where(np.abs(outputs - low) < np.abs(outputs - high), low, high)
    nearer = np.where(np.isfinite(nearer), nearer, outputs)
    gaps = np.abs(outputs - nearer)
    # An output's size is taken where it comes nearest to its limit: elsewhere it may be huge.
    closest, size = gaps.argmin(axis=0), np.zeros(len(low))
    positions = np.array([position_of(e, run.task.origin) for e in known])
    for index in np.unique(closest):
        changes = _changes_around(known[index], positions, outputs, run.task)
        size[closest == index] = (np.abs(nearer[index]) + changes)[closest == index]
    sides = scales_at(positions[0], run.task)
    # A descent's points hug the limits.
    spread_out = [i for i, e in enumerate(known) if e.kind != "local"][:_N_TYPICAL] or [0]
    typical = np.median([gaps[i] + _exact_changes(known[i], sides) for i in spread_out], axis=0)
    is_wide = (sides < 1).any()
    scale = np.where((size > 0) & (is_wide | (typical < 1e-3 * size)), size, typical)
    given = space.limits.tolerances(sizes)
    tolerance = np.where(np.isnan(given), _TOLERANCE * size, given)
    limits = Limits(low, high, n_linear, np.where(scale > 0, scale, 1.0), tolerance)
    return evolve(run, task=evolve(run.task, limits=limits))


def _changes_around(point: Evaluation, positions: Array, outputs: Array, task: Task) -> Array:
    """What each output would change by across a sensible box, at its slope at `point`."""
    here = position_of(point, task.origin)
    sides = scales_at(here, task)
    distances = np.linalg.norm((positions - here) / sides, axis=1)
    others = [i for i in np.argsort(distances) if distances[i] > 0]
    others = others[: max(task.n_dims + 1, int((distances < _NEAR).sum()))]
    slopes = np.abs(outputs[others] - np.asarray(point.outputs)) / distances[others, None]
    is_near = distances[others, None] < _NEAR
    # Over a long way a steep output grows far more than its slope says, so the least counts.
    far = np.where(~is_near & (slopes > 0), slopes, np.inf).min(axis=0, initial=np.inf)
    secant = np.maximum((slopes * is_near).max(axis=0, initial=0), np.where(far < np.inf, far, 0))
    exact = _exact_changes(point, sides)
    return np.where(exact > 0, exact, secant)


def _exact_changes(point: Evaluation, sides: Array) -> Array:
    """The same by the point's Jacobian, and 0 for an output that has none."""
    changes = np.zeros(np.asarray(point.outputs).size)
    if point.jacobian is not None:
        exact = np.nan_to_num(np.linalg.norm(point.jacobian * sides, axis=1))
        changes[len(changes) - len(exact) :] = exact
    return changes
