"""The region of a descent under constraints: a quadratic model of every output, and a merit."""

from collections.abc import Callable
from typing import Self

import numpy as np
from attrs import evolve, frozen

from lago._core.limits import Limits
from lago._core.records import EPSILON, Array, Evaluation, Mask, Proposal, Task
from lago.local._edges import separating_plane, solve_within
from lago.local._program import Program, Quadratics, Rows
from lago.local._region import QuadraticRegion
from lago.local._subproblem import model_gain

# The penalty exceeds the multipliers by this factor, leaves this share of a gain in feasibility as
# a gain in merit, and falls to no less than this share of itself in one step.
_PENALTY_MARGIN, _FEASIBILITY_CREDIT, _PENALTY_DECAY = 1.5, 0.3, 0.5
# The solver's precision is relative to the radius, so a step below this share is solved again.
_SHORT = 1e-3
# Failures within this many radii mark an edge.
_NEAR = 6
# Next to nothing, as a share of the violation.
_IDLE = 1e-3


@frozen(eq=False, kw_only=True)
class SQPRegion(QuadraticRegion):
    """The arrays have a row for each of the m outputs that are not linear."""

    limits: Limits
    jacobian: Array  # (m, d)
    curvatures: Array  # (m, d, d)
    norms: Array  # About the slopes' lengths, which take the outputs' units away
    multipliers: Array
    penalty: float = 0.0  # The merit is the value plus this times the violation.
    step: Array | None = None  # To the candidate
    n_updates: int = 0
    n_idle: int = 0  # Steps in a row that promise next to nothing towards feasibility
    is_at_edge: bool = False  # Of `space_constraint`, for the step
    is_at_failures: bool = False
    needs_gradient: bool = True

    def outputs_of(self, point: Evaluation) -> Array:
        return np.zeros(0) if point.outputs is None else point.outputs[self.limits.n_linear :]

    def slopes_of(self, point: Evaluation) -> Array:
        """Of the value and of the outputs, (1 + m, d); NaN where not known."""
        slopes = np.full((1 + len(self.norms), len(point.x)), np.nan)
        if point.gradient is not None:
            slopes[0], slopes[1:] = (
                point.gradient,
                np.nan if point.jacobian is None else point.jacobian,
            )
        return slopes

    def fitted_rows(self, point: Evaluation) -> Mask:
        return np.asarray(np.isnan(self.slopes_of(point)).any(axis=1))

    @property
    def merit(self) -> float:
        return self.centre.value + self.penalty * self._violation(self.outputs_of(self.centre))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.limits.low[self.limits.n_linear :], self.limits.high[self.limits.n_linear :]

    @property
    def is_feasible(self) -> bool:
        return self.centre.outputs is None or not self.limits.violation(self.centre.outputs)

    def _violation(self, outputs: Array) -> float:
        """About the distance to the feasible set."""
        return float(np.linalg.norm((outputs - np.clip(outputs, *self.bounds)) / self.norms))

    def _restoration(self, step: Array) -> float:
        """The decrease in violation by the models."""
        models = Quadratics(self.outputs_of(self.centre), self.jacobian, self.curvatures)
        return self._violation(models.values) - self._violation(models(step)[0])

    def gain(self, step: Array) -> float:
        return super().gain(step) + self.penalty * self._restoration(step)

    def ratio(self, trial: Evaluation) -> float:
        if trial.failed or not (predicted := self.gain(self.step_to(trial))) > 0:
            return -np.inf
        before, after = (self._violation(self.outputs_of(e)) for e in (self.centre, trial))
        return (self.centre.value - trial.value + self.penalty * (before - after)) / predicted

    @property
    def resolution(self) -> float:
        # A limit is only as sharp as the rounding of the terms that make up its output.
        sizes = self.frame.sizes(self.centre)
        terms = np.abs(self.jacobian) @ sizes + np.abs(self.outputs_of(self.centre))
        return super().resolution + 4 * EPSILON * float(np.abs(self.multipliers) @ terms)

    def candidate(self, task: Task) -> Proposal | None:
        if self.check:
            return super().candidate(task)
        if self.step is None or not self.frame.resolves(self.step, self.centre, task):
            return None
        gain = self.gain(self.step)
        is_worthwhile = self.resolution * self.is_feasible < gain < np.inf
        return self.frame.place(self.step, self.centre, gain) if is_worthwhile else None

    def planned(self, task: Task) -> Self:
        """With the next step, its multipliers, and a penalty under which it is a gain."""
        models, radius = (self.gradient, self.hessian, self.jacobian, self.curvatures), self.radius
        if not (radius > 0 and all(np.isfinite(part).all() for part in models)):
            return evolve(self, step=None)
        for _ in range(3):
            program, to_step, to_multipliers = self.program(radius, task)
            plane = self._plane_before_failures(to_step, task)
            program = evolve(program, hard=(*program.hard, plane)) if plane else program
            z, multipliers, cut = solve_within(program, self._test(to_step, task))
            if np.linalg.norm(z) > _SHORT:
                break
            radius *= max(10 * float(np.linalg.norm(z)), _SHORT**2)
        step, multipliers = to_step @ z, multipliers * to_multipliers
        loss, restored = -model_gain(self.gradient, self.hessian, step), self._restoration(step)
        penalty = max(
            _PENALTY_DECAY * self.penalty,
            _PENALTY_MARGIN * float(np.linalg.norm(multipliers * self.norms)),
            loss / restored / (1 - _FEASIBILITY_CREDIT) if restored > 0 else 0.0,
        )
        penalty = penalty or float(np.linalg.norm(self.gradient * self.frame.scale)) or 1.0
        is_at_failures = plane is not None and bool(plane.at(z)[0] > plane.high - _SHORT)
        region = evolve(self, is_at_edge=cut is not program, is_at_failures=is_at_failures)
        is_idle = not self.is_feasible and restored < _IDLE * self._violation(
            self.outputs_of(self.centre)
        )
        region = evolve(region, n_idle=self.n_idle + 1 if is_idle else 0)
        return evolve(region, step=step, multipliers=multipliers, penalty=penalty)

    def program(self, radius: float, task: Task) -> tuple[Program, Array, Array]:
        """The subproblem in the unit ball, and what takes its step and its multipliers back."""
        extents = np.where(task.continuous, radius * self.frame.scale, 0.0)
        to_step, extents = np.diag(extents)[:, task.continuous], extents[task.continuous]
        gradient, hessian = self.gradient @ to_step, to_step.T @ self.hessian @ to_step
        size = float(np.linalg.norm(gradient) + 0.01 * np.linalg.norm(hessian)) or 1.0
        objective = Quadratics(np.zeros(1), gradient[None] / size, hessian[None] / size)

        units, outputs = radius * self.norms, self.outputs_of(self.centre)
        slopes, curvatures = self.jacobian @ to_step, to_step.T @ self.curvatures @ to_step
        models = Quadratics(0 * outputs, slopes / units[:, None], curvatures / units[:, None, None])
        soft = Rows(models, *((side - outputs) / units for side in self.bounds))
        room = (side[task.continuous] / extents for side in self.frame.room(self.centre))
        return (
            Program(objective, soft, (self._linear(to_step, task),), *room),
            to_step,
            size / units,
        )

    def _linear(self, to_step: Array, task: Task) -> Rows:
        position, n = self.frame.position(self.centre), self.limits.n_linear
        (start, slopes), low, high = (
            task.linear(position),
            self.limits.low[:n],
            self.limits.high[:n],
        )
        units = np.linalg.norm(slopes @ to_step, axis=1)
        moves = units > 0

        def at(z: Array) -> tuple[Array, Array]:
            changes, slopes = task.linear(position, to_step @ z)
            return changes[moves] / units[moves], (slopes @ to_step)[moves] / units[moves, None]

        # What rounding has left of a violation is not worth a step.
        within = np.clip(start, low, high)
        start = np.where(np.abs(start - within) <= self.limits.tolerance[:n], within, start)
        return Rows(at, *((side - start)[moves] / units[moves] for side in (low, high)))

    def _test(self, to_step: Array, task: Task) -> Callable[[Array], bool]:
        return lambda z: task.permits(self.frame.place(to_step @ z, self.centre, 0.0).x)

    def _plane_before_failures(self, to_step: Array, task: Task) -> Rows | None:
        def near(points: tuple[Evaluation, ...]) -> Array:
            steps = np.array([self.step_to(e) for e in points]).reshape(-1, task.n_dims)
            z = steps[:, task.continuous] / to_step.sum(axis=0)
            return np.asarray(z[np.linalg.norm(z, axis=1) < _NEAR])

        failed = near(self.failed)
        return (
            separating_plane(near((self.centre, *self.neighbours)), failed) if len(failed) else None
        )

    def reduced_gradient(self, task: Task) -> Array:
        """What the limits that are active at the centre leave of the gradient."""
        program, to_step, _ = self.program(0.01 * float(self.frame.sizes(self.centre).min()), task)
        gradient = (self.gradient @ to_step)[None]
        program = evolve(program, objective=Quadratics(np.zeros(1), gradient))
        left = program.balance(0 * program.lower, (program.soft,))[1]
        return np.asarray(to_step @ (left / to_step.sum(axis=0) ** 2))
