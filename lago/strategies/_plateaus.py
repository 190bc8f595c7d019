"""Where a model, or some of its parameters, do nothing, so that a descent has nothing to go by."""

import numpy as np

from lago._core.records import Mask
from lago._core.run import Run

# A model does nothing where, over this distance, its residuals change by less than a share of their
# size and of their change elsewhere. A Jacobian can follow a far fainter slope than values can.
_APART, _FAINT, _FAINT_SLOPE = 0.2, 0.1, 1e-3
# So many evaluations for each variable may go to finding a place where it does.
_SEARCH_FOR_LIFE = 15
# A parameter does nothing below this share of the usual curvature.
_IDLE = 1e-4
_N_LOWEST = 30


def is_lifeless(run: Run, index: int) -> bool:
    """Whether a fit's model does nothing at a point, as with a peak outside the data."""
    point, n = run.history[index], len(run.history)
    has_time = n < min(_SEARCH_FOR_LIFE * run.task.n_dims, run.budget_left)
    if point.residuals is None or run.task.limits or not has_time:
        return False
    others = [e for e in run.history if e.kind != "local"]
    if point.residual_jacobian is None:
        far = [e.residuals for e in others if np.linalg.norm(e.x - point.x) > _APART]
        changes = [np.linalg.norm(r - point.residuals) for r in far if r is not None]
        own, share = min(changes, default=np.inf), _FAINT
    else:
        slopes = [e.residual_jacobian for e in (point, *others) if e.residual_jacobian is not None]
        changes = [_APART * np.linalg.norm(jacobian) for jacobian in slopes]
        own, share = changes[0], _FAINT_SLOPE
    # A weak signal is weak everywhere, and no reason to look elsewhere.
    size = np.linalg.norm(point.residuals)
    return bool(own < share * np.clip(max(changes, default=0), _FAINT**2 * size, size))


def best_start(run: Run) -> int | None:
    """The best point at which a descent has something to go by."""
    if not is_lifeless(run, run.best):
        return run.best
    ranked = np.argsort(run.values)[: np.isfinite(run.values).sum()].tolist()
    return next((index for index in ranked if not is_lifeless(run, index)), None)


def idle_at_best(run: Run) -> Mask:
    """The variables that have next to no curvature there, as a rate that is too fast to matter."""
    curvatures, movable = np.ones(run.task.n_dims), run.task.continuous
    # The very best may be a probe, which has no derivatives.
    for point in (run.history[i] for i in np.argsort(run.values)[:_N_LOWEST]):
        if point.residual_jacobian is not None:
            curvatures = np.square(point.residual_jacobian).sum(axis=0)
            break
        if point.hessian is not None:
            curvatures = np.abs(point.hessian.diagonal())
            break
    ranked = np.sort(curvatures[movable])
    return np.asarray(movable & (curvatures < _IDLE * ranked[len(ranked) // 2 :][:1].sum()))
