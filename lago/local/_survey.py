"""Measures the curvature along each coordinate, where a descent ends without proof of a minimum.

A region's model may be ruined by a wild trial, or blind to a variable of another scale. After
the survey the region either knows that it has converged, or goes on with a sound model.
"""

from typing import Self

import numpy as np
from attrs import evolve, frozen

from lago._core.precision import SLACK
from lago._core.records import Array, Ending, Evaluation, Flaw, Mask, Task
from lago.local._fitted import FittedRegion
from lago.local._region import GROWTH, Check, QuadraticRegion, R
from lago.local._secant import SecantRegion

# Of a probe, as a share of the cube.
_LONGEST = 0.1
# In a Hessian with a unit diagonal, a survey cannot tell a smaller eigenvalue's sign.
_SIGN_IN_DOUBT = 1e-4


def _is_level(region: QuadraticRegion, axes: list[int], task: Task) -> bool:
    """Whether no step along one of these coordinates promises a gain."""
    lower, upper = region.frame.room(region.centre)
    slopes, curvatures = region.gradient, np.maximum(region.hessian.diagonal(), 0)
    steps = np.clip(-slopes / np.maximum(curvatures, 1e-300), lower, upper)
    gains = -steps * (slopes + curvatures * steps / 2)
    short = np.abs(steps) <= SLACK * region.frame.shortest(region.centre, task)
    return bool((short | (gains <= region.tolerance))[axes].all())


def _surveyed(region: QuadraticRegion, ending: Ending) -> QuadraticRegion:
    """`ending` stands unless the region now finds a better point."""
    fresh = evolve(region, check=None, failures=0, misses=(), settled_at=region.centre.value)
    return fresh.reporting(ending=ending)


@frozen(eq=False)
class _Survey(Check[R]):
    axes: tuple[int, ...]
    probes: tuple[Evaluation, ...] = ()
    has_failed: bool = False

    def _after_failure(self, region: QuadraticRegion, task: Task) -> QuadraticRegion:
        """One more try, since a point that is known already counts as failed too."""
        if self.has_failed:
            return region.finished(Ending.BLOCKED, task)
        return region.with_check(evolve(self, step=0.7 * self.step, has_failed=True))


@frozen(eq=False)
class GradientSurvey(_Survey[SecantRegion]):
    """One gradient beside the centre along each axis gives the Hessian's columns."""

    @classmethod
    def of(
        cls, region: QuadraticRegion, axes: tuple[int, ...], task: Task, gain: float = 0.0
    ) -> Self:
        return cls(cls._step(region, axes[0], task), gain, axes)

    @staticmethod
    def _step(region: QuadraticRegion, axis: int, task: Task) -> Array:
        # The gradient is taken to be as precise as the values.
        precision = region.noise / (abs(region.centre.value) + region.height + 1e-300)
        size = min(region.frame.sizes(region.centre)[axis], 1.0)
        length = size * min(max(precision**0.5, 1e-7), 1e-2)
        length = min(max(length, 100 * region.frame.shortest(region.centre, task)[axis]), _LONGEST)
        return region.frame.along(axis, -np.copysign(length, region.gradient[axis]), region.centre)

    def wants_gradient(self) -> bool:
        return True

    def after(self, region: SecantRegion, trial: Evaluation, task: Task) -> QuadraticRegion:
        if trial.failed:
            return self._after_failure(region, task)
        if trial.gradient is None:
            return region.finished(Ending.NO_GRADIENT, task)
        expected = np.array([region.gradient, trial.gradient]) @ region.step_to(trial)
        change = trial.value - region.centre.value
        if abs(change) > 10 * (np.abs(expected).max() + region.tolerance):
            # The gradient is blind to this variable.
            return evolve(region, check=None, is_wary=True, radius=0.0, correction=None)
        probes = (*self.probes, trial)
        if len(probes) < len(self.axes):
            step = self._step(region, self.axes[len(probes)], task)
            return region.with_check(evolve(self, step=step, probes=probes, has_failed=False))
        hessian = self._measured(region, probes)
        if not np.isfinite(hessian).all():
            return region.finished(Ending.NO_GRADIENT, task)
        measured = evolve(region, hessian=hessian, neighbours=(), is_blind=False, correction=None)
        ending = Ending.CONVERGED if _is_level(measured, list(self.axes), task) else Ending.STALLED
        if not (hessian.any() or region.gradient.any()):
            ending = Ending.FLAT
        # All coordinates get the same curvature, as far as the softest one has any.
        least = np.abs(hessian.diagonal() * (1e-3 * region.frame.sizes(region.centre)) ** 2).max()
        depth = max(self.gain, region.height, abs(region.centre.value), float(least), 1e-200)
        extents = np.sqrt(depth / np.maximum(np.abs(hessian.diagonal()), depth * 1e-100))
        return _surveyed(measured.with_extents(extents, task), ending)

    def _measured(self, region: QuadraticRegion, probes: tuple[Evaluation, ...]) -> Array:
        axes, block = list(self.axes), np.ix_(self.axes, self.axes)
        lengths = np.array([region.step_to(p)[i] for p, i in zip(probes, axes, strict=True)])
        columns = (np.array([p.gradient for p in probes]) - region.gradient)[:, axes].T / lengths
        roots = np.sqrt(np.abs(columns.diagonal()))
        roots = np.where(roots > 0, roots, 1.0)
        unitless = (columns + columns.T) / 2 / roots / roots[:, None]
        if not np.isfinite(unitless).all():
            return np.full(region.hessian.shape, np.nan)
        curvatures, vectors = np.linalg.eigh(unitless)
        curvatures = np.where(curvatures > -_SIGN_IN_DOUBT, np.abs(curvatures), curvatures)
        hessian = region.hessian.copy()
        # Measured and guessed terms need not fit together, so the two groups are uncoupled.
        hessian[axes], hessian[:, axes] = 0.0, 0.0
        hessian[block] = vectors * curvatures @ vectors.T * roots * roots[:, None]
        return hessian


@frozen(eq=False)
class Witness(Check[SecantRegion]):
    """One gradient off all the axes, which spares the survey where their scales are alike."""

    @classmethod
    def of(cls, region: QuadraticRegion, axes: tuple[int, ...], task: Task) -> Self:
        steps = [GradientSurvey.of(region, (axis,), task).step for axis in axes]
        return cls(np.sum(steps, axis=0), region.last_promise)

    def wants_gradient(self) -> bool:
        return True

    def after(self, region: SecantRegion, trial: Evaluation, task: Task) -> QuadraticRegion:
        neighbours = (trial, *region.neighbours)
        return evolve(region, check=None, radius=0.0, neighbours=neighbours, has_witness=True)


@frozen(eq=False)
class ValueSurvey(_Survey[FittedRegion]):
    """Two values along each axis, far enough out to rise above the noise, give a parabola."""

    @classmethod
    def of(cls, region: QuadraticRegion, task: Task, gain: float = 0.0) -> Self:
        axes = tuple(np.flatnonzero(task.continuous).tolist())
        return cls(cls._step(region, axes[0], task), gain, axes)

    @staticmethod
    def _step(region: QuadraticRegion, axis: int, task: Task) -> Array:
        curvature = abs(region.hessian[axis, axis]) + 1e-300
        # A curvature that is too high costs a repeat, but one too low would go unnoticed.
        cap = min(region.frame.sizes(region.centre)[axis], 1.0) * (0.03 if region.noise else 1e-4)
        length = min((60 * region.tolerance / curvature) ** 0.5, cap)
        length = max(length, 100 * region.frame.shortest(region.centre, task)[axis])
        return region.frame.along(axis, min(length, _LONGEST), region.centre)

    def after(self, region: FittedRegion, trial: Evaluation, task: Task) -> QuadraticRegion:
        if trial.failed:
            return self._after_failure(region, task)
        axis, probes = self.axes[len(self.probes) // 2], (*self.probes, trial)
        length = float(self.step[axis])
        if len(probes) % 2:
            change = abs(trial.value - region.centre.value)
            if change <= 3 * region.tolerance and abs(length) < _LONGEST:
                growth = min(GROWTH, (30 * region.tolerance / change) ** 0.5 if change else np.inf)
                farther = np.copysign(min(growth * abs(length), _LONGEST), length)
                return region.with_check(
                    evolve(self, step=region.frame.along(axis, farther, region.centre))
                )
            mirrored = region.frame.along(axis, -length, region.centre)
            step = mirrored if mirrored[axis] == -length else 2 * self.step
        elif len(probes) < 2 * len(self.axes):
            step = self._step(region, self.axes[len(probes) // 2], task)
        else:
            return self._concluded(region, probes, task)
        return region.with_check(evolve(self, step=step, probes=probes, has_failed=False))

    def _concluded(
        self, region: FittedRegion, probes: tuple[Evaluation, ...], task: Task
    ) -> QuadraticRegion:
        axes, centre = list(self.axes), region.centre
        offsets = [region.step_to(p)[i] for p, i in zip(probes, np.repeat(axes, 2), strict=True)]
        lengths = np.reshape(offsets, (-1, 2)).T
        rises = np.reshape([p.value - centre.value for p in probes], (-1, 2)).T
        secants = rises / lengths
        curvatures = 2 * (secants[1] - secants[0]) / (lengths[1] - lengths[0])
        if not np.isfinite(curvatures).all():
            return region.finished(Ending.STALLED, task)
        # A bend that does not show may be anything up to this, and the steps must allow for it.
        faintest = 2 * region.tolerance / lengths[0] ** 2
        gradient, extents = np.zeros(len(centre.x)), np.ones(len(centre.x))
        gradient[axes] = secants[0] - curvatures * lengths[0] / 2
        curvatures = np.where(np.abs(curvatures) < faintest, faintest, curvatures)
        # The old model keeps its correlations, where it has them and was not far off.
        ratios = np.zeros(len(centre.x))
        ratios[axes] = curvatures / region.hessian.diagonal()[axes]
        ratios = np.sqrt(np.where((ratios > 0.1) & (ratios < 10), ratios, 0.0))
        hessian = region.hessian * ratios * ratios[:, None]
        hessian[axes, axes] = curvatures
        # A slope that stands out at the probes is worth following a good deal farther.
        extents[axes] = np.abs(lengths[0]) * np.clip(
            np.abs(gradient[axes] / (curvatures * lengths[0] + 1e-300)), 3, 1e3
        )
        measured = evolve(region, gradient=gradient, hessian=hessian, neighbours=(centre, *probes))
        measured = measured.with_extents(extents, task)
        if region.handed_over and region.settled_at is None and not task.has_probes:
            measured = measured.reporting(flaw=_flaw(region, axes, secants, curvatures))
        unmoved: Mask = np.abs(rises).max(axis=0) <= region.tolerance
        if unmoved.all():
            return measured.finished(Ending.ROUGH if region.noise else Ending.FLAT, task)
        moved = [axis for axis, flat in zip(axes, unmoved, strict=True) if not flat]
        if _is_level(measured, moved, task) and (rises > -region.tolerance).all():
            return _surveyed(measured, Ending.CONVERGED)
        return _surveyed(measured, Ending.STALLED)


def _flaw(region: QuadraticRegion, axes: list[int], secants: Array, bends: Array) -> Flaw | None:
    """A true slope lies between the two secants. What would following the given one lose?"""
    assert region.centre.gradient is not None and region.top is not None
    given, value = region.centre.gradient[axes], region.centre.value
    errors = np.abs(given - np.clip(given, secants.min(axis=0), secants.max(axis=0)))
    loss = float((errors * np.minimum(errors / (np.abs(bends) + 1e-300), 1)).sum() / 2)
    if loss <= 10 * region.tolerance:
        return None
    # An inexact gradient has led most of the way down, or misleads in the last digits only.
    return Flaw.WRONG if loss > 0.01 * (region.top - value) + 1e-3 * abs(value) else Flaw.INEXACT
