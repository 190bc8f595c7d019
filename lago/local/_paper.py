"""Algorithm 2 of the paper, as printed: a quasi-Newton trust region, with no safeguard."""

import numpy as np
from attrs import evolve, frozen

from lago._core.precision import rounding_of
from lago._core.records import Array, Evaluation, Proposal, Region, Task
from lago.local._models.curvature import Update
from lago.local._steps.ball import half_diagonal, model_gain, solve_in_box

# Thresholds of ρ, the decrease achieved over the decrease predicted.
_ACCEPT, _POOR, _GOOD = 5e-4, 0.1, 0.75
# The paper's 1e-7, for a box with sides of 10.
_MIN_STEP = 1e-8
# The paper has no failed evaluations. After one, the radius is this share of the step.
_RETREAT = 0.3


@frozen(eq=False)
class PaperRegion(Region):
    gradient: Array
    hessian: Array
    noise: float  # Gains below it are not worth a step.

    def candidate(self, task: Task) -> Proposal | None:
        """The model's minimiser, unless the step or its gain is too small to measure."""
        if not (np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all()):
            return None
        x, free, step = self.centre.x, task.continuous, np.zeros(task.n_dims)
        model = self.gradient[free], self.hessian[free][:, free]
        step[free] = solve_in_box(*model, self.radius, -x[free], 1 - x[free])
        step = _landing(x, step) - x
        gain = model_gain(self.gradient, self.hessian, step)
        resolution = max(self.noise, rounding_of(self.centre.value))
        is_worthwhile = np.linalg.norm(step) > _MIN_STEP and resolution < gain < np.inf
        return Proposal(_landing(x, step), gain) if is_worthwhile else None

    def updated(
        self, trial: Evaluation, task: Task, curvature: Update, takes_hessian: bool
    ) -> "PaperRegion":
        step = trial.x - self.centre.x
        length, predicted = np.linalg.norm(step), model_gain(self.gradient, self.hessian, step)
        ratio = (self.centre.value - trial.value) / predicted if predicted > 0 else -np.inf
        is_accepted = ratio > _ACCEPT and trial.gradient is not None
        centre, other = (trial, self.centre) if is_accepted else (self.centre, trial)
        assert centre.gradient is not None

        hessian = self.hessian
        if takes_hessian and centre.hessian is not None:
            hessian = centre.hessian
        elif other.gradient is not None:
            hessian = curvature(hessian, other.x - centre.x, other.gradient - centre.gradient)

        radius = self.radius
        if trial.failed:
            radius = _RETREAT * float(length)
        elif ratio > _GOOD and length > 0.8 * radius:
            radius *= 2
        elif ratio < _POOR:
            radius /= 2
        return evolve(
            self,
            centre=centre,
            radius=min(radius, half_diagonal(task)),
            gradient=centre.gradient,
            hessian=hessian if np.isfinite(hessian).all() else self.hessian,
            failures=0 if is_accepted and ratio >= _POOR else self.failures + 1,
        )


def _landing(x: Array, step: Array) -> Array:
    """`x + step`, but on a bound exactly, not an ulp beside it."""
    margin = 1e-12 * np.abs(step)
    high, low = (step >= 1 - x - margin) & (step > 0), (step <= margin - x) & (step < 0)
    return np.where(low, 0.0, np.where(high, 1.0, x + step))
