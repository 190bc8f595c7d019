"""The state of a run: everything that changes between two steps."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import field, frozen

from lago._core.chance import Chance
from lago._core.feasible import draws
from lago._core.limits import Limits, best_of
from lago._core.posterior import Posterior
from lago._core.records import Array, Evaluation, Finding, Mask, Proposal, Region, Task, Want
from lago._core.steps import Descent, Lane, Step, Track

# A violation of a constraint's typical size counts as this many spreads of the values.
_PENALTY = 3
# Below this insight, the surrogate's advice is little better than chance. Up to that dimension a
# few more global steps mend it, but not for a fit, whose valleys are too narrow.
_BLIND, _SOON_LEARNT = 0.3, 10


class _History(tuple[Evaluation, ...]):
    """A tuple that keeps its arrays, which outlive many a `Run`."""

    @cached_property
    def points(self) -> Array:
        return np.array([e.x for e in self])

    @cached_property
    def values(self) -> Array:
        return np.array([e.value for e in self])

    @cached_property
    def is_local(self) -> Mask:
        return np.array([e.kind == "local" for e in self], dtype=bool)

    @cached_property
    def costs(self) -> Array:
        return np.array([e.cost for e in self])

    def violations(self, limits: Limits) -> Array:
        if vars(self).get("limits") is not limits:
            unknown = np.full(len(limits.low), np.nan)
            outputs = np.array([unknown if e.outputs is None else e.outputs for e in self])
            self.limits, self._violations = limits, limits.violation(outputs)
        return self._violations


def _as_history(evaluations: Sequence[Evaluation]) -> _History:
    return evaluations if isinstance(evaluations, _History) else _History(evaluations)


@frozen(eq=False)
class Run:
    """The run so far, as the strategies see it. It is never changed, only replaced.

    Attributes:
        task: The problem.
        history: Every evaluation, in the order of arrival.
        budget_left: The cost that may still be spent.
        region: The trust region whose turn it is, if there is one.
        local: Its candidate, if it has one that is not being evaluated yet.
        last_global: The latest global candidate, whether or not it was evaluated.
        posterior: The surrogate as last conditioned. It lags during local steps.
        starts: The indices in `history` that regions started from.
        started_at: The length of `history` when that region did.
        refined: The indices that a region has started from or stepped to.
        kept: The indices that the surrogate sees.
        ends: The indices that the regions which are gone had come to.
        lowest_region: Of those regions, the one that came lowest.
        insight: The share of the objective's variance over the box that the surrogate believes
            it explains, as of its last fit.
        miss_chance: The estimated chance that a lower minimum than the best has been missed.
    """

    task: Task
    history: _History = field(default=_History(), converter=_as_history)
    budget_left: float = np.inf
    region: Region | None = None
    local: Proposal | None = None
    last_global: Proposal | None = None
    posterior: Posterior | None = None
    starts: tuple[int, ...] = ()
    started_at: int = 0
    refined: frozenset[int] = frozenset()
    kept: tuple[int, ...] = ()
    ends: tuple[int, ...] = field(default=(), kw_only=True)
    lowest_region: Region | None = field(default=None, kw_only=True)
    insight: float = field(default=1.0, kw_only=True)
    miss_chance: float = field(default=1.0, kw_only=True)

    # The rest is the Composer's own bookkeeping.
    seed: int = 0
    n_steps: int = 0
    n_initial: int = 0
    design: tuple[Array, ...] = ()
    informed: bool = False
    pending: tuple[Step, ...] = ()
    requested: frozenset[tuple[int, Want]] = frozenset()
    # The evaluation that the region will take in, or start from, once its derivatives are here.
    awaited: int | None = None
    conditioned_on: tuple[Evaluation, ...] = ()
    fitted_at: int = 0
    quiet_steps: int = 0
    guess: Array | None = None  # The user's starting point, until its descent is over
    chance: Chance | None = None
    descents: tuple[Descent, ...] = ()  # Those that ended by themselves
    findings: tuple[Finding, ...] = ()  # Until the user has been told
    gradient_factor: float = 1.0  # What the user's gradients have been multiplied by
    jacobian_factors: Array | float = 1.0  # The same for each nonlinear output; NaN if it is wrong
    is_gradient_wrong: bool = False  # It is still asked for, since the Jacobians come with it.
    constraint_noise: Array | float = 0.0  # As measured in each nonlinear output
    rounding: Array | None = None  # How far the user moves an asked point, along each coordinate
    dropped: tuple[Descent, ...] = ()
    track: Track = field(default=Track())  # Of the descent whose turn it is
    others: tuple[Lane, ...] = ()
    latest_start: int = 0  # The length of the history when the latest descent started
    n_workers: int = 1  # The most steps that have been in flight at once
    basins: tuple[object, dict[int, int]] | None = None  # By descent, and what that was based on

    @property
    def lane(self) -> Lane:
        return Lane(self.track, self.region, self.local, self.awaited, self.started_at, self.guess)

    @property
    def lanes(self) -> tuple[Lane, ...]:
        return self.others if (own := self.lane).is_empty else (own, *self.others)

    @property
    def regions(self) -> tuple[Region, ...]:
        """That whose turn it is, and those of the other descents that may still win."""
        live = (lane.region for lane in self.others if lane.track.outlook is None)
        others = (region for region in live if region is not None and not region.ended)
        return tuple(others) if self.region is None else (self.region, *others)

    @property
    def points(self) -> Array:
        """The evaluated points, (n, d)."""
        return self.history.points.reshape(len(self.history), self.task.n_dims)

    @property
    def values(self) -> Array:
        """Their values, (n,)."""
        return self.history.values

    @property
    def best(self) -> int:
        """The index of the lowest feasible value, or else of the least violation."""
        return best_of(self.values, self.violations)

    @property
    def violations(self) -> Array:
        """As `Limits.violation`, (n,): 0 for a feasible point, as all are without constraints."""
        limits = self.task.limits
        return self.history.violations(limits) if limits else np.zeros(len(self.history))

    @property
    def scores(self) -> Array:
        """The values, but infinite at points that are not feasible."""
        return np.where(self.violations > 0, np.inf, self.values)

    @property
    def merits(self) -> Array:
        """The values plus a penalty, by which a point that is not feasible may still be good."""
        return (
            self.values + _PENALTY * (self.spread or 1.0) * self.violations
            if self.task.limits
            else self.values
        )

    @property
    def target(self) -> float:
        """The value to improve on: the lowest feasible one, or while none is, the highest."""
        lowest = float(self.scores.min())
        return lowest if lowest < np.inf else float(self.values[self.values < np.inf].max())

    @property
    def is_blind(self) -> bool:
        """Whether the surrogate knows too little to guide the search, and will not soon learn."""
        # A fit's descents are fast, and so are Newton's, beside what the surrogate has to learn.
        is_fit = self.task.loss is not None or any(e.hessian is not None for e in self.history)
        return self.insight < _BLIND and (is_fit or self.task.n_dims > _SOON_LEARNT)

    def index_of(self, centre: Evaluation) -> int:
        """Of a region's centre, whose entry in the history may have gained a derivative since."""
        return int(((self.points == centre.x).all(axis=1) & (self.values == centre.value)).argmax())

    def log_chance(self, points: Array) -> Array:
        """For each point, the logarithm of its chance of keeping the nonlinear constraints."""
        return self.chance.log(points) if self.chance else np.zeros(len(points))

    @property
    def spread(self) -> float:
        """The objective's scale, by the values that no descent chose."""
        return spread(self.values[~self.history.is_local])

    @property
    def local_cost(self) -> float:
        """The cost of local steps so far."""
        return sum(e.cost for e in self.history if e.kind == "local")

    @property
    def global_cost(self) -> float:
        """The cost of all other steps so far."""
        return sum(e.cost for e in self.history if e.kind != "local")

    def is_open(self, x: Array, position: Array | None = None) -> bool:
        """Whether `x` is allowed by the constraint, and neither evaluated nor pending."""
        if self.rounding is not None:
            taken = np.vstack([self.points, *(step.x for step in self.pending)])
            if (np.abs(taken - x) <= self.rounding).all(axis=1).any():
                return False
        # Moving onto a linear limit gives the same point with other last digits each time.
        is_projected = position is None and self.task.limits and self.task.limits.n_linear
        blur = 1e-14 if is_projected else 0.0
        twins: list[Evaluation | Step] = [s for s in self.pending if (abs(s.x - x) <= blur).all()]
        twins += [self.history[i] for i in np.flatnonzero((abs(self.points - x) <= blur).all(1))]
        if position is not None:
            twins = [t for t in twins if t.position is None or (t.position == position).all()]
        return not twins and self.task.allows(x)

    def random_open_point(self, rng: np.random.Generator) -> Array | None:
        """A point that may be evaluated, or None if so many draws find none that none is left."""
        known = np.vstack([self.points, *(step.x for step in self.pending)])
        for points in draws(self.task, known, rng):
            for x in {x.tobytes(): x for x in points}.values():
                if self.task.allows(x) and self.is_open(x):
                    return np.array(x)
        return None

    def is_outside(self, points: Array) -> Mask:
        """For each point, whether it lies outside all `regions`."""
        outside = np.ones(points.shape[:-1], dtype=bool)
        for region in self.regions:
            outside &= self.task.distance(points, region.centre.x) > region.clearance
        return outside

    def gain_over_best(self, local: Proposal) -> float:
        """A local candidate's predicted gain, counted from the best value, not the centre's."""
        assert self.region is not None
        return local.gain - (self.region.merit - self.target) * (not self.violations[self.best])


def spread(values: Array) -> float:
    """The gap from the best to the median of the values that did not fail: the objective's scale.

    Of two medians it takes the lower, so that penalties on half the points do not set it.
    """
    known = np.sort(values[values < np.inf])
    return float(known[(len(known) - 1) // 2] - known[0]) if len(known) else 0.0
