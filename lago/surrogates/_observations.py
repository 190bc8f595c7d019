"""Evaluations as the rows of a linear model: n values, then the slopes at m of the points."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

from lago._core.records import Array, Evaluation, Mask


def _thinned(data: Sequence[Evaluation], limit: int) -> Sequence[Evaluation]:
    """At most `limit`, in order: the best quarter, and an even choice from the rest."""
    if len(data) <= limit:
        return data
    ranked = np.argsort([e.value for e in data], kind="stable")
    n_best = -(-limit // 4)
    rest = np.sort(ranked[n_best:])
    spread = rest[np.linspace(len(rest) - 1, 0, limit - n_best).astype(int)]
    return [data[i] for i in np.sort(np.concatenate([ranked[:n_best], spread]))]


@frozen(eq=False, slots=False)
class Observations:
    """Values less the best one, in units of their typical height above it."""

    points: Array  # (n, d)
    heights: Array  # (n,)
    slope_points: Array  # (m, d)
    slope_heights: Array  # (m,)
    slopes: Array  # (c, m), along the c continuous coordinates
    continuous: Mask
    best: float
    unit: float

    @classmethod
    def of(
        cls, data: Sequence[Evaluation], continuous: Mask, max_values: int, max_slopes: int
    ) -> "Observations":
        d, c = len(continuous), int(continuous.sum())
        sloped = _thinned([e for e in data if e.gradient is not None], max_slopes // max(c, 1))
        values = np.array([e.value for e in data])
        best = float(values.min())
        above = np.unique(values[values > best] / 2 - best / 2)
        # A low quantile of the distinct values, so that penalties do not set the scale.
        unit = 2 * float(above[len(above) // 3]) if len(above) else 1.0
        data = _thinned(data, max_values)

        def heights(chosen: Sequence[Evaluation]) -> Array:
            scaled: Array = (np.array([e.value for e in chosen]) - best) / unit
            return np.minimum(scaled, 1e30)

        gradients = np.array([e.gradient for e in sloped]).reshape(-1, d).T[continuous]
        return cls(
            np.array([e.x for e in data]),
            heights(data),
            np.array([e.x for e in sloped]).reshape(-1, d),
            heights(sloped),
            np.clip(gradients, -1e30 * unit, 1e30 * unit) / unit,
            continuous,
            best,
            unit,
        )

    def targets(self, knee: float) -> tuple[Array, float]:
        """The rows after the warp knee·log(1 + height/knee), and the log of its Jacobian."""
        if knee == np.inf:
            return np.concatenate([self.heights, self.slopes.ravel()]), 0.0
        logs, damping = np.log1p(self.heights / knee), 1 + self.slope_heights / knee
        rows = np.concatenate([knee * logs, (self.slopes / damping).ravel()])
        return rows, -float(logs.sum() + len(self.slopes) * np.log(damping).sum())

    @cached_property
    def trend_rows(self) -> Array:
        """`trend_basis` and its slopes at the rows, (rows, 1 + 2d)."""
        slopes = trend_slopes(self.slope_points).swapaxes(0, 1)[self.continuous]
        return np.vstack([trend_basis(self.points), slopes.reshape(-1, slopes.shape[-1])])


def trend_basis(points: Array) -> Array:
    """A constant, each coordinate and its square, (n, 1 + 2d)."""
    centred = points - 0.5
    return np.hstack([np.ones((len(points), 1)), centred, centred**2])


def trend_slopes(points: Array) -> Array:
    """The gradient of `trend_basis`, (n, d, 1 + 2d)."""
    n, d = points.shape
    slopes, axis = np.zeros((n, d, 1 + 2 * d)), np.arange(d)
    slopes[:, axis, 1 + axis] = 1
    slopes[:, axis, 1 + d + axis] = 2 * points - 1
    return slopes
