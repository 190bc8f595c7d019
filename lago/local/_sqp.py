"""A trust region that respects constraints: SQP steps on a model of each output."""

import numpy as np
from attrs import evolve, frozen

from lago._core.interfaces import LocalProposer
from lago._core.limits import Limits
from lago._core.posterior import Posterior
from lago._core.precision import SLACK, doubtful_axes
from lago._core.records import Ending, Evaluation, Proposal, Region, Task
from lago._core.run import Run
from lago.local._fitted import POOR, fitted_radius, least_covered
from lago.local._frame import Frame
from lago.local._region import ROUGH_STEP, Check, QuadraticRegion
from lago.local._sqp_models import learned, modelled
from lago.local._sqp_region import SQPRegion
from lago.local._start import blind_radius, first_radius, noise_of

# Thresholds of ρ, the decrease in merit achieved over that predicted. A trial below the first says
# nothing of the centre's curvature.
_WILD, _BAD, _ACCEPT, _GOOD = -1e3, -3, 5e-4, 0.75
# The active limits balance the gradient if they leave this share of it.
_BALANCED = 1e-6
# Fewer failures in a descent may be mere overshoots. So many more beside the last make an edge.
_EDGE_FAILURES = _EDGE_TRIALS = 4
# At an edge, the region shrinks after this many failures in a row for each variable.
_PATIENCE = 4
# By then even a radius that was far too small has grown.
_MAX_IDLE = 6


@frozen(kw_only=True)
class ConstrainedTrustRegion(LocalProposer):
    """Sequential quadratic programming in a trust region. It is the default under constraints.

    Each output has its own quadratic model: by SR1 updates where it comes with a gradient, and
    otherwise fitted to the nearest values. Steps are judged by an exact penalty, so the centre
    need not be feasible, though linear constraints hold throughout.

    Attributes:
        uses_gradients: Whether to ask for them.
    """

    uses_gradients: bool = True

    @property
    def needs_gradient(self) -> bool:
        return self.uses_gradients

    @property
    def handles_constraints(self) -> bool:
        return True

    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        task, d = run.task, run.task.n_dims
        frame, side = Frame.around(centre, task)
        radius = first_radius(centre, posterior, run) if run.spread else blind_radius(task)
        flat = np.zeros(d), np.zeros((d, d)), noise_of(posterior, task), run.spread
        region = QuadraticRegion(centre, radius * side, *flat, neighbours=run.history, frame=frame)
        return sliding(evolve(region, top=centre.value), self.uses_gradients, task, side)

    def propose(self, region: Region, task: Task) -> Proposal | None:
        assert isinstance(region, SQPRegion)
        return region.candidate(task)

    def wants_derivatives(self, region: Region, trial: Evaluation) -> bool:
        assert isinstance(region, SQPRegion)
        is_worthwhile = region.ratio(trial) > _ACCEPT or region.failures > 0
        return region.needs_gradient and not region.check and is_worthwhile

    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        assert isinstance(region, SQPRegion)
        region = evolve(region, limits=task.limits or region.limits)
        step, ratio = region.step_to(trial), region.ratio(trial)
        length, failures = region.frame.length(step), region.failures + 1
        if trial.failed:
            # Each failure turns the plane before them, so the region need not shrink.
            patience = _PATIENCE * task.continuous.sum()
            is_edge = task.permits(trial.x) and not region.check and failures % patience > 0
            new = evolve(region, failures=failures, check=None, failed=(*region.failed, trial))
            turned = new.planned(task) if is_edge else None
            if turned and turned.is_at_failures and turned.candidate(task):
                return turned
            return _settled(evolve(new, radius=length / 2).after_failure(task), task)
        new = evolve(region, neighbours=(*region.neighbours, region.centre, trial), check=None)
        if region.check:
            moved = evolve(new, centre=trial)
            if not region.needs_gradient and moved.is_feasible and moved.merit < region.merit:
                new = moved
            return _equipped(modelled(new, task), region.check.gain, task)
        if ratio > _WILD:
            new = learned(new, trial, task)
        if ratio > _ACCEPT and (trial.gradient is not None or not region.needs_gradient):
            new = evolve(new, centre=trial)
        is_good = ratio >= POOR and new.centre is trial
        radius = _next_radius(region, length, ratio if is_good else min(ratio, 0))
        new = evolve(
            new, radius=min(radius, region.max_radius(task)), failures=0 if is_good else failures
        )
        new = modelled(new, task)
        if is_good:
            return _settled(new, task)
        if (gain := region.gain(step)) <= SLACK * region.resolution and region.is_feasible:
            return _concluded(new, task)
        return _with_gap_filled(new, gain, task) or _settled(new, task)


@frozen(eq=False)
class EdgeTest(Check[QuadraticRegion]):
    """Trials beside a failed one tell an edge from failures that are scattered."""

    has_gradient: bool
    n_left: int = _EDGE_TRIALS

    def after(self, region: QuadraticRegion, trial: Evaluation, task: Task) -> QuadraticRegion:
        if not trial.failed:
            return evolve(region, check=None, failed=(), radius=region.frame.length(self.step) / 2)
        if self.n_left == 1:
            return sliding(region, self.has_gradient, task)
        return region.with_check(evolve(self, step=0.99 * self.step, n_left=self.n_left - 1))


def facing_edge(region: QuadraticRegion, has_gradient: bool, task: Task) -> QuadraticRegion | None:
    """For a region without constraints, if its latest failure may be at an edge to follow."""
    if not task.permits((trial := region.failed[-1]).x):
        return sliding(region, has_gradient, task)
    if len(region.failed) < _EDGE_FAILURES:
        return None
    step = region.step_to(trial)
    return region.with_check(EdgeTest(0.99 * step, max(region.gain(step), 0.0), has_gradient))


def sliding(
    region: QuadraticRegion, has_gradient: bool, task: Task, side: float = 1.0
) -> SQPRegion:
    """A region's model as that of a constrained one, as when it has met an edge."""
    limits, d = task.limits or Limits.none(), task.n_dims
    sizes = limits.scale[limits.n_linear :]
    names = ("gradient", "hessian", "noise", "spread", "frame", "top", "report", "failed")
    constrained = SQPRegion(
        region.centre,
        region.radius,
        **{name: getattr(region, name) for name in names},
        neighbours=(region.centre, *region.neighbours),
        limits=limits,
        jacobian=np.zeros((len(sizes), d)),
        curvatures=np.zeros((len(sizes), d, d)),
        norms=0.2 * sizes / side,
        multipliers=0 * sizes,
        needs_gradient=has_gradient,
    )
    return _equipped(modelled(constrained, task), 0.0, task)


def _next_radius(region: SQPRegion, length: float, ratio: float) -> float:
    """As in the two regions without constraints."""
    if region.is_at_failures and ratio >= POOR:
        if length > 0.9 * region.radius and not region.failures:
            return 1.5 * region.radius
        return region.radius if length > region.radius / 10 else region.radius / 2
    if region.fitted_rows(region.centre).any():
        return fitted_radius(region.radius, length, ratio)
    if ratio < POOR:
        return length * (0.2 if ratio < _BAD else 0.4)
    return max(region.radius, 3 * length) if ratio > _GOOD else region.radius


def _equipped(region: SQPRegion, gain: float, task: Task) -> SQPRegion:
    """Fitted models take no step before they have points enough for a slope."""
    is_bare = len(region.neighbours) <= task.continuous.sum()
    return (_with_gap_filled(region, gain, task) if is_bare else None) or _settled(region, task)


def _with_gap_filled(region: SQPRegion, gain: float, task: Task) -> SQPRegion | None:
    """With a step in the direction that fitted models know least about, if that is little."""
    if not (region.fitted_rows(region.centre).any() and region.radius > 0):
        return None
    program, to_step, _ = region.program(region.radius, task)
    basis = program.free_directions()
    if not basis.size or (direction := least_covered(region, basis, task)) is None:
        return None
    sides = [program.nearest(sign * direction) for sign in (1, -1)]
    steps = [to_step @ z for z in sides if abs(z @ direction) > 0.25]
    steps = [s for s in steps if task.permits(region.frame.place(s, region.centre, 0.0).x)]
    step = max(steps, key=region.gain, default=None)
    if step is None or not region.frame.resolves(step, region.centre, task):
        return None
    return region.with_check(Check(step, gain))


def _settled(region: SQPRegion, task: Task) -> SQPRegion:
    if region.n_idle >= _MAX_IDLE:
        return region.finished(Ending.INFEASIBLE, task)
    if region.ended or (region := region.planned(task)).candidate(task):
        return region
    return _concluded(region, task)


def _concluded(region: SQPRegion, task: Task) -> SQPRegion:
    """A region with no step left ends on proof of a minimum, or after one fresh start."""
    if region.is_at_failures:
        return region.finished(Ending.BLOCKED, task)
    close = evolve(region, radius=min(region.radius, ROUGH_STEP))
    if filled := _with_gap_filled(close, 0.0, task):
        return filled
    if region.is_feasible and (region.is_at_edge or _is_stationary(region, task)):
        return region.finished(Ending.CONVERGED, task)
    if region.is_swamped:
        return region.finished(Ending.ROUGH, task)
    if (
        region.settled_at is not None
        and abs(region.settled_at - region.centre.value) <= region.tolerance
    ):
        is_blocked = any(region.shortness(region.step_to(e), task) >= 1 for e in region.failed)
        ending = Ending.BLOCKED if is_blocked else Ending.STALLED
        return region.finished(ending if region.is_feasible else Ending.INFEASIBLE, task)
    radius = min(0.01 * float(region.frame.sizes(region.centre).max()), 0.01)
    fresh = evolve(
        region, hessian=0 * region.hessian, curvatures=0 * region.curvatures, n_updates=0
    )
    fresh = evolve(fresh, radius=radius, failures=0, settled_at=region.centre.value)
    return _settled(modelled(fresh, task), task)


def _is_stationary(region: SQPRegion, task: Task) -> bool:
    """Whether the active limits balance the gradient, as far as measured curvatures can tell."""
    left, frame, centre = region.reduced_gradient(task), region.frame, region.centre
    slope, tolerance = (
        frame.length(left * frame.scale**2),
        max(region.tolerance, SLACK * region.resolution),
    )
    if slope <= _BALANCED * frame.length(region.gradient * frame.scale**2):
        return True
    weights, steps = np.append(1.0, region.multipliers), SLACK * frame.shortest(centre, task)
    if region.fitted_rows(centre).any():
        hessian = region.hessian + np.tensordot(region.multipliers, region.curvatures, 1)
        curvature = float(np.linalg.norm(hessian * frame.squares))
        return slope**2 <= 2 * curvature * tolerance or slope <= curvature * frame.length(steps)

    def lagrangian(point: Evaluation) -> Evaluation:
        """Tilted by the linear limits and the bounds, so that its gradient is what they leave."""
        tilt = left - weights @ region.slopes_of(centre)
        value = weights @ [point.value, *region.outputs_of(point)] + tilt @ region.step_to(point)
        return evolve(point, value=float(value), gradient=weights @ region.slopes_of(point) + tilt)

    others = [lagrangian(e) for e in region.neighbours if not region.fitted_rows(e).any()]
    doubtful = doubtful_axes(lagrangian(centre), others, task, tolerance, steps)
    return not (doubtful & (np.abs(left) > _BALANCED * np.abs(left).max())).any()
