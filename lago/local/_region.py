"""The state of a descent, and what follows from it: the merit, and how finely it is known."""

from collections.abc import Callable, Generator, Iterable, Sequence
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from attrs import evolve, frozen

from lago._core.frame import Frame
from lago._core.limits import Limits
from lago._core.precision import FINEST, SINGLE_EPSILON, SLACK, is_single
from lago._core.records import Array, Ending, Evaluation, Finding, Mask, Region, Task
from lago.local._models.curvature import Update, sr1
from lago.local._models.outputs import Models, values_of

# Thresholds of ρ, the decrease in merit achieved over that predicted.
ACCEPT, POOR, GOOD = 5e-4, 0.1, 0.75
# As shares of the objective's scale: noise that ends a descent, and that is worth no warning.
_MAX_NOISE, _ROUNDING_NOISE = 1e-3, 1e-7
# The range of a parameter that changes by factors counts as at most this many factors of e.
_N_FOLDS = 10


@frozen(kw_only=True)
class Settings:
    """What the public proposers differ in. `TrustRegion` describes them."""

    uses_gradients: bool = True
    uses_hessian: bool = False
    uses_residuals: bool = False
    uses_limits: bool = False
    curvature: Update = sr1
    thrifty: bool = True
    guard_curvature: bool = True
    n_correcting: int = 0


@frozen(eq=False)
class Plan:
    """The models' best step within this radius, and the gain in merit that they promise."""

    radius: float
    step: Array
    gain: float
    edges: Array | None = None  # Outward normals of `space_constraint` at the centre, (k, d)
    is_at_failures: bool = False
    is_worthwhile: bool = False


@frozen
class Move:
    """A step that was tried, with the gains in merit that it promised and brought."""

    length: float
    promise: float
    gain: float

    @property
    def ratio(self) -> float:
        """ρ: the decrease achieved over the decrease predicted."""
        return self.gain / self.promise if self.promise > 0 and self.gain < np.inf else -np.inf


@frozen(eq=False)
class Probes:
    """Steps from the centre that a check wants evaluated, for a gain that is at stake."""

    steps: Array
    gain: float = 0.0
    wants_slopes: bool = False
    may_fail: bool = False


_T = TypeVar("_T")
Script: TypeAlias = Generator[Probes, tuple[Evaluation, ...], _T]


@frozen(eq=False)
class Check:
    """A script in progress, as plain data. See `_checks/script.py`."""

    script: Callable[..., Script["DescentRegion"]]
    arguments: tuple[Any, ...]
    answers: tuple[tuple[Evaluation, ...], ...]
    probes: Probes
    batch: tuple[Evaluation, ...] = ()
    n_retries: int = 0


@frozen(eq=False, kw_only=True)
class DescentRegion(Region):
    frame: Frame
    limits: Limits
    models: Models
    neighbours: tuple[Evaluation, ...]  # The nearest points, of those that it may learn from
    inherited: tuple[Evaluation, ...] = ()  # Earlier points, which serve the correction alone
    plan: Plan | None = None
    check: Check | None = None

    # The merit is the value plus the penalty times the violation.
    multipliers: Array
    norms: Array  # About the lengths of the constraints' slopes, which take their units away
    penalty: float = 0.0

    # What the run knew at the start.
    first: Evaluation
    sides: Array  # Of a sensible box
    spread: float  # A typical difference between values far apart
    is_alone: bool = False  # It started from the user's guess, before any other point was known.
    known_minima: tuple[Evaluation, ...] = ()
    precision: Array | float = 0.0  # A step that is not worth taking, if that is more than rounding

    # What the steps have shown.
    moves: tuple[Move, ...] = ()  # Since the last verdict. The last `failures` went badly.
    trail: tuple[Evaluation, ...] = ()  # The last few centres
    failed: tuple[Evaluation, ...] = ()
    is_sliding: bool = False  # Along an edge: of `space_constraint`, or of those failures
    n_idle: int = 0  # Plans in a row that promise next to nothing towards feasibility
    n_fills: int = 0  # Of gaps among the points, since the last step by the models
    ratios: tuple[float, ...] = ()  # The latest changes in value over those by the gradients
    n_breaches: int = 0  # Steps in a row over which some output's slopes cannot be right
    vouched_at: float = np.inf  # The length of the last step whose slopes an audit upheld
    n_noise_tests: int = 0
    refuted_at: tuple[float, ...] = ()  # The centre's value at each verdict so far; inf if void

    @property
    def gradient(self) -> Array:
        return np.asarray(self.models.slopes[0])

    @property
    def hessian(self) -> Array:
        return np.asarray(self.models.hessians[0])

    @property
    def is_limited(self) -> bool:
        """Whether its steps must heed more than the bounds."""
        return bool(len(self.limits.low)) or self.is_sliding

    @cached_property
    def values(self) -> Array:
        """Of the outputs at the centre."""
        return np.asarray(values_of([self.centre], self.limits)[0])

    @cached_property
    def weights(self) -> Array:
        """Of the outputs in the Lagrangian."""
        return np.append(1.0, self.multipliers)

    def step_to(self, point: Evaluation) -> Array:
        return self.frame.position(point) - self.frame.position(self.centre)

    def length(self, step: Array) -> float:
        """As the radius measures it."""
        return self.frame.length(self.models.logarithms.of(step))

    @property
    def ranges(self) -> Array:
        """`sides`, in the coordinates that the models take their steps in."""
        return np.fmin(self.sides, _N_FOLDS / np.abs(self.models.logarithms.rates))

    def steps_to(self, points: Iterable[Evaluation]) -> Array:
        return self.frame.offsets(points, self.centre)

    def changes_to(self, points: Sequence[Evaluation]) -> Array:
        """Of each output, (n, 1 + m)."""
        return values_of(points, self.limits) - self.values

    @cached_property
    def scales(self) -> Array:
        """The variables' magnitudes, but less for one that the value is far too sensitive to."""
        sizes, value = self.frame.sizes(self.centre), abs(self.centre.value) + self.tolerance
        lengths = np.sqrt(value / (np.abs(self.hessian.diagonal()) + 1e-300)) if value else sizes
        least = np.abs(self.frame.position(self.centre)) + 1e-120 * sizes
        return np.fmin(np.fmax(SLACK * lengths, least), sizes)

    def shortest(self, task: Task) -> Array:
        """The shortest step along each coordinate that means anything."""
        position = self.frame.position(self.centre)
        sizes = np.abs(position) + self.frame.sizes(self.centre) * (
            1e-100 if self.centre.value else 1
        )
        return np.maximum(FINEST * sizes, task.spacing(position))

    @cached_property
    def errors(self) -> Array:
        """How far each output's value may be off."""
        errors = np.maximum(self.models.noise, self.models.rounding)
        # One value may fit single precision by chance.
        values = [point.value for point in (self.centre, *self.neighbours)]
        if np.float32(values[0]) == np.float64(values[0]) and is_single(np.array(values)):
            errors[0] = max(errors[0], SINGLE_EPSILON * abs(self.centre.value))
        return np.asarray(errors)

    @cached_property
    def resolution(self) -> float:
        """The smallest gain that the values can confirm."""
        return float(np.abs(self.weights) @ self.errors) + self.cancellation

    @cached_property
    def tolerance(self) -> float:
        """The gain that may be left at a minimum."""
        rounding = float(np.abs(self.weights) @ self.models.rounding)
        return max(SLACK * rounding, 2 * self.resolution + 8 * self.cancellation)

    @cached_property
    def cancellation(self) -> float:
        """A small residual is the difference of large terms, and has their rounding error."""
        if (residuals := self.models.residuals) is None:
            return 0.0
        error = residuals.rounding(self.frame.position(self.centre))
        # Fitted slopes may be far too steep, and must not excuse anything.
        return min(error, 1e-10 * self.centre.value) if self.models.is_fitted[0] else error

    @property
    def height(self) -> float:
        """The objective's scale, as far as it is known."""
        return max(self.spread, self.first.value - self.centre.value)

    @property
    def is_swamped(self) -> bool:
        """Whether the noise is a matter for the surrogate, which can average it."""
        return bool(self.models.noise[0] > _MAX_NOISE * (self.height + abs(self.centre.value)))

    @property
    def is_noisy(self) -> bool:
        """Whether the values have far fewer digits than double precision."""
        weights = np.abs(self.weights)
        return bool(weights @ self.errors > 1e4 * weights @ self.models.rounding)

    @property
    def twins(self) -> list[Evaluation]:
        """The earlier minima that have the centre's value."""
        margin = 10 * self.tolerance + 1e-20 * self.height
        return [e for e in self.known_minima if abs(e.value - self.centre.value) <= margin]

    @cached_property
    def is_feasible(self) -> bool:
        outputs = self.centre.outputs
        return outputs is None or not len(self.limits.low) or not self.limits.violation(outputs)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Of the constraints. One that no step moves is left where it is, so as to spoil none."""
        low, high = self.limits.nonlinear
        models = self.models
        moves = np.array(models.slopes[1:].any(axis=1))
        moves[~moves] = models.hessians[1:][~moves].any(axis=(1, 2))
        shift = np.where(moves, 0.0, self.values[1:] - np.clip(self.values[1:], low, high))
        return low + shift, high + shift

    @property
    def leeway(self) -> Array:
        """A violation up to this is not worth a step."""
        return np.minimum(self.errors[1:], self.limits.tolerance[self.limits.n_linear :])

    def violation(self, values: Array) -> float:
        """About the distance to the feasible set, from a point with these outputs."""
        if len(values) == 1:
            return 0.0
        excess = np.abs(values[1:] - np.clip(values[1:], *self.bounds))
        return float(np.linalg.norm(np.maximum(excess - self.leeway, 0) / self.norms))

    @property
    def merit(self) -> float:
        return self.centre.value + self.penalty * self.violation(self.values)

    def gain_by(self, changes: Array) -> float:
        """The decrease in merit from these changes of the outputs."""
        restored = self.violation(self.values) - self.violation(self.values + changes)
        return float(self.penalty * restored - changes[0])

    def gain(self, step: Array) -> float:
        return self.gain_by(self.models.changes(step))

    def move_to(self, trial: Evaluation) -> Move:
        step = self.step_to(trial)
        changes = None if trial.failed else self.changes_to([trial])[0]
        gain = -np.inf if changes is None else self.gain_by(changes)
        return Move(self.length(step), self.gain(step), gain)

    def can_move_to(self, point: Evaluation) -> bool:
        return point.gradient is not None or bool(self.models.is_refused.all())

    @property
    def misses(self) -> tuple[Move, ...]:
        return self.moves[max(len(self.moves) - self.failures, 0) :]

    @property
    def clearance(self) -> float:
        if self.models.residuals is None or self.plan is None:
            return self.radius
        # A ball around so long an ellipsoid would leave global steps only the corners.
        shortest = self.radius * float(self.frame.scale.min())
        return min(shortest, float(np.linalg.norm(self.plan.step)))

    def with_models(self, **changes: Any) -> Self:
        return evolve(self, models=evolve(self.models, **changes))

    def with_centre(self, centre: Evaluation) -> Self:
        models = self.models
        slopes = models.slopes + models.hessians @ self.step_to(centre)
        # Measured noise may fall with the value. If it has not, it will be measured again.
        values = values_of([centre], self.limits)[0]
        has_moved = (np.abs(values - self.values) > 100 * models.noise) & (self.n_noise_tests > 0)
        noise = models.noise * np.where(has_moved, np.fmin(np.abs(values / self.values), 1), 1)
        moved = evolve(models, slopes=slopes, noise=noise)
        known, trail = (*self.neighbours, self.centre), (*self.trail[-3:], self.centre)
        return evolve(self, centre=centre, models=moved, neighbours=known, trail=trail)

    def with_neighbour(self, point: Evaluation) -> Self:
        return evolve(self, neighbours=(*self.neighbours, point))

    def refusing(self, rows: Mask) -> Self:
        """With the models of these outputs to be fitted to their values from now on."""
        is_fitted, is_doubted = self.models.is_fitted | rows, self.models.is_doubted & ~rows
        # Once all are fitted, no slopes are worth asking for.
        is_refused = self.models.is_refused | rows | (is_fitted.all() & rows.any())
        return self.with_models(is_refused=is_refused, is_fitted=is_fitted, is_doubted=is_doubted)

    def finding(self, finding: Finding) -> Self:
        return self.reporting(findings=(*self.report.findings, finding))

    def under(self, task: Task) -> Self:
        """With the task's latest limits, if it heeds any, and room in them for the noise."""
        if not (len(self.limits.low) and task.limits):
            return self
        noise, region = self.models.noise[1:], self
        if noise.any():
            # Far from its limit a constraint may be far larger, and so may its noise.
            gaps = np.abs(self.values[1:] - np.array(self.bounds)).min(axis=0)
            at_limits = np.maximum(noise * (gaps <= SLACK * noise), self.report.constraint_noise)
            region = self.reporting(constraint_noise=at_limits)
        return evolve(region, limits=task.limits.allowing(region.report.constraint_noise))

    def reporting(self, **findings: Any) -> Self:
        return evolve(self, report=evolve(self.report, **findings))

    def finished(self, ending: Ending) -> Self:
        rough = self.report.noise > _ROUNDING_NOISE * (self.height + 10 * abs(self.centre.value))
        # Global steps may then come near, to average the noise or to better a fitted model.
        is_needed = not (self.report.noise or self.models.is_fitted.all() or self.models.residuals)
        ended = evolve(self, ended=True, rough=rough, check=None, radius=self.radius * is_needed)
        return ended.reporting(ending=ending)
