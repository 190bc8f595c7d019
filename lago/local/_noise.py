"""Measures the noise from values so close together that a smooth function is a parabola there.

Their third differences are then noise alone (Moré and Wild, Estimating computational noise, 2011).
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from attrs import evolve, frozen

from lago._core.precision import rounding_of
from lago._core.records import Array, Ending, Evaluation, Task
from lago.local._region import GROWTH, Check, QuadraticRegion

_N_VALUES = 4
# The spacing of the values as a share of each variable: at first, and at most if they all tie.
_FIRST_SPACING = 1e-9
_LAST_SPACING = 1e-2


def _beside(region: QuadraticRegion, task: Task) -> Array:
    """A step so short that only noise shows over it."""
    frame, centre = region.frame, region.centre
    sizes = np.minimum(frame.sizes(centre), 1.0)
    lengths = np.clip(_FIRST_SPACING * sizes, 10 * frame.shortest(centre, task), _LAST_SPACING)
    return np.where(task.continuous, np.where(centre.x < 0.5, lengths, -lengths), 0.0)


@frozen(eq=False)
class NoiseGlance(Check[QuadraticRegion]):
    """One value, which reveals heavy noise before a descent wastes a small budget on it."""

    @classmethod
    def of(cls, region: QuadraticRegion, task: Task) -> Self:
        return cls(_beside(region, task), 0.0)

    def after(self, region: QuadraticRegion, trial: Evaluation, task: Task) -> QuadraticRegion:
        noisy = region.with_noise(0.0 if trial.failed else abs(trial.value - region.centre.value))
        # The model does without the value: faint noise would pass for a slope.
        return (
            noisy.finished(Ending.ROUGH, task) if noisy.is_swamped else evolve(region, check=None)
        )


@frozen(eq=False)
class NoiseTest(Check[QuadraticRegion]):
    then: Callable[[QuadraticRegion, Task], QuadraticRegion]
    changes: tuple[float, ...] = (0.0,)

    @classmethod
    def of(
        cls,
        region: QuadraticRegion,
        task: Task,
        gain: float,
        then: Callable[[QuadraticRegion, Task], QuadraticRegion],
    ) -> Self:
        return cls(_beside(region, task), gain, then)

    def after(self, region: QuadraticRegion, trial: Evaluation, task: Task) -> QuadraticRegion:
        if trial.failed:
            return self._concluded(region, region.noise, task)
        changes = (*self.changes, trial.value - region.centre.value)
        if not any(changes):
            sizes = np.minimum(region.frame.sizes(region.centre), 1.0)
            if (GROWTH * np.abs(self.step) > _LAST_SPACING * sizes).any():
                # Values that stay put where a gain was promised come in steps.
                return self._concluded(region, self.gain, task)
            return region.with_check(evolve(self, step=GROWTH * self.step))
        if len(changes) <= _N_VALUES:
            step = self.step * len(changes) / len(self.changes)
            return region.with_check(evolve(self, step=step, changes=changes))
        # A third difference has √20 times the deviation of a value. The noise is about two.
        noise, rise = float(np.abs(np.diff(changes, 3)).max()) / 2.5, max(map(abs, changes))
        if not region.spread and noise < 0.01 * rise:
            # A start at a minimum of 0 has seen nothing else of the objective's scale.
            region = evolve(region, spread=rise / float(np.abs(self.step).max()))
        return self._concluded(region, noise, task)

    def _concluded(self, region: QuadraticRegion, noise: float, task: Task) -> QuadraticRegion:
        # Few values can be lucky, though not by a hundred: noise also falls with the values.
        if noise > region.noise / 100 or task.noise is not None:
            noise = max(noise, region.noise / 5)
        is_noise = noise > 2 * rounding_of(region.centre.value)
        measured = evolve(region, check=None).with_noise(noise * is_noise)
        return (
            measured.finished(Ending.ROUGH, task)
            if measured.is_swamped
            else self.then(measured, task)
        )
