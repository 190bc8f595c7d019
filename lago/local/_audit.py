"""Asks one or two very short steps why the values keep disagreeing with the gradient.

Over such a step an error of the model's vanishes, an error of the gradient's is in proportion
to the step, and noise is neither.
"""

from typing import Self

import numpy as np
from attrs import evolve, frozen

from lago._core.precision import tolerance_at
from lago._core.records import Array, Ending, Evaluation, Flaw, Task
from lago.local._derivative_free import handed_over
from lago.local._noise import NoiseTest
from lago.local._region import Check, QuadraticRegion
from lago.local._secant import SecantRegion
from lago.local._subproblem import model_gain

# Slopes that differ by less than this share agree.
AGREEMENT = 0.02
# Below this share of the promised slope, a step's ratio ρ is too poor to make progress.
_MISLEADING = 0.3


@frozen(eq=False)
class Audit(Check[SecantRegion]):
    radius: float  # To go on with
    first: float | None = None  # The change in value at half of `step`
    factor: float | None = None  # How many times as fast as the gradient says the values change

    @classmethod
    def of(cls, region: SecantRegion, step: Array, task: Task) -> Self | None:
        """None if a step that is short beside the doubted `step` would not show in the values."""
        slope = abs(float(region.gradient @ step))
        visible = 3 * region.resolution / AGREEMENT / (slope + 1e-300)
        distinct = 100 / np.abs(step / region.frame.shortest(region.centre, task)).max()
        share = max(min(1e-3, region.shortness(step, task) / 2), visible, distinct)
        return cls(share * step, abs(region.gain(step)), region.radius) if share < 0.2 else None

    def after(self, region: SecantRegion, trial: Evaluation, task: Task) -> QuadraticRegion:
        done = evolve(region, check=None, radius=self.radius)
        change = trial.value - region.centre.value
        promised = float(region.gradient @ region.step_to(trial))
        if self.factor is not None:
            expected = -model_gain(region.gradient, region.hessian, region.step_to(trial))
            if _agree(np.array([change / expected]), self.factor):
                scaled = done.reporting(flaw=Flaw.SCALED, factor=self.factor)
                return scaled.finished(Ending.STALLED, task)
            return _distrustful(done, self.factor, task)
        if self.first is None:
            if trial.failed or abs(change - promised) <= AGREEMENT * abs(promised):
                return evolve(done, is_vouched_for=True)
            if change:
                return region.with_check(evolve(self, step=2 * self.step, first=change))
        elif abs(bend := change - 2 * self.first) <= 0.05 * abs(self.first - promised / 2):
            return self._with_slope(done, (2 * self.first - bend) / promised, task)
        return done.with_check(NoiseTest.of(done, task, self.gain, _resumed))

    def _with_slope(self, region: SecantRegion, factor: float, task: Task) -> QuadraticRegion:
        """A gradient is merely scaled if the factor has held before, and holds across the step."""
        ratios = np.array(region.ratios)
        is_scaled = (
            factor > 0 and _agree(ratios, factor) and (len(ratios) > 1 or factor < _MISLEADING)
        )
        if task.has_probes or region.is_vouched_for or not is_scaled:
            return _distrustful(region, factor, task)
        slopes = region.gradient * region.frame.scale
        direction = self.step / region.frame.scale / region.frame.length(self.step)
        axis = int((np.abs(slopes) * (1.001 - np.abs(direction)) * (self.step != 0)).argmax())
        length = -abs(region.gradient @ self.step) / region.gradient[axis]
        across = region.frame.along(axis, float(np.clip(length, -1e-3, 1e-3)), region.centre)
        return region.with_check(evolve(self, step=across, factor=factor))


def _resumed(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    assert isinstance(region, SecantRegion)
    if region.noise <= tolerance_at(region.centre.value, 0.0):
        return evolve(region, is_vouched_for=True)
    if task.has_probes:
        # These probes were too short for such noise.
        return handed_over(region, task)
    # The misses need not have been the radius's fault.
    radius = max([region.radius, *(miss.length for miss in region.misses)])
    return evolve(region, radius=radius, failures=0, misses=(), correction=None)


def _agree(ratios: Array, factor: float) -> bool:
    """Whether the ratios are much nearer to `factor` than that is to 1."""
    return bool((np.abs(ratios / factor - 1) < 0.3 * min(abs(1 / factor - 1), 1)).all())


def _distrustful(region: SecantRegion, factor: float, task: Task) -> QuadraticRegion:
    if task.has_probes or not factor >= _MISLEADING:
        return handed_over(region, task)
    return evolve(region, is_wary=True, ratios=(), correction=None)
