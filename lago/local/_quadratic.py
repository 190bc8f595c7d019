"""What the trust regions share: a quadratic model, its candidate, and the test for roughness."""

from typing import Self

import numpy as np
from attrs import evolve, field, frozen

from lago._contracts import require
from lago._posterior import Posterior
from lago._precision import rounding_of, scales_at, tolerance_at
from lago._records import Array, Ending, Evaluation, Proposal, Region, Task
from lago._run import Run, spread
from lago.local._correction import Correction
from lago.local._frame import Frame
from lago.local._subproblem import model_gain, solve_in_box

# Within this share of its variables a smooth function is linear, so what else shows is noise.
ROUGH_STEP = 1e-5
# The region stays a ball until the curvatures call for extents that differ by this factor.
_MAX_MISFIT = 100
_MAX_STRETCH = 10
# A check that shows nothing is repeated this many times as far out.
GROWTH = 30
# A convex function gains at most what its slope promises. A corrected model that promises this
# many times more, and that many times the last gain too, has guessed, unless it is determined.
_CREDIBLE = 1.5
_CREDIBLE_GROWTH = 5
# As a share of the objective's scale.
_MAX_NOISE = 1e-3


@frozen
class Miss:
    length: float
    change: float  # |Δf|
    promise: float  # |Δf| by the model


@frozen(eq=False)
class Check:
    """Evaluations that test the model instead of following it."""

    step: Array  # From the centre to the next of them
    gain: float  # What is at stake

    def wants_gradient(self) -> bool:
        return False

    def after(self, region: "QuadraticRegion", trial: Evaluation, task: Task) -> "QuadraticRegion":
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
    n_updates: int = 0  # Of the Hessian
    correction: Correction | None = None  # Added to the quadratic, in the frame's coordinates
    frame: Frame = field(default=Frame())
    check: Check | None = None
    settled_at: float | None = None  # The centre's value at the last survey
    top: float | None = None  # The first centre's value
    # The latest changes in value over those by the gradients.
    ratios: tuple[float, ...] = ()
    is_vouched_for: bool = False  # An audit has found no fault in the gradient.
    last_gain: float = 0.0  # Of the latest accepted step
    is_blind: bool = False  # The Hessian has seen no data yet.
    is_wary: bool = False  # Values and gradients disagree, so the model takes the gradients alone.
    handed_over: bool = False  # From the gradient to the values
    # Worth finding only once. `evolve` does not copy it, so it cannot go stale.
    _corrected_candidate: Proposal | None = field(default=None, init=False)

    def step_to(self, point: Evaluation) -> Array:
        return self.frame.offset(point, self.centre)

    def gain(self, step: Array) -> float:
        missed = self.correction.at(step / self.frame.scale)[0] if self.correction else 0.0
        return model_gain(self.gradient, self.hessian, step) - missed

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
        if self.check:
            return self.frame.place(
                self.check.step, self.centre, max(self.check.gain, self.resolution)
            )
        if self._corrected_candidate:
            return self._corrected_candidate
        if not (np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all()):
            return None
        step, gain = self._minimiser(task)
        candidate = None
        if self.frame.resolves(step, self.centre, task) and self.resolution < gain < np.inf:
            candidate = self.frame.place(step, self.centre, gain)
        if self.correction:
            object.__setattr__(self, "_corrected_candidate", candidate)
        return candidate

    def _minimiser(self, task: Task) -> tuple[Array, float]:
        """One solve for the quadratic; with a correction, the best of three Newton steps."""
        scale, movable = self.frame.scale, task.continuous
        gradient, hessian = self.gradient * scale, self.hessian * self.frame.squares
        lower, upper = (side / scale for side in self.frame.room(self.centre))

        def solve(gradient: Array, hessian: Array) -> Array:
            z = np.zeros(len(gradient))
            model = gradient[movable], hessian[movable][:, movable]
            z[movable] = solve_in_box(*model, self.radius, lower[movable], upper[movable])
            return z

        if self.correction is None:
            step = solve(gradient, hessian) * scale
            if self.frame.origin is None:
                step = self.frame.place(step, self.centre, 0.0).x - self.centre.x
            return step, self.gain(step)
        z = np.zeros(len(gradient))
        best, (_, slope, bend) = (z, 0.0), self.correction.at(z)
        for _ in range(3):
            linearised = gradient + slope - bend @ z, hessian + bend
            if not all(np.isfinite(part).all() for part in linearised):
                break
            missed, slope, bend = self.correction.at(z := solve(*linearised))
            gain = model_gain(gradient, hessian, z) - missed
            credible = max(-_CREDIBLE * float(gradient @ z), _CREDIBLE_GROWTH * self.last_gain)
            if gain > best[1] and (gain <= credible or self.correction.is_determined):
                best = z * scale, gain
        return best

    def with_extents(self, extents: Array, task: Task) -> Self:
        """The region as an ellipsoid with these half-axes, as far as the cube allows."""
        extents = np.clip(extents, 1e-100, max_radius(task))
        radius, frame = extents[task.continuous].max(), self.frame.with_extents(extents, task)
        return evolve(self, radius=float(radius), frame=frame, correction=None)

    def stretched(self, radius: float, task: Task) -> Self:
        """With this radius, but longer along coordinates whose curvature is far the lowest."""
        extents = radius * self.frame.scale * task.continuous
        roots = np.sqrt(np.abs(self.hessian.diagonal())) * extents
        stretch = np.clip(roots.max() / np.maximum(_MAX_MISFIT * roots, 1e-300), 1, _MAX_STRETCH)
        return self.with_extents(extents * stretch, task)

    def with_check(self, check: Check) -> Self:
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

    def is_cornered(self, task: Task) -> bool:
        """Whether failed trials have left the region too small to be worth another."""
        extents = np.where(task.continuous, self.radius * self.frame.scale, 0.0)
        return self.shortness(extents, task) > 1e3

    def verdict(self) -> Ending | None:
        """That of the last survey, unless the region has made progress since."""
        if self.settled_at is None or self.settled_at - self.centre.value > self.tolerance:
            return None
        return self.report.ending

    def reporting(self, **findings: object) -> Self:
        return evolve(self, report=evolve(self.report, **findings))  # type: ignore[arg-type]

    def finished(self, ending: Ending, task: Task) -> Self:
        # The rounding of a long computation, or of single precision, is not worth a warning.
        rough = self.report.noise > 1e-7 * self.height + 1e-6 * abs(self.centre.value)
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

    def noise_shown_by(self, trial: Evaluation, task: Task) -> float:
        """The size of the noise or of the steps that this trial reveals, or 0.

        A smooth function changes in proportion to a very short step. Noise changes as much as
        over a far longer one, and a stepped function not at all.
        """
        if trial.failed:
            return 0.0
        *earlier, new = misses = self.with_miss(trial)
        if new.change == 0:
            # One tie can be a step to the mirror image.
            ties = [miss for miss in misses if miss.change == 0]
            if len(ties) < 2:
                return 0.0
            return max(max(tie.promise, self.spread * tie.length**2) for tie in ties)
        longer = sorted(
            (m for m in earlier if m.length >= 100 * new.length), key=lambda m: m.length
        )
        slope = max((m.change / m.length for m in longer[:3]), default=np.inf)
        is_short = self.shortness(self.step_to(trial), task) >= 1
        return new.change if is_short and new.change > 30 * slope * new.length else 0.0


def max_radius(task: Task) -> float:
    """Half the diagonal."""
    return float(np.sqrt(task.continuous.sum())) / 2


def first_radius(centre: Evaluation, posterior: Posterior, run: Run) -> float:
    """Half a lengthscale, but well short of any better point, whose basin is known already."""
    task = run.task
    gaps = task.distance(run.points[run.values < centre.value], centre.x)
    lengthscale = (posterior.lengthscale * np.ones(task.n_dims))[task.continuous]
    radius = min(float(np.exp(np.log(lengthscale).mean())) / 2, max_radius(task))
    return float(np.min(0.3 * gaps[gaps > 0], initial=radius))


def first_hessian(posterior: Posterior, x: Array, task: Task) -> Array:
    hessian = posterior.mean_hessian(x)
    require(
        np.shape(hessian) == (len(x),) * 2, posterior, "the mean's Hessian must have shape (d, d)"
    )
    hessian = np.where(task.continuous & task.continuous[:, None], hessian, 0.0)
    return hessian if np.isfinite(hessian).all() else np.zeros((len(x), len(x)))


def is_on_plateau(centre: Evaluation, run: Run) -> bool:
    """Whether several points share the centre's value to the last digit, and it has no slope."""
    apart = run.task.distance(run.points[run.values == centre.value], centre.x) > 0.01
    return apart.sum() >= 2 and not (centre.gradient is not None and centre.gradient.any())


def noise_of(posterior: Posterior, task: Task) -> float:
    return task.noise**0.5 if isinstance(task.noise, float) else posterior.noise


def spread_of(run: Run) -> float:
    return spread(run.values[np.array([e.kind != "local" for e in run.history], dtype=bool)])
