"""A gradient from probes: finite differences that stay inside the space."""

import numpy as np

from lago._core.precision import position_of, rounding_of, scales_at
from lago._core.records import EPSILON, Array, Evaluation
from lago._core.run import Run, Step, spread

# Noise measured at one value is taken to grow with the values, up to this share of them.
_MAX_RELATIVE_NOISE = 1e-4


class Stencil:
    """The probes for one gradient, `per_axis` along each continuous coordinate.

    They are points of the cube, or positions from `origin` where the box is too wide for that.
    """

    def __init__(self, step: Step, run: Run, per_axis: int) -> None:
        assert step.index is not None
        centre = run.history[step.index]
        position = position_of(centre, run.task.origin)
        sides = scales_at(position, run.task)
        is_wide = (sides < 1).any()
        self.origin: Array | None = run.task.origin if is_wide else None
        self.centre = position if is_wide else step.x
        self.step, self.value = step, centre.value
        self.answers: dict[bytes, tuple[Array, float]] = {}
        # Balance rounding against truncation, taking the values' spread for the curvature.
        curvature = spread(run.values) or abs(self.value) or 1.0
        error = max(EPSILON * curvature, _noise_at(self.value, run))
        length = min((error / curvature) ** (1 / (per_axis + 1)), 0.1)
        self.probes = {
            int(axis): self._probes_along(int(axis), length * sides[axis], run)[:per_axis]
            for axis in np.flatnonzero(run.task.continuous)
        }

    def step_to(self, probe: Array) -> Step:
        if self.origin is None:
            return Step(probe, "probe")
        x = np.where(probe == self.centre, self.step.x, probe + self.origin)
        return Step(x, "probe", position=probe)

    @property
    def points(self) -> list[Array]:
        return [x for probes in self.probes.values() for x in probes]

    @property
    def complete(self) -> bool:
        return all(x.tobytes() in self.answers for x in self.points)

    def add(self, probe: Step, answer: Evaluation) -> None:
        if probe.position is None or answer.position is None:
            self.answers[probe.x.tobytes()] = (answer.x, answer.value)
        else:
            self.answers[probe.position.tobytes()] = (answer.position, answer.value)

    def gradient(self) -> Array | None:
        """None if all probes along some coordinate failed."""
        gradient = np.zeros(len(self.step.x))
        for axis, probes in self.probes.items():
            answers = [self.answers[probe.tobytes()] for probe in probes]
            usable = {x[axis] - self.centre[axis]: value for x, value in answers if value < np.inf}
            slopes = [(h, (value - self.value) / h) for h, value in usable.items() if h != 0]
            if len(slopes) == 2:
                # A secant's slope is linear in its step: extrapolate to a step of zero.
                (h, first), (k, second) = slopes
                gradient[axis] = (k * first - h * second) / (k - h)
            elif slopes:
                gradient[axis] = slopes[0][1]
            elif probes:
                return None
        return gradient

    def _probes_along(self, axis: int, length: float, run: Run) -> list[Array]:
        """Open points beside the centre, the most useful first."""
        found: dict[float, Array] = {}
        # Longer steps serve where the dimension is too coarse for shorter ones.
        while len(found) < 2 and length < 1:
            for offset in (length, -length, 2 * length, -2 * length):
                probe = self.centre.copy()
                probe[axis] += offset
                if 0 <= self.step_to(probe).x[axis] <= 1:
                    if self.origin is None:
                        probe[axis] = run.task.snap(probe[None])[0, axis]
                    step = self.step_to(probe)
                    if run.is_open(step.x, step.position):
                        found.setdefault(probe[axis], probe)
            length *= 10
        return list(found.values())


def _noise_at(value: float, run: Run) -> float:
    """By the value's own digits, by the surrogate, and by what the descents have measured."""
    levels = [rounding_of(value) / 2, run.posterior.noise if run.posterior else 0.0]
    for descent in run.descents:
        noise, there = descent.report.noise, abs(run.history[descent.centre].value)
        levels += [noise, min(noise / (there or np.inf), _MAX_RELATIVE_NOISE) * abs(value)]
    return max(levels)
