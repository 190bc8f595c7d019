"""A gradient from probes: finite differences that stay inside the space."""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from lago._core.precision import SINGLE_EPSILON, position_of, rounding_of, scales_at
from lago._core.records import EPSILON, Array, Evaluation, Task
from lago._core.run import Run, spread
from lago._core.steps import Step

# Noise measured at one value is taken to grow with the values, up to this share of them.
_MAX_RELATIVE_NOISE = 1e-4
# In probe lengths.
_THIN = 5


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
        self.n_linear = run.task.limits.n_linear if run.task.limits else 0
        self.start = self._answer_of(centre)
        self.answers: dict[bytes, tuple[Array, Any]] = {}
        # Balance rounding against truncation, taking the values' spread for the curvature.
        curvature = spread(run.values) or abs(self.value) or 1.0
        error = max(EPSILON * curvature, _noise_at(self.value, run))
        share = max(error / curvature, _noise_of_outputs(centre, run))
        length = min(share ** (1 / (per_axis + 1)), 0.1)
        found = self._all_probes(length * sides, per_axis, run)
        self.probes = {axis: probes[:per_axis] for axis, probes in found.items()}
        self.spares = {axis: probes[per_axis:] for axis, probes in found.items()}

    def _all_probes(self, lengths: Array, per_axis: int, run: Run) -> dict[int, list[Array]]:
        axes = np.flatnonzero(run.task.continuous).tolist()
        return {axis: self._probes_along(axis, lengths[axis], run) for axis in axes}

    def _answer_of(self, point: Evaluation) -> Any:
        """The value, in an array with any nonlinear constraints' values and residuals."""
        limited = () if point.outputs is None else point.outputs[self.n_linear :]
        further = np.append(limited, () if point.residuals is None else point.residuals)
        return np.append(point.value, further) if len(further) else point.value

    def _offset(self, x: Array, axis: int) -> float:
        return float(x[axis] - self.centre[axis])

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
            self.answers[probe.x.tobytes()] = (answer.x, self._answer_of(answer))
        else:
            self.answers[probe.position.tobytes()] = (answer.position, self._answer_of(answer))

    def replacements(self) -> list[Array]:
        """A spare probe, which is one from now on, for each direction whose probes all failed."""
        added = []
        for axis, probes in self.probes.items():
            answers = [self.answers.get(probe.tobytes(), (0, 0))[1] for probe in probes]
            if self.spares.get(axis) and not any(np.isfinite(each).all() for each in answers):
                added.append(self.spares[axis].pop(0))
                probes.append(added[-1])
        return added

    def gradient(self) -> Array | None:
        """None if all probes along some coordinate failed."""
        gradient = np.zeros((len(self.step.x), *np.shape(self.start)))
        for axis, probes in self.probes.items():
            answers = [self.answers[probe.tobytes()] for probe in probes]
            usable = {self._offset(x, axis): v for x, v in answers if np.isfinite(v).all()}
            slopes = [(h, (value - self.start) / h) for h, value in usable.items() if h != 0]
            if len(slopes) == 2:
                # A secant's slope is linear in its step: extrapolate to a step of zero.
                (h, first), (k, second) = slopes
                gradient[axis] = (k * first - h * second) / (k - h)
            elif slopes:
                gradient[axis] = slopes[0][1]
            elif probes:
                return None
        return gradient.T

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


class SlantedStencil(Stencil):
    """Probes that keep linear constraints: along the equalities, and slanted away from the rest."""

    def _all_probes(self, lengths: Array, per_axis: int, run: Run) -> dict[int, list[Array]]:
        task, limits, x = run.task, run.task.limits, self.step.x
        assert limits is not None
        length, normals = max(float(lengths.min()), 1e-11), task.linear(x - task.origin)[1]
        # A slab too thin for a probe is a plane.
        widths = (limits.high - limits.low)[: limits.n_linear]
        normals = normals[widths <= _THIN * length * np.linalg.norm(normals, axis=1)]
        normals /= np.abs(normals).max(axis=1, keepdims=True, initial=1e-300)
        basis = null_space(np.vstack([normals, np.diag(~task.continuous)]))
        inward = task.sample(50, np.random.default_rng(0)).mean(axis=0) - x
        inward = basis @ (inward @ basis) / (np.linalg.norm(inward @ basis) or 1.0)
        self.origin, self.centre = None, x
        self.directions, probes = np.zeros((len(x), len(x))), {}
        away = _away_from_walls(x, basis, _THIN * length / 2, task)
        slants = [0 * x, 0.7 * away, 5 * away, 0.7 * inward, 5 * inward, 100 * inward]
        for k, along in enumerate(basis.T):
            for direction in (s * along + slant for slant in slants for s in (1, -1)):
                direction = direction / np.linalg.norm(direction)
                wanted = (
                    x
                    + length
                    * np.append(np.arange(1, per_axis + 1), [0.7, 0.4])[:, None]
                    * direction
                )
                found = task.snap(wanted)
                if np.abs(found - wanted).max() < 1e-3 * length and all(map(run.is_open, found)):
                    probes[k], step = list(found), found[0] - x
                    self.directions[k] = step / np.linalg.norm(step)
                    break
        self.is_whole = len(probes) == basis.shape[1]
        return probes if self.is_whole else {}

    def _offset(self, x: Array, axis: int) -> float:
        return float((x - self.centre) @ self.directions[axis])

    def gradient(self) -> Array | None:
        slopes = super().gradient() if self.is_whole else None
        return (
            None if slopes is None else np.asarray(slopes @ np.linalg.pinv(self.directions, 1e-6).T)
        )


def _away_from_walls(x: Array, basis: Array, reach: float, task: Task) -> Array:
    """The move in this span that gains 1 on each bound and linear limit within reach."""
    assert task.limits is not None
    outputs, normals = task.linear(x - task.origin)
    low, high = task.limits.low[: len(outputs)], task.limits.high[: len(outputs)]
    walls = np.vstack([normals, -normals, np.eye(len(x)), -np.eye(len(x))])
    room, norms = (
        np.hstack([outputs - low, high - outputs, x, 1 - x]),
        np.linalg.norm(walls, axis=1),
    )
    near = room < reach * norms
    rates = walls[near] / np.maximum(norms[near, None], 1e-300) @ basis
    rates = rates[np.linalg.norm(rates, axis=1) > 1e-6]
    return np.asarray(basis @ np.linalg.lstsq(rates, np.ones(len(rates)), rcond=1e-6)[0])


def _noise_of_outputs(centre: Evaluation, run: Run) -> float:
    """The largest among the constraints and the residuals, as a share of the output's size."""
    shares, limits = [0.0], run.task.limits
    if limits and centre.outputs is not None:
        outputs, scales = centre.outputs[limits.n_linear :], limits.scale[limits.n_linear :]
        errors = np.maximum([rounding_of(value) / 2 for value in outputs], run.constraint_noise)
        shares += list(
            np.minimum(errors / np.maximum(scales, np.abs(outputs)), _MAX_RELATIVE_NOISE)
        )
    if centre.residuals is not None and (centre.residuals % 1).any():
        shares.append(SINGLE_EPSILON * (np.frexp(centre.residuals)[0] * 2**24 % 1 == 0).all())
    return float(max(shares))


def _noise_at(value: float, run: Run) -> float:
    """By the value's own digits, by the surrogate, and by what the descents have measured."""
    levels = [rounding_of(value) / 2, run.posterior.noise if run.posterior else 0.0]
    for descent in run.descents:
        noise, there = descent.report.noise, abs(run.history[descent.centre].value)
        levels += [noise, min(noise / (there or np.inf), _MAX_RELATIVE_NOISE) * abs(value)]
    return max(levels)
