"""A gradient from probes: finite differences that stay inside the space."""

import numpy as np

from lago._records import Array
from lago._run import Run, Step, spread


class Stencil:
    """The probes for one gradient, `per_axis` along each continuous coordinate."""

    def __init__(self, step: Step, run: Run, per_axis: int) -> None:
        assert step.index is not None
        self.step, self.value = step, run.history[step.index].value
        self.answers: dict[bytes, tuple[Array, float]] = {}
        # Balance rounding against truncation, taking the values' spread for the curvature.
        curvature = spread(run.values) or abs(self.value) or 1.0
        error = float(np.finfo(float).eps) * max(abs(self.value), curvature)
        if run.posterior is not None:
            error = max(error, run.posterior.noise)
        length = min((error / curvature) ** (1 / (per_axis + 1)), 0.1)
        self.probes = {
            int(axis): _probes_along(step.x, int(axis), length, run)[:per_axis]
            for axis in np.flatnonzero(run.task.continuous)
        }

    @property
    def points(self) -> list[Array]:
        return [x for probes in self.probes.values() for x in probes]

    @property
    def complete(self) -> bool:
        return all(x.tobytes() in self.answers for x in self.points)

    def add(self, probe: Array, evaluated_at: Array, value: float) -> None:
        self.answers[probe.tobytes()] = (evaluated_at, value)

    def gradient(self) -> Array | None:
        """None if all probes along some coordinate failed."""
        gradient = np.zeros(len(self.step.x))
        for axis, probes in self.probes.items():
            answers = [self.answers[probe.tobytes()] for probe in probes]
            usable = {x[axis] - self.step.x[axis]: value for x, value in answers if value < np.inf}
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


def _probes_along(centre: Array, axis: int, length: float, run: Run) -> list[Array]:
    """Open points beside the centre, the most useful first."""
    found: dict[float, Array] = {}
    # Longer steps serve where the dimension is too coarse for shorter ones.
    while len(found) < 2 and length < 1:
        for offset in (length, -length, 2 * length, -2 * length):
            x = centre.copy()
            x[axis] += offset
            if 0 <= x[axis] <= 1:
                x[axis] = run.task.snap(x[None])[0, axis]
                if run.is_open(x):
                    found.setdefault(x[axis], x)
        length *= 10
    return list(found.values())
