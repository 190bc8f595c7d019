"""The region of a fit's descent: a model of each residual, and the step that minimises it."""

from typing import Self

import numpy as np
from attrs import evolve, frozen

from lago._core.records import Array, Task
from lago.local._region import QuadraticRegion
from lago.local._residual_model import ResidualModel, fit_model
from lago.local._subproblem import solve_in_box

# The region's extents follow this power of the Jacobian's columns, between a ball in the box (0)
# and Moré's scaling (1), and take no column to be shorter than this share of the longest.
_SCALING, _SHORTEST_COLUMN = 0.75, 1e-3
# On a bound an amplitude or a rate often switches other parameters off. So a step covers only this
# share of the way to one, until it is within that share of the box.
_TOWARDS_BOUND, _BESIDE_BOUND = 0.6, 0.02
# Of each method on the model, which stops once an iteration adds this share to the gain.
_N_ITERATIONS, _NEGLIGIBLE = 4, 1e-3


@frozen(eq=False, kw_only=True)
class ResidualRegion(QuadraticRegion):
    """Its `gradient` and `hessian` are the model's, at the centre."""

    model: ResidualModel
    sides: Array  # Of a sensible box
    step: Array  # To the candidate
    has_jacobian: bool
    n_fills: int = 0  # Of gaps among the points, since the last step by the model
    mismatches: tuple[float, ...] = ()  # Of a given Jacobian, over the latest short steps
    earlier_slopes: Array | None = None  # Of a fitted model, before the closest points

    def gain(self, step: Array) -> float:
        return self.model.gain(step)

    @property
    def clearance(self) -> float:
        # A ball around so long an ellipsoid would leave global steps only the corners.
        return min(self.radius * float(np.min(self.frame.scale)), float(np.linalg.norm(self.step)))

    @property
    def resolution(self) -> float:
        errors = self.model.rounding(self.frame.position(self.centre)) * self.model.start[:-1]
        weights = self.model.loss.weights(self.model.start[:-1])[1]
        return super().resolution + 2 * float(np.linalg.norm(weights * errors))

    @property
    def tolerance(self) -> float:
        return max(super().tolerance, 10 * self.resolution)

    def _minimiser(self, task: Task) -> tuple[Array, float]:
        return self.step, self.gain(self.step)

    def refitted(self, task: Task) -> Self:
        """With the model through the nearest neighbours, and a shape that suits it."""
        model, others = fit_model(self.centre, self.neighbours, self.frame, task, self.noise)
        gradient, gauss, hessian = model.expansion(np.zeros(task.n_dims))
        region = evolve(self, model=model, gradient=gradient, hessian=hessian)
        region = evolve(region, neighbours=(self.centre, *others))
        columns = np.sqrt(gauss.diagonal()) * self.sides
        is_known = self.has_jacobian or len(others) >= task.continuous.sum()
        extents = self.radius * self.frame.scale * np.ones(task.n_dims)
        # A new shape would open new gaps.
        if self.n_fills or not (is_known and 0 < columns.max() < np.inf):
            return region.with_extents(extents, task)
        shape = self.sides / np.maximum(columns / columns.max(), _SHORTEST_COLUMN) ** _SCALING
        # An axis that the cube cuts short must not hold the others back.
        is_cut = extents > max(0.99 * self.max_radius(task), extents[task.continuous].min())
        same_volume = np.exp(np.log(extents / shape)[task.continuous & ~is_cut].mean())
        return region.with_extents(same_volume * shape, task)

    def planned(self, task: Task) -> Self:
        """With the model's minimiser, by Gauss-Newton iterations and then Newton's.

        The first may climb on the way: a step that leaves a curved valley is followed by one back.
        """
        best = step = np.zeros(task.n_dims)
        most = 0.0
        for _ in range(_N_ITERATIONS):
            gradient, gauss, _ = self.model.expansion(step)
            step = self._target(gradient, gauss, step, task)
            if (gain := self.gain(step)) > most:
                best, most, before = step, gain, most
                if self._is_done(before, most):
                    break
        for _ in range(_N_ITERATIONS):
            gradient, _, hessian = self.model.expansion(best)
            way, before = self._target(gradient, hessian, best, task) - best, most
            for share in (1, 0.3, 0.1, 0.01):
                if (gain := self.gain(best + share * way)) > most:
                    best, most = best + share * way, gain
                    break
            if self._is_done(before, most):
                break
        return evolve(self, step=best)

    def _is_done(self, before: float, gain: float) -> bool:
        return gain - before <= _NEGLIGIBLE * min(gain, self.centre.value - gain)

    def _target(self, gradient: Array, hessian: Array, at: Array, task: Task) -> Array:
        """The best step in the region for the quadratic with these derivatives at the step `at`."""
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return at
        frame, movable, z = self.frame, task.continuous, np.zeros(task.n_dims)
        room = np.array(frame.room(self.centre))
        room *= np.where(np.abs(room) > _BESIDE_BOUND * self.sides, _TOWARDS_BOUND, 1) / frame.scale
        slopes, bends = (gradient - hessian @ at) * frame.scale, hessian * frame.squares
        z[movable] = solve_in_box(
            slopes[movable], bends[movable][:, movable], self.radius, *room[:, movable]
        )
        return z * frame.scale
