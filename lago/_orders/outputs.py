"""A call's further outputs as the strategies see them, and the limits that they are held to."""

import numpy as np
from attrs import evolve

from lago._core.precision import position_of, scales_at
from lago._core.records import Array
from lago._core.run import Run
from lago._orders.ledger import Call
from lago._problem.space import Space

# The outputs' typical sizes come from at most this many evaluations.
_N_TYPICAL = 100


def outputs_of(call: Call, space: Space) -> Array | None:
    """The linear constraints' values, then the others'."""
    if space.limits is None or call.failure:
        return None
    polytope = space.polytope
    linear = polytope.matrix @ polytope.numbers(call.x) if polytope else np.zeros(0)
    return np.concatenate([linear, *call.outputs])


def as_slopes(gradient: Array | None) -> dict[str, Array | None]:
    """The fields of an `Evaluation`. A constraint's row that is not finite is not known."""
    if gradient is None or gradient.ndim == 1:
        return {"gradient": gradient}
    is_known = np.isfinite(gradient[1:]).all(axis=1, keepdims=True)
    return {"gradient": gradient[0], "jacobian": np.where(is_known, gradient[1:], np.nan)}


def with_limits(run: Run, space: Space, sizes: list[int]) -> Run:
    """The limits' scales follow the evaluations until the first local step, and then stay."""
    is_settled = run.task.limits and (len(run.refined) > 1 or len(run.history) > _N_TYPICAL)
    if (
        space.limits is None
        or is_settled
        or not (known := [e for e in run.history if not e.failed])
    ):
        return run
    sides = scales_at(position_of(known[0], run.task.origin), run.task)
    # In a box that is far too wide, only the user's start says what is typical.
    known = known[: 1 if (sides < 1).any() else _N_TYPICAL]
    polytope, rounding = space.polytope, np.zeros(0)
    if polytope:
        rounding = polytope.rounding(np.abs(polytope.bottom) + polytope.width)
    limits = space.limits.limits(sizes, known, sides, rounding)
    return evolve(run, task=evolve(run.task, limits=limits))
