"""The covariance of a fit's parameters, in the user's units, and what limits its meaning."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from attrs import evolve
from scipy.linalg import null_space

from lago._core.frame import Frame
from lago._core.precision import SLACK, at_window, position_of, scales_at
from lago._core.records import EPSILON, SKETCH_SIZE, Array, Evaluation, Mask
from lago._core.run import Run
from lago._orders.ledger import Call, Ledger
from lago._problem.space import Space
from lago._results.multipliers import ACTIVE
from lago._results.slopes import Slopes, mismatch, slopes_at

# With columns of length 1, a singular value is zero below the first for given slopes. For others it
# is so within that many of its measured errors, and below the last if those are not known.
_SINGULAR, _SIGNIFICANT, _UNMEASURED = 1e-11, 10, 1e-6
# A parameter is undetermined if such a direction would add this share to its variance.
_INVOLVED = 0.2
# In standard errors: the points that put slopes to the test lie beyond the first, and slopes that
# miss that share of the change there are fitted again beyond the second.
_NEAR, _WIDE, _ROUGH = 0.01, 0.3, 0.05
_N_TESTS = 2
_UNEXPLAINED = (
    "The errors may be far off: the residuals do not follow their slopes, as with a loose solver "
    "tolerance, rounded output or an inexact `jac`."
)


def covariance_at(best: Call, run: Run, space: Space, ledger: Ledger) -> tuple[Array, str, float]:
    """With a note, and the reduced χ².

    It is NaN for a parameter that is held, and infinite for one that the data do not determine.
    """
    n_dims, reals = len(space.axes), np.array(list(space.reals), dtype=int)
    covariance, movable = np.full((n_dims, n_dims), np.nan), run.task.continuous
    if not len(reals):
        return covariance, "There is no covariance without a Real dimension.", np.nan
    assert best.residuals is not None and space.loss is not None
    # The best call may be a probe, beside the point that it was made for.
    centre = run.history[run.best if best.index is None else best.index]
    slopes, is_rough = _slopes(centre, run)
    normals = _active_normals(centre, run)
    if slopes is None or normals is None:
        return covariance, "There is no covariance: too few points lie near the best one.", np.nan
    jacobian, errors = slopes
    residuals = best.residuals[_are_data(best.residuals, ledger.calls)]
    shares, weights, bends = space.loss.weights(residuals)
    if best.root is not None:
        jacobian = space.gradient_in_cube(best.x, best.root.T).T
    elif len(jacobian) == SKETCH_SIZE:
        jacobian = jacobian / np.sqrt(np.mean(weights**2 / shares))

    position, origin = position_of(centre, run.task.origin), run.task.origin
    on_bound = ((position <= -origin) | (position >= 1 - origin))[movable]
    lengths = np.linalg.norm(jacobian[:, movable], axis=0)
    is_exact = centre.residual_jacobian is not None and not run.task.has_probes
    least = _SINGULAR if is_exact or errors is not None else _UNMEASURED
    doubts = np.zeros((len(reals), 0)) if errors is None else _SIGNIFICANT * errors[movable]
    # What is left of a column of zeros must not be scaled up to look like any other.
    reach = (
        lengths
        * np.fmin(scales_at(position, run.task), np.abs(position) + (position == 0))[movable]
    )
    is_unseen = lengths <= np.linalg.norm(doubts, axis=1)
    faint = np.where(is_unseen, _UNMEASURED, 1e-3 * least) * reach.max()
    is_idle = lengths * scales_at(position, run.task)[movable] <= faint
    # A fitted slope that could not move the fit within a thousand boxes is the fit's own error.
    is_idle |= (1e3 * lengths < (best.value / max(len(residuals), 1)) ** 0.5) & (not is_exact)
    lengths = np.where(is_idle, 1.0, lengths)
    held = np.vstack([np.eye(len(reals))[on_bound], normals[:, movable] / lengths])
    held = held[held.any(axis=1)] / np.abs(held[held.any(axis=1)]).max(axis=1, keepdims=True)
    free = null_space(held) if len(held) else np.eye(len(reals))
    unitless = jacobian[:, movable] * ~is_idle / lengths
    inverse, is_undetermined, rank = _inverse(
        unitless, free, least, doubts * (~is_idle / lengths)[:, None]
    )

    n, n_spare = len(weights), len(weights) - rank
    chi2, variance = best.value / n_spare if n_spare > 0 else np.nan, 1.0
    if not ledger.absolute_sigma:
        if n_spare <= 0 or bends.mean() <= 0:
            why = "no residuals are to spare" if n_spare <= 0 else "most residuals exceed `f_scale`"
            return covariance, f"There is no covariance, because {why}.", chi2
        # Huber's estimate (Robust Statistics, 1981), which without a loss is the usual one.
        correction = (1 + rank / n * bends.var() / bends.mean() ** 2) / bends.mean()
        variance = correction**2 * np.sum((weights * residuals) ** 2) / n_spare
    units = np.array([axis.derivatives(best.x[i])[0] for i, axis in space.reals.items()]) / lengths
    block = variance * inverse * np.outer(units, units)
    block[on_bound | is_undetermined] = block[:, on_bound | is_undetermined] = np.nan
    block[is_undetermined, is_undetermined] = np.inf
    covariance[np.ix_(reals, reals)] = block

    def named(chosen: Mask) -> str:
        return ", ".join(map(space.label, reals[chosen]))

    side = "a bound or the window's edge" if at_window(centre.x, run.task).any() else "a bound"
    remarks = {
        _UNEXPLAINED: is_rough,
        f"The covariance takes as fixed what is on {side}: {named(on_bound)}.": on_bound.any(),
        "The covariance takes the active constraints as equalities.": len(normals),
        f"The data do not determine {named(is_undetermined)}.": is_undetermined.any(),
    }
    return covariance, " ".join(remark for remark, applies in remarks.items() if applies), chi2


def _are_data(residuals: Array, calls: list[Call]) -> Mask:
    """A row that is zero wherever it was evaluated is padding."""
    is_padding = residuals == 0
    for call in calls if is_padding.any() else ():
        if call.residuals is not None:
            is_padding &= call.residuals == 0
    return np.asarray(~is_padding)


def _inverse(jacobian: Array, free: Array, least: float, doubts: Array) -> tuple[Array, Mask, int]:
    """Of JᵀJ in the span of `free`; the coordinates that its null space moves; and its rank."""
    if not free.size:
        return free @ free.T, np.zeros(len(free), dtype=bool), 0
    padded = np.vstack([jacobian @ free, 0 * free])
    _, sizes, axes = np.linalg.svd(padded, full_matrices=False)
    directions = free @ axes.T
    floors = np.maximum(least, np.linalg.norm(doubts.T @ directions, axis=0))
    is_seen = sizes > floors
    # A null direction of fitted slopes leaks into the other parameters by more than its own error.
    blur = np.clip(floors, _UNMEASURED * bool(doubts.size), _UNMEASURED**0.5)
    root = directions[:, is_seen] / sizes[is_seen]
    unseen = np.square(directions[:, ~is_seen] / blur[~is_seen]).sum(axis=1)
    is_undetermined = unseen > _INVOLVED * np.maximum(np.square(root).sum(axis=1), 1)
    return root @ root.T, is_undetermined, int(is_seen.sum())


def _slopes(centre: Evaluation, run: Run) -> tuple[Slopes | None, bool]:
    """The residuals' slopes, and whether the points nearby contradict them."""
    task, residuals = run.task, centre.residuals
    noise = max((d.report.noise for d in run.descents if d.length > run.best), default=0.0)
    assert residuals is not None
    near = Frame(np.ones(task.n_dims), task.origin).nearest(
        centre, run.history, len(run.history), task
    )

    def beyond(n_errors: float) -> Iterator[Evaluation]:
        least = n_errors * np.linalg.norm(residuals) / len(residuals) ** 0.5
        return (e for e in near if np.linalg.norm(np.asarray(e.residuals) - residuals) > least)

    # A descent that ended by values alone has left the last Jacobian just beside its centre.
    sloped = next((e for e in near if e.residual_jacobian is not None), None)
    is_lacking = centre.residual_jacobian is None and not run.is_gradient_wrong
    if is_lacking and sloped and sloped not in beyond(_WIDE):
        centre = evolve(centre, residual_jacobian=sloped.residual_jacobian)
    is_noisy = noise > SLACK * EPSILON * centre.value
    slopes = slopes_at(centre, beyond(_NEAR), task, noise) if is_noisy else None
    if (slopes := slopes or slopes_at(centre, near, task, noise)) is None:
        return None, False
    is_given = centre.residual_jacobian is not None
    witnesses = (e for e in beyond(_NEAR) if e.residual_jacobian is not None or not is_given)
    shares = (
        mismatch(centre, slopes.jacobian, e, task.origin) for e in witnesses if e.kind == "local"
    )
    # Fitted slopes may suit one of their own points by chance.
    tested = islice((share for share in shares if share is not None), 1 if is_given else _N_TESTS)
    if max(tested, default=0.0) <= _ROUGH:
        return slopes, False
    return slopes_at(centre, beyond(_WIDE), task, noise) or slopes, True


def _active_normals(centre: Evaluation, run: Run) -> Array | None:
    """The slopes of the constraints that are at their limits, or None if they are not known."""
    task, limits = run.task, run.task.limits
    if limits is None or centre.outputs is None:
        return np.zeros((0, task.n_dims))
    position, nonlinear = position_of(centre, task.origin), centre.jacobian
    normals = task.linear(position)[1]
    if len(normals) < len(limits.low):
        if nonlinear is None or np.isnan(nonlinear).any():
            as_fit = partial(_with_outputs_as_residuals, n_linear=len(normals))
            fitted = slopes_at(as_fit(centre), map(as_fit, run.history), task)
            nonlinear = fitted.jacobian if fitted else None
        if nonlinear is None:
            return None
        normals = np.vstack([normals, nonlinear])
    room = np.minimum(centre.outputs - limits.low, limits.high - centre.outputs)
    reach = ACTIVE * np.linalg.norm(normals * scales_at(position, task), axis=1)
    return np.asarray(normals[room <= reach + limits.tolerance])


def _with_outputs_as_residuals(point: Evaluation, n_linear: int) -> Evaluation:
    outputs = None if point.outputs is None else point.outputs[n_linear:]
    return evolve(point, residuals=outputs, residual_jacobian=None)
