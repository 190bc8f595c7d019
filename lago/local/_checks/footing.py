"""The limits that hold the centre, and what their multipliers leave of the gradient."""

import numpy as np
from attrs import evolve

from lago._core.planes import balance, null_space
from lago._core.precision import lengths_of
from lago._core.records import Array, Indices, Mask, Task
from lago.local._region import DescentRegion
from lago.local._steps.limited import ON_EDGE
from lago.local._steps.room import Room

# As a share of the variables: a limit this near is active. Unit normals this near are the same.
_NEAR, _SAME = 1e-9, 1e-5


class Footing(Room):
    """The k sides of limits that are active. Its `region` has their multipliers.

    Attributes:
        normals: Outward and of length 1, (k, c). An equality has two.
        is_known: It is a bound, a linear constraint or an edge, which no probe may pass.
        forces: The multipliers on the normals. A side `holds` by its force, or as an equality.
        left: The Lagrangian's gradient, and `hessian` its Hessian by the models.
        slack: What going right up to the limits would gain.
        tolerance: The gain that may be left.
    """

    def __init__(self, region: DescentRegion, task: Task) -> None:
        super().__init__(region, region.frame.sizes(region.centre), task)
        planes, slopes, m = self.planes, region.models.slopes @ self.to_step, len(region.norms)
        slopes[~np.isfinite(slopes).all(axis=1)] = 0  # Of a fit that has failed
        lengths = np.where((lengths := lengths_of(slopes[1:])) > 0, lengths, 1.0)
        normals = np.vstack([slopes[1:] / lengths[:, None], planes.normals, self.edges])
        low, high = ((side - region.values[1:]) / lengths for side in region.bounds)
        above = np.concatenate([high, planes.high, np.zeros(len(self.edges))])
        below = -np.concatenate([low, planes.low, np.full(len(self.edges), -np.inf)])
        blur = np.append(3 * region.errors[1:] / lengths, np.zeros(len(normals) - m))
        near = blur + _NEAR
        # A step lands on a bound to the last digits, and a tiny amplitude is not on one.
        box = slice(m, m + len(self.start))
        near[box] = blur[box] = self.in_ball(region.shortest(task))
        is_equality = above + below <= 2 * near
        is_near = np.array([above, below]) <= near
        sides, rows = np.nonzero((is_near | (is_near[::-1] & is_equality)) & normals.any(axis=1))

        self.normals = (signs := np.where(sides, -1.0, 1.0))[:, None] * normals[rows]
        self.is_known, self.is_equality = rows >= m, is_equality[rows]
        # Huge forces on the slight difference between dependent limits would balance anything.
        unseen = null_space(self.normals, _SAME)
        self.forces = balance(self.normals - self.normals @ unseen @ unseen.T, slopes[0])[0]
        self.left = slopes[0] + self.forces @ self.normals
        self.holds = (self.forces > 0) | self.is_equality
        gaps = np.where(sides, below[rows], above[rows])
        self.slack = float(self.forces @ np.maximum(gaps - blur[rows], 0))
        multipliers = np.bincount(rows, signs * self.forces, len(normals))[:m] / lengths
        self.region = region = evolve(region, multipliers=multipliers)
        self.weights, self.matters = region.weights, region.weights != 0
        self.hessian = self.to_step.T @ region.models.lagrangian(self.weights) @ self.to_step
        # An edge is found by bisection, and is known no better than that.
        self.tolerance = region.tolerance + ON_EDGE * self.forces.sum() * bool(len(self.edges))

    @property
    def has_slopes(self) -> bool:
        """Whether all outputs that matter come with slopes to believe. Probes prove nothing."""
        is_trusted = self.region.models.is_trusted[self.matters].all()
        return bool(is_trusted and not self.task.has_probes and not len(self.edges))

    def along(self, sides: Mask) -> Array:
        """A basis (c, n) of the steps that keep these sides."""
        return null_space(self.normals[sides], _SAME)

    def principal(self, basis: Array) -> tuple[Array, Array]:
        """The Lagrangian's axes (c, n) in this span, at a unit diagonal, and its bends on them."""
        reduced = np.nan_to_num(basis.T @ self.hessian @ basis, posinf=0, neginf=0)
        roots = np.sqrt(np.abs(reduced.diagonal()))
        roots = np.maximum(roots, 1e-100 * roots.max(initial=0) + 1e-150)
        bends, axes = np.linalg.eigh(reduced / roots / roots[:, None])
        return basis / roots @ axes, bends

    def leaving(self, sides: Mask) -> tuple[Array, Indices]:
        """Steps (n, c) that leave one side each and keep the others; and which side that is."""
        chosen, across = [], self.normals.copy()
        order = np.lexsort((-self.forces, ~(self.is_equality & self.is_known)))
        for side in order[sides[order]]:
            if (length := np.linalg.norm(across[side])) > _SAME:
                chosen.append(side)
                across -= np.outer(across @ across[side], across[side]) / length**2
        steps = -np.linalg.pinv(self.normals[chosen]).T
        return np.where(np.abs(steps) > 1e-12, steps, 0.0), np.array(chosen, dtype=np.intp)
