"""What the trust regions share: a quadratic model, its candidate, and what they find out."""

from typing import Any, Generic, Self, TypeVar

import numpy as np
from attrs import evolve, field, frozen

from lago._core.precision import rounding_of, scales_at, tolerance_at
from lago._core.records import Array, Ending, Evaluation, Proposal, Region, Task
from lago.local._frame import Frame
from lago.local._subproblem import model_gain, solve_in_box

R = TypeVar("R", bound="QuadraticRegion")
# Within this share of its variables a smooth function is linear, so what else shows is noise.
ROUGH_STEP = 1e-5
# The region stays a ball until the curvatures call for extents that differ by this factor.
_MAX_MISFIT = 100
_MAX_STRETCH = 10
# A check that shows nothing is repeated this many times as far out.
GROWTH = 30
# As shares of the objective's scale: noise that ends a descent, and that is worth no warning.
_MAX_NOISE = 1e-3
_ROUNDING_NOISE = 1e-7


@frozen
class Miss:
    length: float
    change: float  # |Δf|
    promise: float  # |Δf| by the model


@frozen(eq=False)
class Check(Generic[R]):
    """Evaluations that test the model instead of following it."""

    step: Array  # From the centre to the next of them
    gain: float  # What is at stake

    def wants_gradient(self) -> bool:
        return False

    def after(self, region: R, trial: Evaluation, task: Task) -> "QuadraticRegion":
        """The region with the next check, or with what this one has shown."""
        return evolve(region, check=None)


@frozen(eq=False)
class QuadraticRegion(Region):
    gradient: Array
    hessian: Array
    noise: float  # Gains below it are not worth a step.
    spread: float  # A typical difference between values far apart
    misses: tuple[Miss, ...] = ()  # The bad steps since the last good one
    neighbours: tuple[Evaluation, ...] = ()  # The evaluations that the model is fitted to
    failed: tuple[Evaluation, ...] = ()
    frame: Frame = field(default=Frame())
    check: Check[Any] | None = None
    settled_at: float | None = None  # The centre's value at the last survey
    top: float | None = None  # The first centre's value

    def step_to(self, point: Evaluation) -> Array:
        return self.frame.offset(point, self.centre)

    def gain(self, step: Array) -> float:
        return model_gain(self.gradient, self.hessian, step)

    def ratio(self, trial: Evaluation) -> float:
        """ρ: the decrease achieved over the decrease predicted."""
        predicted = self.gain(self.step_to(trial))
        return (self.centre.value - trial.value) / predicted if predicted > 0 else -np.inf

    @property
    def resolution(self) -> float:
        """The smallest gain that the objective's values can confirm."""
        return max(self.noise, rounding_of(self.centre.value))

    @property
    def tolerance(self) -> float:
        """The gain that may be left at a minimum."""
        return tolerance_at(self.centre.value, self.noise)

    @property
    def height(self) -> float:
        """The objective's scale, as far as it is known."""
        return max(self.spread, 0.0 if self.top is None else self.top - self.centre.value)

    def candidate(self, task: Task) -> Proposal | None:
        """The model's minimiser, unless the step or its gain is too small to measure."""
        if check := self.check:
            return self.frame.place(check.step, self.centre, max(check.gain, self.resolution))
        if not (np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all()):
            return None
        step, gain = self._minimiser(task)
        is_worthwhile = (
            self.frame.resolves(step, self.centre, task) and self.resolution < gain < np.inf
        )
        return self.frame.place(step, self.centre, gain) if is_worthwhile else None

    def _minimiser(self, task: Task) -> tuple[Array, float]:
        frame = self.frame
        step = self._solved(self.gradient * frame.scale, self.hessian * frame.squares, task)
        step = step * frame.scale
        if frame.origin is None:
            step = frame.place(step, self.centre, 0.0).x - self.centre.x
        return step, self.gain(step)

    def _solved(self, gradient: Array, hessian: Array, task: Task) -> Array:
        """The best step of this model within the region and the cube, all in the frame."""
        z, movable = np.zeros(len(gradient)), task.continuous
        room = ((side / self.frame.scale)[movable] for side in self.frame.room(self.centre))
        z[movable] = solve_in_box(
            gradient[movable], hessian[movable][:, movable], self.radius, *room
        )
        return z

    def max_radius(self, task: Task) -> float:
        """Half the diagonal leaves room for global steps, of which a guess's descent has none."""
        is_alone = self.frame.origin is not None and not self.spread
        return half_diagonal(task) * (2 if is_alone else 1)

    def with_extents(self, extents: Array, task: Task) -> Self:
        """The region as an ellipsoid with these half-axes, as far as the cube allows."""
        extents = np.clip(extents, 1e-100, self.max_radius(task))
        radius, frame = extents[task.continuous].max(), self.frame.with_extents(extents, task)
        return evolve(self, radius=float(radius), frame=frame)

    def stretched(self, radius: float, task: Task) -> Self:
        """With this radius, but longer along coordinates whose curvature is far the lowest."""
        extents = radius * self.frame.scale * task.continuous
        roots = np.sqrt(np.abs(self.hessian.diagonal())) * extents
        stretch = np.clip(roots.max() / np.maximum(_MAX_MISFIT * roots, 1e-300), 1, _MAX_STRETCH)
        return self.with_extents(extents * stretch, task)

    def with_check(self, check: Check[Any]) -> Self:
        reach = float(np.linalg.norm(check.step))
        return evolve(self, check=check, radius=max(self.radius, reach))

    def with_miss(self, trial: Evaluation) -> tuple[Miss, ...]:
        if trial.failed:
            return self.misses
        step, change = self.step_to(trial), abs(trial.value - self.centre.value)
        return (*self.misses, Miss(self.frame.length(step), change, abs(self.gain(step))))

    def with_noise(self, noise: float) -> Self:
        return evolve(self, noise=noise).reporting(noise=noise)

    @property
    def is_swamped(self) -> bool:
        """Whether the noise is a matter for the surrogate, which can average it."""
        return self.noise > _MAX_NOISE * (self.height + abs(self.centre.value))

    @property
    def last_promise(self) -> float:
        return self.misses[-1].promise if self.misses else 0.0

    def after_failure(self, task: Task) -> Self:
        """Ended, if failed trials have left the region too small to be worth another."""
        extents = np.where(task.continuous, self.radius * self.frame.scale, 0.0)
        # The last steps of any descent are that small, and may meet a stray failure.
        is_blocked = self.failures > 1 and self.shortness(extents, task) > 1e3
        return self.finished(Ending.BLOCKED, task) if is_blocked else self

    def verdict(self) -> Ending | None:
        """That of the last survey, unless the region has made progress since."""
        if self.settled_at is None or self.settled_at - self.centre.value > self.tolerance:
            return None
        return self.report.ending

    def reporting(self, **findings: object) -> Self:
        return evolve(self, report=evolve(self.report, **findings))  # type: ignore[arg-type]

    def finished(self, ending: Ending, task: Task) -> Self:
        rough = self.report.noise > _ROUNDING_NOISE * (self.height + 10 * abs(self.centre.value))
        ended = evolve(self, ended=True, rough=rough, check=None)
        ended = evolve(ended, radius=0.0) if self.report.noise else ended
        return ended.reporting(ending=ending, blur=self._blur(task))

    def _blur(self, task: Task) -> Array:
        """The half-widths of the part of the model that lies within a few tolerances."""
        roots = np.sqrt(np.abs(self.hessian.diagonal())) + 1e-150
        unitless = np.nan_to_num(self.hessian / roots / roots[:, None], posinf=0, neginf=0)
        curvatures, axes = np.linalg.eigh(unitless)
        widths = np.sqrt(20 * self.tolerance * axes**2 @ (1 / np.maximum(curvatures, 1e-12)))
        return np.where(task.continuous, np.minimum(widths / roots, 1.0), 0.0)

    def shortness(self, step: Array, task: Task) -> float:
        """The multiple of `step` over which a smooth objective is sure to be linear."""
        sides = scales_at(self.frame.position(self.centre), task) * self.frame.scale
        return ROUGH_STEP / max(float(np.linalg.norm(step / sides)), 1e-300)


def half_diagonal(task: Task) -> float:
    return float(np.sqrt(task.continuous.sum())) / 2
