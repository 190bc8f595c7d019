"""The region of a descent with a gradient: a quasi-Newton model, and its corrected step."""

import numpy as np
from attrs import field, frozen

from lago._core.records import Array, Evaluation, Proposal, Task
from lago.local._correction import Correction
from lago.local._region import QuadraticRegion
from lago.local._subproblem import model_gain

# A convex function gains at most what its slope promises. A corrected model that promises this
# many times more, and that many times the last gain too, has guessed, unless it is determined.
_CREDIBLE = 1.5
_CREDIBLE_GROWTH = 5


@frozen(eq=False)
class SecantRegion(QuadraticRegion):
    n_updates: int = 0  # Of the Hessian
    correction: Correction | None = None  # Added to the quadratic, in the frame's coordinates
    inherited: tuple[Evaluation, ...] = ()  # Earlier points, which serve the correction alone
    explored: tuple[Array, ...] = ()  # The first steps that the Hessian has learnt from
    last_gain: float = 0.0  # Of the latest accepted step
    ratios: tuple[float, ...] = ()  # The latest changes in value over those by the gradients
    is_vouched_for: bool = False  # An audit has found no fault in the gradient.
    has_witness: bool = False  # One probe has looked at all doubtful coordinates at once.
    is_blind: bool = False  # The Hessian has seen no data yet.
    is_wary: bool = False  # Values and gradients disagree, so the model takes the gradients alone.
    # Worth finding only once. `evolve` does not copy it, so it cannot go stale.
    _candidate: Proposal | None = field(default=None, init=False)

    def gain(self, step: Array) -> float:
        missed = self.correction.at(step / self.frame.scale)[0] if self.correction else 0.0
        return super().gain(step) - missed

    def candidate(self, task: Task) -> Proposal | None:
        if self._candidate is None:
            object.__setattr__(self, "_candidate", super().candidate(task))
        return self._candidate

    def _minimiser(self, task: Task) -> tuple[Array, float]:
        """With a correction, the best of three Newton steps."""
        if self.correction is None:
            return super()._minimiser(task)
        gradient, hessian = self.gradient * self.frame.scale, self.hessian * self.frame.squares
        z = np.zeros(len(gradient))
        best, (_, slope, bend) = (z, 0.0), self.correction.at(z)
        for _ in range(3):
            linearised = gradient + slope - bend @ z, hessian + bend
            if not all(np.isfinite(part).all() for part in linearised):
                break
            missed, slope, bend = self.correction.at(z := self._solved(*linearised, task))
            gain = model_gain(gradient, hessian, z) - missed
            credible = max(-_CREDIBLE * float(gradient @ z), _CREDIBLE_GROWTH * self.last_gain)
            # With no other value to go by, a positive objective is taken to stay so.
            goes_negative = not self.spread and 0 < 1.2 * self.centre.value < gain
            is_credible = (gain <= credible or self.correction.is_determined) and not goes_negative
            if gain > best[1] and is_credible:
                best = z * self.frame.scale, gain
        return best
