"""Linear limits on a step: the nearest point that keeps them, and their multipliers."""

from typing import Self

import daqp
import numpy as np
from attrs import frozen
from scipy.optimize import nnls

from lago._core.precision import lengths_of
from lago._core.records import Array, Mask

# In units of the radius: a limit this near is active, and one passed by this much is broken.
ACTIVE, BROKEN = 1e-9, 1e-11
# A unit normal this near the span of the others follows from them.
_DEPENDENT = 1e-9
_SOLVED = 1


def null_space(normals: Array, dependent: float = _DEPENDENT) -> Array:
    """An orthonormal basis (c, k) of what is square to unit normals. It is exact on the axes."""
    is_axis = (normals != 0).sum(axis=1) <= 1
    free = ~normals[is_axis].any(axis=0)
    basis = np.eye(normals.shape[1])[:, free]
    if is_axis.all() or not free.any():
        return basis
    _, sizes, axes = np.linalg.svd(normals[~is_axis][:, free])
    return np.asarray(basis @ axes[(sizes > dependent).sum() :].T)


def balance(normals: Array, gradient: Array) -> tuple[Array, Array]:
    """The multipliers λ ≥ 0 on outward normals that best cancel a gradient, and what is left."""
    size = np.abs(gradient).max(initial=0)
    if not (len(normals) and 0 < size < np.inf and np.isfinite(normals).all()):
        return np.zeros(len(normals)), gradient
    try:
        multipliers = size * nnls(normals.T, -gradient / size, maxiter=100 * len(normals))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(len(normals)), gradient
    return multipliers, gradient + multipliers @ normals


@frozen(eq=False)
class Planes:
    """`low <= normals @ z <= high`. The normals have length 1, after division by `lengths`."""

    normals: Array
    low: Array
    high: Array
    lengths: Array

    @classmethod
    def of(cls, slopes: Array, low: Array, high: Array) -> Self:
        lengths = lengths_of(slopes)
        slopes, lengths = (
            slopes * (lengths > BROKEN)[:, None],
            np.where(lengths > BROKEN, lengths, 1.0),
        )
        return cls(slopes / lengths[:, None], low / lengths, high / lengths, lengths)

    def nearest(self, target: Array) -> Array | None:
        """None if there is no point."""
        return self.solved(-target, np.eye(len(target)))

    def solved(self, gradient: Array, hessian: Array) -> Array | None:
        """A strictly convex quadratic's minimiser, by DAQP. None unless that is known to hold."""
        if not np.isfinite([*self.normals, gradient]).all() or np.isnan(self.high - self.low).any():
            return None
        sides = np.clip([self.high, self.low], -1e30, 1e30)
        matrices = (np.ascontiguousarray(part) for part in (hessian, gradient, self.normals))
        z, _, status, _ = daqp.solve(*matrices, *sides, primal_tol=BROKEN / 10)
        values = self.normals @ z
        holds = (values <= self.high + BROKEN) & (values >= self.low - BROKEN)
        return np.asarray(z) if status == _SOLVED and holds.all() else None

    def reach(self, z: Array, way: Array) -> Array:
        """For each limit, the multiple of `way` that takes `z` to it."""
        rates = self.normals @ way
        moves = np.abs(rates) > 1e-12 * np.abs(way).max()
        room = np.where(rates > 0, self.high, self.low) - self.normals @ z
        return np.where(moves, np.maximum(room / np.where(moves, rates, 1), 0), np.inf)

    def multipliers(self, z: Array, gradient: Array, radius: float) -> tuple[Array, Array]:
        """Positive at an upper limit, on the slopes as given; and what is left of the gradient."""
        at_high, at_low = self.active(z)
        ball = [z / radius] * bool(np.linalg.norm(z) > radius * (1 - 1e-6))
        normals = np.vstack([self.normals[at_high], -self.normals[at_low], *ball])
        (weights, left), multipliers = balance(normals, gradient), np.zeros(len(self.low))
        multipliers[at_high] += weights[: at_high.sum()]
        multipliers[at_low] -= weights[at_high.sum() :][: at_low.sum()]
        return multipliers / self.lengths, left

    def active(self, z: Array) -> tuple[Mask, Mask]:
        values = self.normals @ z
        return values >= self.high - ACTIVE, values <= self.low + ACTIVE
