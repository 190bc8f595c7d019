"""Fits the steps of probes into the limits that are known, which no evaluation may break."""

from collections.abc import Iterable

import numpy as np
from attrs import evolve

from lago._core.frame import to_steps
from lago._core.planes import Planes
from lago._core.records import EPSILON, Array, Evaluation, Task
from lago.local._region import DescentRegion
from lago.local._steps.edges import share_allowed
from lago.local._steps.limited import known_limits
from lago.local._steps.program import tangent_planes


class Room:
    """Around a region's centre, along the c continuous coordinates, in units of `extents`."""

    def __init__(self, region: DescentRegion, extents: Array, task: Task) -> None:
        self.region, self.task, self.extents = region, task, extents
        self.to_step = to_steps(extents, task)
        self.start = start = np.zeros(self.to_step.shape[1])
        limits = (rows.widened(start) for rows in known_limits(region, self.to_step, task))
        self.planes = planes = tangent_planes(tuple(limits), start)
        self.equalities = planes.normals[planes.low == planes.high]
        edges = region.plan.edges if region.plan else None
        edges = planes.normals[:0] if edges is None else edges @ self.to_step
        self.edges = edges / np.linalg.norm(edges, axis=1, keepdims=True)
        # A point on a linear limit is off it by rounding, and so are the steps between such points.
        sizes = np.abs(self.in_ball(region.frame.position(region.centre)))
        blur = np.append(start, 8 * EPSILON * np.abs(planes.normals[len(start) :]) @ sizes)
        self._loose = evolve(planes, low=planes.low - blur, high=planes.high + blur)

    def in_ball(self, steps: Array) -> Array:
        return np.asarray((steps / self.extents)[..., self.task.continuous])

    def multiples(self, points: Iterable[Evaluation], steps: Array) -> Array:
        """How far along its step each point lies, (k, 1)."""
        found, wanted = self.in_ball(self.region.steps_to(points)), self.in_ball(steps)
        return np.asarray(((found * wanted).sum(axis=1) / (wanted * wanted).sum(axis=1))[:, None])

    def reach(self, step: Array) -> float:
        """The largest multiple of `step` that keeps the bounds and the linear constraints."""
        return float(self._loose.reach(self.start, self.in_ball(step)).min())

    def nearest(self, step: Array) -> Array:
        if self.reach(step) >= 1:
            return step
        planes, size = self.planes, float(np.linalg.norm(z := self.in_ball(step)))
        found = Planes.of(planes.normals, planes.low / size, planes.high / size).nearest(z / size)
        # Rounding must not take it off a bound.
        z = 0 * z if found is None else size * np.where(np.abs(found) < 1e-12, 0, found)
        return np.asarray(self.to_step @ z)

    def permits(self, step: Array) -> bool:
        return self.task.permits(self.region.frame.place(step, self.region.centre, 0.0).x)

    def permitted(self, step: Array) -> Array:
        """`step`, pulled back onto the edge of `space_constraint` if it lies beyond."""
        if self.permits(step):
            return step
        inward = -self.edges.sum(axis=0) / max(len(self.edges), 1)
        inside = step + self.to_step @ inward * np.linalg.norm(self.in_ball(step))
        inside = inside if self.reach(inside) >= 1 and self.permits(inside) else 0 * step
        return inside + share_allowed(inside, step, self.permits, 1.0) * (step - inside)

    def kept(self, changed: Array, step: Array) -> float:
        """The share of `step` that is left in `changed`, either way."""
        z = self.in_ball(step)
        return float(abs(self.in_ball(changed) @ z) / (z @ z))

    def fits(self, step: Array) -> bool:
        return self.reach(step) >= 1 and self.kept(self.permitted(step), step) >= 0.9

    def either_way(self, step: Array) -> Array:
        """`step` if it fits, or else as much as fits of it or of its opposite."""
        ahead = self.permitted(self.nearest(step))
        if (share := self.kept(ahead, step)) >= 0.9:
            return ahead
        back = self.permitted(self.nearest(-step))
        return back if self.kept(back, step) > share else ahead

    def generic(self, lengths: Array) -> Array:
        """A step of about these lengths that is square to nothing in particular."""
        turns = np.cos(1 + 2.4 * np.arange(len(lengths)))
        step = lengths * (turns + np.sign(turns)) / 2 * self.task.continuous
        lower, upper = self.region.frame.room(self.region.centre)
        return self.either_way(np.where((step < lower) | (step > upper), -step, step))
