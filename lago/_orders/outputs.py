"""A call's further outputs as the strategies see them."""

import numpy as np

from lago._core.records import Array
from lago._core.run import Run
from lago._orders.ledger import Call
from lago._problem.space import Space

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


def rescaled(gradient: Array, call: Call, run: Run) -> Array:
    """With each row multiplied by the factor that the run has found for its output."""
    result = gradient * run.gradient_factor
    if gradient.ndim == 2:
        limited = slice(1, 1 + sum(map(len, call.outputs)))
        result[limited] = (gradient[limited].T * run.jacobian_factors).T
    return result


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
