"""A trust region for fits: Gauss-Newton steps, on a model of each residual that may bend."""

import numpy as np
from attrs import evolve, frozen

from lago._core.interfaces import LocalProposer
from lago._core.posterior import Posterior
from lago._core.precision import SLACK
from lago._core.records import Ending, Evaluation, Proposal, Region, Task
from lago._core.run import Run
from lago.local._derivative_free import DerivativeFreeTrustRegion, handed_over
from lago.local._fitted import POOR, fitted_radius, widest_gap
from lago.local._frame import Frame
from lago.local._region import Check, QuadraticRegion, half_diagonal
from lago.local._residual_model import fit_model, mismatch
from lago.local._residual_region import ResidualRegion
from lago.local._sqp import ConstrainedTrustRegion, EdgeTest, facing_edge
from lago.local._sqp_region import SQPRegion
from lago.local._start import known_noise, short_of_better

# A step is good if it achieves this share of the decrease predicted.
_GOOD = 0.7
# Slopes that miss this share of the residuals' change prove no minimum. Those that miss that share
# so many times running are not worth following.
_INEXACT, _MISLEADING, _EVIDENCE = 1e-3, 0.2, 3
# The first radius as a share of half the box's diagonal, with a Jacobian and without.
_FIRST_RADIUS = {True: 0.4, False: 0.15}
# After this many misses in a row it is the residuals that are rough, or their Jacobian wrong.
_PATIENCE = 10
# As shares of the box: the steps that give a fitted Jacobian all the digits that it can have, and
# the least radius within which a minimum must leave nothing to gain.
_CLOSE, _WIDE = 1e-6, 1e-3


@frozen(kw_only=True)
class LeastSquaresTrustRegion(LocalProposer):
    """A trust region on a model of each residual. It is the default for fits.

    The model is linear, by the Jacobian or else through the nearest evaluations, and bends to go
    through the descent's earlier points as well. The region is scaled by the Jacobian's columns.

    Attributes:
        uses_gradients: Whether to ask for the Jacobian.
    """

    uses_gradients: bool = True

    @property
    def needs_gradient(self) -> bool:
        return self.uses_gradients

    @property
    def needs_residuals(self) -> bool:
        return True

    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        task, d = run.task, run.task.n_dims
        frame, side = Frame.around(centre, task)
        radius = side * half_diagonal(task) * _FIRST_RADIUS[self.uses_gradients]
        region = ResidualRegion(
            centre,
            short_of_better(radius, centre, run),
            gradient=np.zeros(d),
            hessian=np.zeros((d, d)),
            # The surrogate takes much of a sum of squares for noise, so only a known one counts.
            noise=known_noise(task) or 0.0,
            spread=run.spread,
            neighbours=run.history,
            frame=frame,
            top=centre.value,
            model=fit_model(centre, (), frame, task, 0.0)[0],
            sides=frame.scale * np.ones(d),
            step=np.zeros(d),
            has_jacobian=self.uses_gradients,
        )
        return _settled(region.refitted(task), task)

    def propose(self, region: Region, task: Task) -> Proposal | None:
        assert isinstance(region, QuadraticRegion)
        return region.candidate(task)

    def wants_derivatives(self, region: Region, trial: Evaluation) -> bool:
        if isinstance(region, SQPRegion):
            return ConstrainedTrustRegion().wants_derivatives(region, trial)
        return isinstance(region, ResidualRegion) and trial.value < region.centre.value

    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        if not isinstance(region, ResidualRegion):
            return DerivativeFreeTrustRegion().update(region, trial, task)
        if isinstance(region.check, EdgeTest):
            tested = region.check.after(region, trial, task)
            return _settled(tested, task) if isinstance(tested, ResidualRegion) else tested
        step, ratio = region.step_to(trial), region.ratio(trial)
        length, gain, failures = region.frame.length(step), region.gain(step), region.failures + 1
        new = evolve(region, check=None, neighbours=(*region.neighbours, trial))
        if trial.failed:
            new = evolve(new, failures=failures, failed=(*region.failed, trial))
            if not region.check and (facing := facing_edge(new, region.has_jacobian, task)):
                return facing
            return _settled(evolve(new, radius=0.3 * length).after_failure(task), task)
        is_usable = trial.gradient is not None or not region.has_jacobian
        if trial.value < region.centre.value and is_usable:
            new = evolve(new, centre=trial)
        if region.check:
            return _settled(evolve(new, n_fills=region.n_fills + 1).refitted(task), task)
        is_good = ratio >= POOR and new.centre is trial
        new = evolve(
            new,
            radius=_next_radius(region, length, ratio * is_good),
            n_fills=0,
            failures=0 if is_good else failures,
            misses=() if is_good else region.with_miss(trial),
            mismatches=_mismatches(region, trial, task),
        ).refitted(task)
        is_misled = len(new.mismatches) == _EVIDENCE and min(new.mismatches) > _MISLEADING
        if is_misled or new.failures >= _PATIENCE:
            # The model has bent to explain the misses, which would hide the true curvature.
            return handed_over(evolve(new, hessian=new.model.expansion(0 * step)[1]), task)
        if is_good:
            return _settled(new, task)
        if gain <= region.tolerance:
            return _concluded(new, task)
        return _with_gap_filled(new, gain, task) or _settled(new, task)


def _mismatches(region: ResidualRegion, trial: Evaluation, task: Task) -> tuple[float, ...]:
    jacobian = region.centre.residual_jacobian
    if jacobian is None or trial.residual_jacobian is None:
        return region.mismatches
    share = mismatch(region.centre, jacobian, trial, task.origin)
    return region.mismatches if share is None else (*region.mismatches, share)[-_EVIDENCE:]


def _next_radius(region: ResidualRegion, length: float, ratio: float) -> float:
    if not region.has_jacobian:
        return fitted_radius(region.radius, length, ratio)
    if not ratio >= POOR:
        return 0.4 * length
    return max(region.radius, 2.5 * length) if ratio > _GOOD else max(region.radius / 2, length)


def _with_gap_filled(region: ResidualRegion, gain: float, task: Task) -> ResidualRegion | None:
    """With a step in the direction that a fitted model knows least about, if that is little."""
    may_fill = not region.has_jacobian and region.n_fills < 2 * task.continuous.sum()
    gap = widest_gap(region, task) if may_fill else None
    return None if gap is None else region.with_check(Check(gap, gain))


def _settled(region: ResidualRegion, task: Task) -> QuadraticRegion:
    if region.ended or region.check:
        return region
    is_new = region.centre.value == region.top and not region.failures
    is_bare = is_new or len(region.neighbours) <= task.continuous.sum()
    if is_bare and (filled := _with_gap_filled(region, region.centre.value, task)):
        return filled
    region = region.planned(task)
    return region if region.candidate(task) else _concluded(region, task)


def _concluded(region: ResidualRegion, task: Task) -> QuadraticRegion:
    """With no step left, it has converged if its model can be believed, or else is surveyed."""
    frame, centre = region.frame, region.centre
    close = evolve(region, radius=_CLOSE * frame.least_side(centre, task))
    if filled := _with_gap_filled(close, 0.0, task):
        earlier = region.earlier_slopes if region.n_fills else region.model.columns(0 * centre.x)[1]
        return evolve(filled, radius=max(region.radius, close.radius), earlier_slopes=earlier)
    # A perfect fit needs no further proof.
    if centre.value > region.tolerance:
        if np.abs(region.hessian).max() + np.abs(region.gradient).max() <= region.tolerance:
            return region.finished(Ending.FLAT, task)
        step = evolve(region, radius=max(region.radius, _WIDE)).planned(task).step
        is_short = (np.abs(step) <= SLACK * frame.shortest(centre, task)).all()
        is_level = is_short or region.gain(step) <= region.tolerance
        if not (is_level and np.isfinite(region.hessian).all()) or _is_belied(region, task):
            return handed_over(region, task)
    return evolve(region, radius=0.0).finished(Ending.CONVERGED, task)


def _is_belied(region: ResidualRegion, task: Task) -> bool:
    """Whether the slopes ignore a parameter, miss the last change, or differ from close by."""
    if not region.hessian.diagonal()[task.continuous].all():
        return True
    if region.earlier_slopes is None or not region.n_fills:
        return any(share > _INEXACT for share in region.mismatches[-1:])
    slopes = region.model.columns(0 * region.step)[1]
    change, size = (
        np.linalg.norm(each[:, :-1] * region.sides[:, None])
        for each in (slopes - region.earlier_slopes, slopes)
    )
    return bool(change > _MISLEADING * size)
