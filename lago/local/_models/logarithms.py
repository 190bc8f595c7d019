"""Coordinates in which a fit's parameters change by factors, if their bounds fix their signs.

Where only a product or a ratio of parameters matters, the valley is a hyperbola or a fan, and steps
creep along it. In the logarithms it is straight. But an amplitude is best as it is, so the points
near the centre decide.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from lago._core.frame import Frame
from lago._core.precision import lengths_of
from lago._core.records import Array, Evaluation, Task

# Below this share of a parameter its logarithm goes on as a line, so that a step can reach zero.
_LEAST = 0.05
# A parameter so near zero that doubling it changes the residuals by this share, or that is this
# many times larger at a nearest point, stays linear. By factors it would never come back.
_NEGLIGIBLE, _MOST = 1e-4, 1e4
# Logarithms must err this many times less. Among ripples neither model holds, and chance picks.
_CLEARLY = 2
# The nearest points that decide, beyond those that fitted slopes use up.
_N_WITNESSES = 3


@frozen(eq=False)
class Logarithms:
    """Offsets from a centre, scaled so that short ones stay as they are.

    Attributes:
        rates: One over each parameter at the centre, and 0 for one that is not transformed.
    """

    rates: Array | float = 0.0

    def of(self, steps: Array) -> Array:
        shares = steps * self.rates
        above = np.maximum(shares, _LEAST - 1)
        logarithms = np.log1p(above) + (shares - above) / _LEAST
        return np.divide(logarithms, self.rates, out=steps.copy(), where=shares != 0)

    def step_for(self, offset: Array) -> Array:
        """The inverse of `of`."""
        logarithms = offset * self.rates
        above = np.maximum(logarithms, np.log(_LEAST))
        shares = np.expm1(above) + (logarithms - above) * _LEAST
        return np.divide(shares, self.rates, out=offset.copy(), where=logarithms != 0)

    def seen(
        self, points: Sequence[Evaluation], centre: Evaluation, frame: Frame
    ) -> Sequence[Evaluation]:
        """The points with their positions and slopes in these coordinates."""
        if not np.any(self.rates):
            return points
        steps, moved = frame.offsets(points, centre), []
        for point, step in zip(points, steps, strict=True):
            point = evolve(point, position=frame.position(centre) + self.of(step))
            if point.residual_jacobian is not None and point.gradient is not None:
                chain = np.maximum(1 + step * self.rates, _LEAST)
                jacobian = point.residual_jacobian * chain
                point = evolve(point, gradient=point.gradient * chain, residual_jacobian=jacobian)
            moved.append(point)
        return moved


LINEAR = Logarithms()


def straightest(
    centre: Evaluation, nearest: Sequence[Evaluation], frame: Frame, task: Task, is_fitted: bool
) -> Logarithms:
    """The coordinates in which a linear model follows the nearest points' residuals better."""
    rates, jacobian = task._relative(frame.position(centre)), centre.residual_jacobian
    n = _N_WITNESSES + is_fitted * int(task.continuous.sum())
    if len(nearest) < (n if is_fitted else 1) or not rates.any() or centre.residuals is None:
        return LINEAR
    steps = frame.offsets(nearest[:n], centre)
    rises = np.array([point.residuals for point in nearest[:n]]) - centre.residuals
    weights = np.linalg.norm(steps / frame.scale, axis=1, keepdims=True) ** -2.0
    if not np.isfinite(weights * np.hstack([rises, steps])).all():
        return LINEAR

    def linear_model(offsets: Array) -> tuple[Array, float]:
        """Its slopes, (d, k), and the logarithm of its error."""
        if jacobian is not None and not is_fitted:
            return jacobian.T, np.log(lengths_of(rises - offsets @ jacobian.T)).mean()
        sizes = np.abs(weights * offsets).max(axis=0) + 1e-300
        slopes = np.linalg.pinv(weights * offsets / sizes) @ (weights * rises) / sizes[:, None]
        return slopes, np.log(np.linalg.norm(weights * (rises - offsets @ slopes)))

    slopes, error = linear_model(steps)
    matters = lengths_of(slopes) > _NEGLIGIBLE * np.linalg.norm(centre.residuals) * np.abs(rates)
    bent = Logarithms(np.where(matters & (np.abs(steps * rates) < _MOST).all(axis=0), rates, 0.0))
    return bent if linear_model(bent.of(steps))[1] < error - np.log(_CLEARLY) else LINEAR
