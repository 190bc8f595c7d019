"""Coordinates in which a fit's parameters change by factors, if their bounds fix their signs.

Where only a product or a ratio of parameters matters, the valley is a hyperbola or a fan, and steps
creep along it. In the logarithms it is straight. But an amplitude is best as it is, so the points
near the centre decide.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, frozen

from lago._core.frame import Frame
from lago._core.records import Array, Evaluation, Task

# Below this share of a parameter its logarithm goes on as a line, so that a step can reach zero.
_LEAST = 0.05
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
    bent = Logarithms(task._relative(frame.position(centre)))
    n = _N_WITNESSES + is_fitted * int(task.continuous.sum())
    if len(nearest) < (n if is_fitted else 1) or not np.any(bent.rates):
        return LINEAR
    steps = frame.offsets(nearest[:n], centre)
    rises = np.array([point.residuals for point in nearest[:n]]) - centre.residuals

    def error(offsets: Array) -> float:
        if not is_fitted:
            assert centre.residual_jacobian is not None
            misses = np.linalg.norm(rises - offsets @ centre.residual_jacobian.T, axis=1)
            return float(np.log(misses).mean())
        weights = np.linalg.norm(steps / frame.scale, axis=1, keepdims=True) ** -2.0
        span = np.linalg.qr(weights * offsets[:, task.continuous])[0]
        return float(np.log(np.linalg.norm(weights * rises - span @ (span.T @ (weights * rises)))))

    return bent if error(bent.of(steps)) < error(steps) else LINEAR
