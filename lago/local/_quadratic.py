"""What the trust regions share: a quadratic model, its candidate, and the test for roughness."""

import numpy as np
from attrs import evolve, field, frozen

from lago._contracts import require
from lago._old_pickles import DefaultsMissingFields
from lago._posterior import Posterior
from lago._records import Array, Evaluation, Proposal, Region, Task
from lago._run import Run, spread
from lago.local._correction import Correction
from lago.local._subproblem import model_gain, solve_in_cube

# The paper's 1e-7, for a box with sides of 10.
MIN_STEP = 1e-8
ROUGH_STEP = 1e-5
EPSILON = float(np.finfo(float).eps)


@frozen
class Miss:
    length: float
    change: float  # |Δf|
    promise: float  # |Δf| by the model


@frozen(eq=False)
class QuadraticRegion(Region, DefaultsMissingFields):
    gradient: Array
    hessian: Array
    noise: float  # Gains below it are not worth a step.
    spread: float  # A typical difference between values far apart
    misses: tuple[Miss, ...] = ()  # The bad steps since the last good one
    neighbours: tuple[Evaluation, ...] = ()  # The evaluations that the model is fitted to
    n_updates: int = 0  # Of the Hessian
    correction: Correction | None = None  # Added to the quadratic
    # Worth finding only once. `evolve` does not copy it, so it cannot go stale.
    _corrected_candidate: Proposal | None = field(default=None, init=False)

    def gain(self, x: Array) -> float:
        step = x - self.centre.x
        missed = self.correction.at(step)[0] if self.correction else 0.0
        return model_gain(self.gradient, self.hessian, step) - missed

    def ratio(self, trial: Evaluation) -> float:
        """ρ: the decrease achieved over the decrease predicted."""
        predicted = self.gain(trial.x)
        return (self.centre.value - trial.value) / predicted if predicted > 0 else -np.inf

    @property
    def resolution(self) -> float:
        """The smallest gain that the objective's values can confirm."""
        return max(self.noise, 2 * EPSILON * abs(self.centre.value))

    def candidate(self, task: Task) -> Proposal | None:
        """The model's minimiser, unless the step or its gain is too small to measure."""
        if self._corrected_candidate:
            return self._corrected_candidate
        if not (np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all()):
            return None
        x, gain = self._minimiser(task)
        worthwhile = (
            np.linalg.norm(x - self.centre.x) > MIN_STEP and self.resolution < gain < np.inf
        )
        candidate = Proposal(x, gain) if worthwhile else None
        if self.correction:
            object.__setattr__(self, "_corrected_candidate", candidate)
        return candidate

    def _minimiser(self, task: Task) -> tuple[Array, float]:
        """One solve for the quadratic; with a correction, the best of three Newton steps."""
        centre = self.centre.x
        if self.correction is None:
            x = solve_in_cube(centre, self.gradient, self.hessian, self.radius, task.continuous)
            return x, self.gain(x)
        best, step = (centre, 0.0), np.zeros(len(centre))
        _, slope, bend = self.correction.at(step)
        for _ in range(3):
            gradient, hessian = self.gradient + slope - bend @ step, self.hessian + bend
            if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
                break
            x = solve_in_cube(centre, gradient, hessian, self.radius, task.continuous)
            missed, slope, bend = self.correction.at(step := x - centre)
            if (gain := model_gain(self.gradient, self.hessian, step) - missed) > best[1]:
                best = x, gain
        return best

    def with_miss(self, trial: Evaluation) -> tuple[Miss, ...]:
        if trial.failed:
            return self.misses
        length = float(np.linalg.norm(trial.x - self.centre.x))
        change = abs(trial.value - self.centre.value)
        return (*self.misses, Miss(length, change, abs(self.gain(trial.x))))

    def ended_if_rough(self, trial: Evaluation) -> Region | None:
        """The region, ended, if this trial reveals noise or steps.

        A smooth function changes in proportion to a very short step. Noise changes as much as
        over a far longer one, and a stepped function not at all.
        """
        if trial.failed:
            return None
        *earlier, new = misses = self.with_miss(trial)
        if new.change == 0:
            # One tie can be a step to the mirror image.
            ties = [miss for miss in misses if miss.change == 0]
            if len(ties) < 2:
                return None
            size = max(max(tie.promise, self.spread * tie.length**2) for tie in ties)
        else:
            longer = sorted(
                (m.length, m.change / m.length) for m in earlier if m.length >= 100 * new.length
            )
            slope = max((slope for _, slope in longer[:3]), default=np.inf)
            if new.length > ROUGH_STEP or new.change <= 30 * slope * new.length:
                return None
            size = new.change
        # The rounding of a long computation, or of single precision, is not worth a warning.
        rough = size > 1e-7 * self.spread + 1e-6 * abs(self.centre.value)
        return evolve(self, radius=0.0, ended=True, rough=rough)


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


def noise_of(posterior: Posterior, task: Task) -> float:
    return task.noise**0.5 if isinstance(task.noise, float) else posterior.noise


def spread_of(run: Run) -> float:
    return spread(run.values[[e.kind != "local" for e in run.history]])
