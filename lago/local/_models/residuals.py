"""A model of every residual around a centre, from the nearest evaluations.

It is linear, by the Jacobian or else by a fit to the points, plus the polynomial of `correction`
through what that misses. The polynomial follows a curved valley, and is the secant term that large
residuals need. All residuals share its kernel, so together they cost one factorisation.

Beside the k residuals stands their defect: what the squares of a sketch lack of the value, and
otherwise 0. As in `correction`, z is an offset along the c continuous coordinates.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from lago._core.frame import Frame
from lago._core.losses import Loss
from lago._core.precision import lengths_of
from lago._core.records import EPSILON, SKETCH_SIZE, Array, Evaluation, Mask, Task
from lago.local._models.correction import REACHES, Correction, covariance_of, kernel, weights_for
from lago.local._models.regression import regress

# The points that a model is fitted to: with a Jacobian at the centre, and else per variable.
_N_SLOPED, _N_PER_VARIABLE = 6, 8
# The fit's cost grows with the cube of its rows.
_MAX_ROWS = 200
# A point at which the residuals are this many times as steep is on a cliff, and says nothing here.
_CLIFF, _SHORT = 5, 0.01
# What no polynomial explains, as a share of the cubic terms' variance. It blurs distant points.
_REMAINDER = 0.01


@frozen(eq=False)
class ResidualModel:
    loss: Loss
    start: Array  # (k + 1,)
    slopes: Array  # In z, (c, k + 1)
    bend: Correction  # With a last axis of k + 1 on `by_value` and `by_slope`
    # Of fitted slopes: the residuals' change over z may be off by the length of z times this.
    slope_errors: Array | None = None

    def columns(self, step: Array) -> tuple[Array, Array]:
        """The residuals and the defect after a step, and their slopes, (d, k + 1)."""
        bend, z = self.bend, step @ self.bend.metric
        k, along = kernel(bend.weights, bend.points @ z), z @ bend.by_slope
        values = self.start + z @ self.slopes + k[0] @ bend.by_value + k[1] @ along
        slopes = bend.points.T @ (k[1, :, None] * bend.by_value + k[2, :, None] * along)
        return values, bend.metric @ (self.slopes + slopes + (k[1] @ bend.by_slope.swapaxes(0, 1)))

    def gain(self, step: Array) -> float:
        bend, z = self.bend, step @ self.bend.metric
        k = kernel(bend.weights, bend.points @ z)
        after = self.start + z @ self.slopes + k[0] @ bend.by_value + k[1] @ (z @ bend.by_slope)
        return self._total - self.loss.total(after[:-1]) - float(after[-1])

    @cached_property
    def _total(self) -> float:
        return self.loss.total(self.start[:-1]) + float(self.start[-1])

    def expansion(self, step: Array) -> tuple[Array, Array, Array]:
        """The loss's gradient after a step, its Gauss-Newton Hessian, and its whole Hessian."""
        (values, slopes), bend = self.columns(step), self.bend
        _, weights, bends = self.loss.weights(values[:-1])
        pulls, jacobian = np.append(2 * weights * values[:-1], 1), slopes[:, :-1]
        summed = evolve(bend, by_value=bend.by_value @ pulls, by_slope=bend.by_slope @ pulls)
        gauss, whole = (2 * jacobian * factors @ jacobian.T for factors in (weights, bends))
        return slopes @ pulls, gauss, whole + summed.at(step)[2]

    def rounding(self, position: Array) -> float:
        """Of the loss, from that of the terms that make up each residual."""
        residuals = self.start[:-1]
        terms = np.abs(position @ self.bend.metric) @ np.abs(self.slopes) + np.abs(self.start)
        pulls = 2 * self.loss.weights(residuals)[1] * residuals
        return float(error if (error := lengths_of(EPSILON * terms[:-1] * pulls)) < np.inf else 0)


def _columns(point: Evaluation) -> Array:
    assert point.residuals is not None
    defect = point.value - point.residuals @ point.residuals
    return np.append(point.residuals, defect if len(point.residuals) == SKETCH_SIZE else 0.0)


def _slopes(point: Evaluation) -> Array | None:
    """Of the columns, (d, k + 1)."""
    jacobian, residuals = point.residual_jacobian, point.residuals
    if jacobian is None or residuals is None or point.gradient is None:
        return None
    defect = (point.gradient - 2 * residuals @ jacobian) * (len(residuals) == SKETCH_SIZE)
    return np.vstack([jacobian, defect]).T


def n_points(c: int) -> int:
    """For a model without a Jacobian."""
    return min(3 * (c + 1) * (c + 2) // 4, _N_PER_VARIABLE * c, _MAX_ROWS + c)


def fit_model(
    centre: Evaluation,
    nearest: Sequence[Evaluation],
    frame: Frame,
    task: Task,
    noise: float,
    uses_jacobian: bool = True,
) -> ResidualModel:
    """The model through the first of these points, which come nearest first."""
    c, start = int(task.continuous.sum()), _columns(centre)
    given = _slopes(centre) if uses_jacobian else None
    others = nearest[: n_points(c) if given is None else min(_N_SLOPED, 1 + _MAX_ROWS // c)]
    offsets, scale = frame.offsets(others, centre), frame.scale
    metric, to_step = np.diag(1 / scale)[:, task.continuous], np.diag(scale)[task.continuous]
    z, n, k = offsets @ metric, len(others), len(start)

    loss = task.loss if task.loss and k <= SKETCH_SIZE else Loss()
    slopes = np.zeros((c, k)) if given is None else to_step @ given
    straight = Correction(metric, z, weights_for(1.0), np.zeros((n, k)), np.zeros((n, c, k)))
    linear = ResidualModel(loss, start, slopes, straight)
    errors, rows, steepness = _errors(linear, others, None if given is None else to_step)
    if not (rows.any() and 0 < steepness < np.inf):
        return linear
    # A value's error, as the length in z over which the residuals change by as much.
    size, position = float(np.linalg.norm(start[:-1])), frame.position(centre) @ metric
    blur = max(4 * EPSILON * size, noise * k**0.5 / (2 * size + 1e-300)) / steepness
    blur += 4 * EPSILON * float(np.abs(position).max())
    bends = (_bent(linear, errors[rows], rows, r, blur, given is None) for r in REACHES)
    return min(filter(None, bends), key=lambda option: option[0], default=(0, linear))[1]


def _errors(
    linear: ResidualModel, others: Sequence[Evaluation], to_step: Array | None
) -> tuple[Array, Mask, float]:
    """What is missed in the values, then in the slopes; which rows to use; the usual steepness."""
    z, (c, k) = linear.bend.points, linear.slopes.shape
    rises = np.reshape([_columns(e) - linear.start for e in others], (-1, k))
    secants = np.linalg.norm(rises[:, :-1], axis=1) / np.linalg.norm(z, axis=1)
    steepness = float(np.linalg.norm(linear.slopes[:, :-1]))
    if to_step is None and others:
        # Along a valley the residuals hardly change, but a short step across it is no cliff.
        is_short = np.linalg.norm(z, axis=1) < _SHORT
        steepness = float(secants[is_short].max(initial=np.median(secants[: c + 1])))
    turns = np.full((len(z), c, k), np.nan)
    for i, slopes in enumerate(map(_slopes, others)):
        if slopes is not None and to_step is not None:
            turns[i] = to_step @ slopes - linear.slopes
    has_value = secants <= _CLIFF * steepness
    has_slopes = has_value & (np.linalg.norm(turns[..., :-1], axis=(1, 2)) <= _CLIFF * steepness)
    errors = np.vstack([rises - z @ linear.slopes, turns.reshape(-1, k)])
    return errors, np.append(has_value, np.repeat(has_slopes, c)), steepness


def _bent(
    linear: ResidualModel, errors: Array, rows: Mask, reach: float, blur: float, fits_slopes: bool
) -> tuple[float, ResidualModel] | None:
    """The model with the polynomial of this reach, after the likelihood's loss."""
    z, weights = linear.bend.points, weights_for(reach) * reach**4
    (n, c), lengths = z.shape, np.linalg.norm(z, axis=1)
    remainder = np.append(lengths**6, np.repeat(lengths**4, c)) * _REMAINDER / reach**2
    remainder[:n] += blur**2
    if rows[n:].any():
        covariance = covariance_of(z, weights)[np.ix_(rows, rows)]
    else:
        covariance = kernel(weights, z[rows[:n]] @ z[rows[:n]].T)[0]
    offsets = z[rows[:n]] if fits_slopes else None
    if (fit := regress(covariance, errors, offsets, blur=remainder[rows], nugget=1e-11)) is None:
        return None
    solution = np.zeros((len(rows), errors.shape[1]))
    solution[rows] = fit.weights
    bend = Correction(linear.bend.metric, z, weights, solution[:n], solution[n:].reshape(n, c, -1))
    loss = fit.n_spare * np.log(fit.squares[:-1].sum() + 1e-300) + fit.volume - np.log(reach) / 2
    slopes = fit.slopes if fits_slopes else linear.slopes
    is_measured = fits_slopes and fit.n_spare > 0
    doubts = fit.root * np.sqrt(fit.squares[:-1].sum() / fit.n_spare) if is_measured else None
    model = ResidualModel(linear.loss, linear.start, slopes, bend, doubts)
    return (loss, model) if loss < np.inf else None
