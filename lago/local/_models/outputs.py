"""The objective and the nonlinear constraints are outputs alike: row 0, and rows 1 to m."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from lago._core.limits import Limits
from lago._core.records import Array, Evaluation, Mask
from lago.local._models.correction import Correction
from lago.local._models.logarithms import LINEAR, Logarithms
from lago.local._models.residuals import ResidualModel


def values_of(points: Sequence[Evaluation], limits: Limits) -> Array:
    """(n, 1 + m)"""
    values = np.empty((len(points), 1 + len(limits.low) - limits.n_linear))
    values[:, 0] = [point.value for point in points]
    if values.shape[1] > 1 and len(points):
        values[:, 1:] = np.array([point.outputs for point in points])[:, limits.n_linear :]
    return values


def slopes_of(point: Evaluation, limits: Limits) -> Array:
    """(1 + m, d), with NaN in a row that is not known."""
    slopes = np.full((1 + len(limits.low) - limits.n_linear, len(point.x)), np.nan)
    if point.gradient is not None:
        slopes[0] = point.gradient
        if point.jacobian is not None and len(slopes) > 1:
            slopes[1:] = point.jacobian
    return slopes


@frozen(eq=False)
class Models:
    """A quadratic for each output, around the centre.

    Attributes:
        is_fitted: The output has no slopes at the centre, or none that are believed.
        is_refused: Its slopes are not to be used, wherever it has any.
        is_doubted: Its slopes are inexact. They lead the way, but prove nothing.
        noise: How far a value may be off, as measured or declared.
        rounding: How far it may be off by double precision alone.
        correction: What the objective's quadratic misses at the nearest points.
        residuals: In a fit, this stands for the objective, and the quadratic is its expansion.
        logarithms: The coordinates that `residuals` takes its steps in.
        depths: How far inside its limit a constraint is, that reports only the limit there.
        slope_errors: A root of the covariance of the objective's slopes, where they are fitted.
    """

    slopes: Array
    hessians: Array
    is_fitted: Mask
    is_refused: Mask
    is_doubted: Mask
    noise: Array
    rounding: Array
    correction: Correction | None = None
    residuals: ResidualModel | None = None
    logarithms: Logarithms = LINEAR
    slope_errors: Array | None = None
    depths: Array | float = 0.0
    n_updates: int = 0  # Of the Hessians, by secants
    explored: tuple[Array, ...] = ()  # The first steps that they have learnt from
    is_blind: bool = False  # The objective's has seen no data yet.

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.slopes).all() and np.isfinite(self.hessians).all())

    @property
    def is_trusted(self) -> Mask:
        return ~(self.is_fitted | self.is_doubted)

    def changes(self, step: Array) -> Array:
        """Of each output over a step."""
        changes = (self.slopes + self.hessians @ step / 2) @ step + self.depths
        if self.residuals:
            changes[0] = -self.residuals.gain(self.logarithms.of(step))
        elif self.correction:
            changes[0] += self.correction.at(step)[0]
        return np.asarray(changes)

    def objective(self, step: Array) -> tuple[float, Array, Array]:
        """Its change over a step, and its gradient and Hessian there."""
        if self.residuals:
            gradient, _, hessian = self.residuals.expansion(step)
            return -self.residuals.gain(step), gradient, hessian
        pull = self.hessians[0] @ step
        change = float((self.slopes[0] + pull / 2) @ step)
        missed, slope, bend = self.correction.at(step) if self.correction else (0.0, 0.0, 0.0)
        return change + missed, self.slopes[0] + pull + slope, self.hessians[0] + bend

    def lagrangian(self, weights: Array) -> Array:
        """The Hessian of this sum of the outputs."""
        return np.tensordot(weights[weights != 0], self.hessians[weights != 0], 1)
