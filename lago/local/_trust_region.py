"""The trust region of the paper's Algorithm 2, with any curvature update."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from attrs import evolve, field, frozen
from attrs.validators import is_callable, optional

from lago._core.checks import count
from lago._core.interfaces import LocalProposer
from lago._core.posterior import Posterior
from lago._core.records import EPSILON, Array, Ending, Evaluation, Proposal, Region, Task
from lago._core.run import Run
from lago.local._correction import fit_correction
from lago.local._curvature import WALL, convex_sr1, meets_wall, sr1, with_guess_rescaled
from lago.local._derivative_free import DerivativeFreeTrustRegion
from lago.local._doubts import examined, settled
from lago.local._frame import Frame
from lago.local._region import QuadraticRegion
from lago.local._secant import SecantRegion
from lago.local._sqp import ConstrainedTrustRegion, facing_edge
from lago.local._sqp_region import SQPRegion
from lago.local._start import (
    blind_radius,
    first_hessian,
    first_radius,
    is_on_plateau,
    noise_of,
    short_of_better,
)

# Thresholds of ρ, the decrease achieved over the decrease predicted.
_ACCEPT = 5e-4
_POOR = 0.1
_GOOD = 0.75
# The next radius over the step's length: after a good step, a poor one (least and most), one
# whose value says nothing, and a blind first one, which was short out of caution alone.
_GROWTH, _SHRINK, _RETREAT, _BLIND_GROWTH = 3, (0.1, 0.5), 0.3, 10
# After this many misses the model needs more than a smaller radius: a gradient.
_PATIENCE = 3
# The cubic may change a measured curvature by this share, and so never its sign.
_MAX_SHIFT = 0.7
# A first step sees mostly the highest curvatures. The others are taken to be this share of it.
_BLIND_SIZING = 0.5
# The first Hessian is a guess. This many updates may shrink all of it, not just one direction.
_SIZING_UPDATES = 6
# This many may rescale the part of it that no step has explored, while it has so many directions.
_RESCALING_UPDATES, _UNEXPLORED = 30, 5
# Along a step that counts for this, the cubic changes the curvature by at most this share.
_QUADRATIC = 0.1
# This many of the nearest points correct a step, and are kept to prove convergence.
_N_NEAREST = 10
# A trial that rises this many times as far as the slope falls has left the model's world.
_WILD = 1e6


@frozen(kw_only=True)
class TrustRegion(LocalProposer):
    """A quasi-Newton trust region, its first Hessian taken from the surrogate.

    Attributes:
        curvature: The update of the Hessian: `sr1`, `damped_bfgs`, or any function of the
            Hessian, the step and the gradient's change.
        thrifty: Pay for a gradient only where a trial is accepted, and set the radius from
            the step's length.
        guard_curvature: Start from a positive definite Hessian and shrink it to fit the first
            steps, correct each gradient change with the two values, and use `damped_bfgs` for
            an update that would make the Hessian indefinite though the step measured positive
            curvature. Where the surrogate knows little, start from the best earlier descent's
            Hessian, or else from the same curvature in all directions.
        n_neighbours: How many of the nearest points correct each step, by a
            polynomial through the quadratic's errors at them. The Hessian is left as it is, and
            so are the steps on a noisy task. By default 10 with `guard_curvature`, and 0 without.

    With `thrifty` and `guard_curvature` off, this is Algorithm 2 as printed. With either, the
    region adapts to each variable's scale, tests the gradient, and ends only on proof of a minimum.
    """

    curvature: Callable[[Array, Array, Array], Array] = field(default=sr1, validator=is_callable())
    thrifty: bool = True
    guard_curvature: bool = True
    n_neighbours: int | None = field(default=None, validator=optional(count()))

    @property
    def _is_plain(self) -> bool:
        return not (self.thrifty or self.guard_curvature)

    @property
    def _n_correcting(self) -> int:
        if self.n_neighbours is None:
            return _N_NEAREST if self.guard_curvature else 0
        return self.n_neighbours

    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        assert centre.gradient is not None
        task = run.task
        region = SecantRegion(
            centre,
            first_radius(centre, posterior, run),
            gradient=centre.gradient,
            hessian=self._first_hessian(centre, posterior, run),
            noise=noise_of(posterior, task),
            spread=run.spread,
            top=centre.value,
        )
        if self._is_plain:
            return region
        if is_on_plateau(centre, run):
            return region.finished(Ending.FLAT, task)
        frame, side = Frame.around(centre, task)
        region = evolve(region, frame=frame)
        if not (region.spread and region.hessian.any()) or frame.is_wide(centre, task):
            return settled(_blind(region, side, task), task)
        # A later descent would be drawn to a known basin, and fewer points do more harm than good.
        if not run.ends and 2 * len(run.kept) >= task.continuous.sum():
            region = self._corrected(_with_head_start(region, run), task)
        return settled(region, task)

    def propose(self, region: Region, task: Task) -> Proposal | None:
        assert isinstance(region, QuadraticRegion)
        return region.candidate(task)

    def wants_derivatives(self, region: Region, trial: Evaluation) -> bool:
        assert isinstance(region, QuadraticRegion)
        if isinstance(region, SQPRegion):
            return ConstrainedTrustRegion().wants_derivatives(region, trial)
        if region.check or not isinstance(region, SecantRegion):
            return region.check is not None and region.check.wants_gradient()
        if not self.thrifty or region.ratio(trial) > _ACCEPT:
            return True
        return region.failures >= _PATIENCE and not _is_wild(region, trial)

    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        if not isinstance(region, SecantRegion):
            return DerivativeFreeTrustRegion().update(region, trial, task)
        if region.check:
            return settled(region.check.after(region, trial, task), task)
        if trial.failed and not self._is_plain:
            region = evolve(region, failed=(*region.failed, trial))
            if facing := facing_edge(region, True, task):
                return facing
        moved = self._moved(region, trial, task)
        return moved if self._is_plain else settled(examined(region, moved, trial, task), task)

    def _moved(self, region: SecantRegion, trial: Evaluation, task: Task) -> SecantRegion:
        """The region with its centre, Hessian and radius updated."""
        ratio = region.ratio(trial)
        if ratio > _ACCEPT and trial.gradient is None:
            ratio = -np.inf  # It cannot become the centre.
        centre, other = (trial, region.centre) if ratio > _ACCEPT else (region.centre, trial)
        assert centre.gradient is not None
        learns = other.gradient is not None and (self._is_plain or not _is_wild(region, trial))
        hessian = self._next_hessian(region, centre, other) if learns else region.hessian
        radius, explored = self._next_radius(region, trial, ratio), region.explored
        n_most = min(_RESCALING_UPDATES, task.continuous.sum() - _UNEXPLORED)
        is_early = learns and region.n_updates < n_most
        moved = evolve(
            region,
            centre=centre,
            gradient=centre.gradient,
            hessian=hessian if np.isfinite(hessian).all() else region.hessian,
            radius=min(radius, region.max_radius(task)),
            failures=region.failures + 1 if ratio < _POOR else 0,
            misses=region.with_miss(trial) if ratio < _POOR else (),
            last_gain=region.centre.value - centre.value or region.last_gain,
            n_updates=region.n_updates + learns,
            is_blind=region.is_blind and not learns,
            explored=(*explored, region.step_to(trial)) if is_early else explored,
            correction=None,
        )
        if not self._is_plain and ratio >= _POOR:
            moved = moved.stretched(radius, task)
        known = _nearest(moved, moved.neighbours if other.failed else (*moved.neighbours, other))
        moved = evolve(moved, neighbours=known[: max(self._n_correcting, _N_NEAREST)])
        return self._corrected(moved, task)

    def _corrected(self, region: SecantRegion, task: Task) -> SecantRegion:
        """With a correction through the nearest points, if it yields a step."""
        known = _nearest(region, (*region.neighbours, *region.inherited))[: self._n_correcting]
        if not known or region.noise or region.is_wary:
            return region
        frame, centre = region.frame, region.centre
        seen = [frame.seen(e, centre) for e in (centre, *known)]
        hessian = region.hessian * frame.squares
        correction = fit_correction(seen[0], hessian, seen[1:], task.continuous)
        corrected = evolve(region, correction=correction)
        return corrected if corrected.candidate(task) else region

    def _next_radius(self, region: SecantRegion, trial: Evaluation, ratio: float) -> float:
        step = region.step_to(trial)
        length = region.frame.length(step)
        if trial.failed:
            return _RETREAT * length
        if not self.thrifty:
            if ratio > _GOOD and length > 0.8 * region.radius:
                return 2 * region.radius
            return region.radius / 2 if ratio < _POOR else region.radius
        if ratio >= _POOR:
            growth = _BLIND_GROWTH if region.is_blind else _GROWTH
            return max(region.radius, growth * length) if ratio > _GOOD else region.radius
        # To the bottom of the parabola through the two values and the centre's slope.
        slope = float(region.gradient @ step)
        excess = trial.value - region.centre.value - slope
        fraction = -slope / (2 * excess) if 0 < excess < np.inf else _RETREAT
        return length * float(np.clip(fraction, *_SHRINK))

    def _first_hessian(self, centre: Evaluation, posterior: Posterior, run: Run) -> Array:
        task = run.task
        hessian = first_hessian(posterior, centre.x, task)
        if not self.guard_curvature:
            return hessian
        # From few points the mean gets the size of the curvature right, but not its sign or
        # its extremes: take the magnitudes, halfway to their geometric mean.
        block = np.ix_(task.continuous, task.continuous)
        if run.is_blind and isinstance(run.lowest_region, SecantRegion):
            # Basins tend to be alike, but a direction that was all but flat in one need not be.
            curvatures, axes = np.linalg.eigh(run.lowest_region.hessian[block])
            sizes = np.maximum(np.abs(curvatures), 0.1 * np.median(np.abs(curvatures)))
            hessian[block] = axes * sizes @ axes.T
            return hessian
        curvatures, axes = np.linalg.eigh(hessian[block])
        roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-6 * np.abs(curvatures).max()))
        if len(run.kept) < len(roots):
            # From fewer points than directions, its differences between them are chance.
            roots[:] = np.sqrt(np.mean(roots**2))
        if roots.all():
            hessian[block] = axes * (roots * np.exp(np.log(roots).mean())) @ axes.T
        # A step too long wastes a value, and one too short a gradient as well. But a descent in
        # another basin must not overshoot it.
        return hessian / 2 if centre.value <= run.values.min(initial=np.inf) else hessian

    def _next_hessian(self, region: SecantRegion, centre: Evaluation, other: Evaluation) -> Array:
        frame = region.frame
        seen = frame.seen(centre, centre), frame.seen(other, centre)
        return self._updated(region, region.hessian * frame.squares, *seen) / frame.squares

    def _updated(
        self, region: SecantRegion, hessian: Array, centre: Evaluation, other: Evaluation
    ) -> Array:
        assert centre.gradient is not None and other.gradient is not None
        step, change = other.x - centre.x, other.gradient - centre.gradient
        if not self.guard_curvature or step @ change == 0:
            return self.curvature(hessian, step, change)
        # The change gives the curvature halfway along the step. The cubic through both values
        # and slopes moves that to the centre, unless rounding has swamped the values.
        shift = 6 * (other.value - centre.value) - 3 * (other.gradient + centre.gradient) @ step
        rounding = max(1e4 * EPSILON * abs(centre.value), 100 * region.resolution)
        if abs(shift) > rounding and not region.is_wary:
            change = change * (1 + np.clip(shift / (step @ change), -_MAX_SHIFT, _MAX_SHIFT))
        measured, modelled = float(step @ change), float(step @ hessian @ step)
        if region.is_blind and modelled > 0:
            hessian = hessian * (_BLIND_SIZING * abs(measured) / modelled)
        elif region.n_updates < _SIZING_UPDATES and 0 < 1.2 * measured < modelled:
            # Not quite all the way, which would make SR1's denominator zero.
            hessian = hessian * max(1.2 * measured / modelled, 0.1)
        updated = convex_sr1(hessian, step, change, self.curvature)
        # A step that met a wall says nothing of the other directions.
        is_typical = abs(shift) <= _QUADRATIC * measured
        if (
            is_typical
            and 0 < len(region.explored) == region.n_updates
            and np.isfinite(updated).all()
        ):
            earlier = np.array(region.explored) / region.frame.scale
            return with_guess_rescaled(updated, hessian, earlier, step, change)
        return updated


def _with_head_start(region: SecantRegion, run: Run) -> SecantRegion:
    """With more room, and with the design's points that have a gradient and are on no wall."""
    centre, task = region.centre, run.task
    # From a few points a lengthscale may be far too short, and each growth takes a step.
    radius = short_of_better(max(region.radius, blind_radius(task)), centre, run)
    ceiling = centre.value + WALL * radius * math.hypot(*region.gradient)
    sloped = [e for e in run.history if e.gradient is not None and e.value < ceiling]
    others = [e for e in sloped if 0 < task.distance(e.x, centre.x) < np.inf]
    return evolve(region, radius=radius, inherited=_nearest(region, others)[:_N_NEAREST])


def _blind(region: SecantRegion, side: float, task: Task) -> SecantRegion:
    """A first model from the centre alone, where the surrogate cannot know the curvature."""
    radius = side * blind_radius(task)
    if region.centre.hessian is not None:
        return evolve(region, radius=radius)
    free = ~region.frame.held(region.gradient, region.centre)
    slope = math.hypot(*(region.gradient * region.frame.scale * free))
    # Most objectives stay above zero, and a step that would take one below may leave its basin.
    to_zero = 2 * abs(region.centre.value) / (slope or 1.0)
    length = min(max(to_zero, 1e-4 * radius), radius)
    hessian = np.diag(task.continuous * slope / length) / region.frame.squares
    return evolve(region, radius=radius, hessian=hessian, is_blind=True)


def _nearest(region: SecantRegion, points: Iterable[Evaluation]) -> tuple[Evaluation, ...]:
    return tuple(sorted(points, key=lambda e: region.frame.length(region.step_to(e))))


def _is_wild(region: SecantRegion, trial: Evaluation) -> bool:
    """Whether a trial is so far out of scale that it says nothing of the centre's curvature."""
    step, rise = region.step_to(trial), trial.value - region.centre.value
    slope = float(region.gradient @ step)
    if trial.gradient is not None and rise > 0 and meets_wall(rise, slope, trial.gradient @ step):
        return True
    return rise > _WILD * abs(slope)


@frozen(kw_only=True)
class NewtonTrustRegion(TrustRegion):
    """The same trust region on the user's Hessian; `hess=` selects it.

    Where that Hessian is not finite, the quasi-Newton update stands in.
    """

    @property
    def needs_hessian(self) -> bool:
        return True

    def _first_hessian(self, centre: Evaluation, posterior: Posterior, run: Run) -> Array:
        if centre.hessian is None:
            return super()._first_hessian(centre, posterior, run)
        return centre.hessian

    def _next_hessian(self, region: SecantRegion, centre: Evaluation, other: Evaluation) -> Array:
        if centre.hessian is None:
            return super()._next_hessian(region, centre, other)
        return centre.hessian
