"""A trust region on a quadratic fitted to nearby values, for objectives without a gradient."""

import numpy as np
from attrs import evolve, frozen

from lago._core.interfaces import LocalProposer
from lago._core.posterior import Posterior
from lago._core.records import Array, Ending, Evaluation, Proposal, Region, Task
from lago._core.run import Run
from lago.local._fitted import POOR, FittedRegion, fitted_radius, refitted, widest_gap
from lago.local._frame import Frame
from lago.local._noise import NoiseGlance, NoiseTest
from lago.local._region import ROUGH_STEP, Check, QuadraticRegion
from lago.local._sqp import ConstrainedTrustRegion, EdgeTest, facing_edge
from lago.local._start import first_hessian, first_radius, is_on_plateau, noise_of
from lago.local._survey import ValueSurvey

# Each so many misses in a row, a tiny step asks whether it is the objective that is rough.
_DOUBT = 3
# After this many misses in a row the model needs more than a smaller radius.
_PATIENCE = 8
# The calls left at which a look for noise pays. With fewer there is little to save, and with more
# the ten that a descent takes to reveal it are under a tenth.
_GLANCE_BUDGETS = (4, 100)
# A curvature below this share of the highest is lost in the fit's error.
_HIDDEN = 1e-5


@frozen
class DerivativeFreeTrustRegion(LocalProposer):
    """A trust region that needs values only. It is the default when there is no gradient.

    The model is the quadratic through the nearest evaluations whose Hessian changes least, as in
    Powell's methods, but distant points count for less. After a poor step it first fills a gap
    among those points, if there is one, and only then shrinks.
    """

    @property
    def needs_gradient(self) -> bool:
        return False

    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        task = run.task
        frame, side = Frame.around(centre, task)
        region = FittedRegion(
            centre,
            first_radius(centre, posterior, run) * 0.5 * side,
            gradient=np.zeros(len(centre.x)),
            # The surrogate knows nothing at the scale of a variable whose box is wide.
            hessian=first_hessian(posterior, centre.x, task) * (not frame.is_wide(centre, task)),
            noise=noise_of(posterior, task),
            spread=run.spread,
            neighbours=run.history,
            frame=frame,
            top=centre.value,
        )
        if is_on_plateau(centre, run):
            return evolve(region, radius=0.0).finished(Ending.FLAT, task)
        region = refitted(region, task)
        is_first = len(run.starts) == 1 and task.noise is None and region.spread > 0
        if is_first and _GLANCE_BUDGETS[0] <= run.budget_left <= _GLANCE_BUDGETS[1]:
            return region.with_check(NoiseGlance.of(region, task))
        return _settled(region, task)

    def propose(self, region: Region, task: Task) -> Proposal | None:
        assert isinstance(region, QuadraticRegion)
        return region.candidate(task)

    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        if not isinstance(region, FittedRegion):
            return ConstrainedTrustRegion().update(region, trial, task)
        if isinstance(region.check, EdgeTest | NoiseGlance | NoiseTest | ValueSurvey):
            return _settled(region.check.after(region, trial, task), task)
        centre = trial if trial.value < region.centre.value else region.centre
        if (noise := region.noise_shown_by(trial, task)) > region.resolution:
            moved = evolve(region, centre=centre, check=None)
            # Slight noise is worth measuring properly.
            noisy = moved.with_noise(noise)
            return _surveyed(noisy if noisy.is_swamped else moved, task)

        step = region.step_to(trial)
        length, ratio = region.frame.length(step), region.ratio(trial)
        neighbours = (*region.neighbours, region.centre, trial)
        new = evolve(region, centre=centre, check=None, neighbours=neighbours)
        if trial.failed:
            new = evolve(new, failures=region.failures + 1, failed=(*region.failed, trial))
            if not region.check and (facing := facing_edge(new, False, task)):
                return facing
            new = evolve(new, radius=length / 2)
            return _settled(new.after_failure(task), task)
        if region.check is not None:
            tied = trial.value == region.centre.value
            new = evolve(new, misses=region.with_miss(trial)) if tied else new
            return _settled(refitted(new, task), task)
        radius = fitted_radius(region.radius, length, ratio)
        if ratio >= POOR:
            new = evolve(new, failures=0, misses=()).stretched(radius, task)
            return _settled(refitted(new, task), task)

        new = evolve(new, failures=region.failures + 1, misses=region.with_miss(trial))
        new = refitted(evolve(new, radius=radius), task)
        gain = region.gain(step)
        is_lost = new.failures == _PATIENCE and not new.verdict()
        if is_lost or (region.noise and gain <= region.tolerance):
            return _surveyed(new, task)
        if new.failures % _DOUBT == 0 and centre is not trial and not region.noise:
            tiny = min(1e-3, 0.9 * region.shortness(step, task)) * step
            if region.frame.resolves(tiny, centre, task):
                return new.with_check(Check(tiny, gain))
        gap = widest_gap(new, task)
        return _settled(new, task) if gap is None else new.with_check(Check(gap, gain))


def handed_over(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    """The region of a gradient that leads no further, to go on by its values."""
    names = ("gradient", "hessian", "noise", "spread", "frame", "top", "report")
    kept = {name: getattr(region, name) for name in names}
    fitted = FittedRegion(region.centre, region.radius, handed_over=True, **kept)
    return _surveyed(evolve(fitted, misses=region.misses), task)


def _settled(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    """A model that promises nothing is believed only once it has been put to the test."""
    if not isinstance(region, FittedRegion) or region.ended or region.candidate(task):
        return region
    if region.noise or region.settled_at is not None:
        return _surveyed(region, task)
    curvatures = _free_curvatures(region, task)
    lowest = float(curvatures.min(initial=np.inf))
    if len(region.neighbours) > task.continuous.sum():
        # Far enough out to show in the values, and near enough for a quadratic to be exact.
        visible = (200 * region.tolerance / lowest) ** 0.5 if lowest > 0 else 0.0
        reach = ROUGH_STEP * region.frame.least_side(region.centre, task)
        region = evolve(region, radius=min(max(region.radius, visible), reach))
    if (gap := widest_gap(region, task)) is not None:
        return region.with_check(Check(gap, 0.0))
    rise = lowest * region.radius**2 / 2
    is_bowl = lowest > _HIDDEN * curvatures.max(initial=0) and rise > region.tolerance
    if is_bowl and _misfit(region) <= 0.1 * rise:
        return evolve(region, radius=0.0).finished(Ending.CONVERGED, task)
    return _surveyed(region, task)


def _free_curvatures(region: QuadraticRegion, task: Task) -> Array:
    """The Hessian's eigenvalues in the frame, along the coordinates that no bound holds."""
    free = task.continuous & ~region.frame.held(region.gradient, region.centre)
    hessian = (region.hessian * region.frame.squares)[free][:, free]
    return np.asarray(np.linalg.eigvalsh(hessian)) if np.isfinite(hessian).all() else np.zeros(1)


def _misfit(region: QuadraticRegion) -> float:
    """The model's largest error at the neighbours within two radii."""
    steps = [(e, region.step_to(e)) for e in region.neighbours]
    return max(
        abs(e.value - region.centre.value + region.gain(step))
        for e, step in steps
        if region.frame.length(step) <= 2 * region.radius
    )


def _surveyed(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    if region.is_swamped:
        return evolve(region, radius=0.0).finished(Ending.ROUGH, task)
    if ending := region.verdict():
        return evolve(region, radius=0.0).finished(ending, task)
    return region.with_check(NoiseTest.of(region, task, region.last_promise, _with_survey))


def _with_survey(region: QuadraticRegion, task: Task) -> QuadraticRegion:
    return region.with_check(ValueSurvey.of(region, task, region.last_promise))
