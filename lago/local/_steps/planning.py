"""The models' best step in the region, and whether it is worth an evaluation."""

import numpy as np
from attrs import evolve

from lago._core.precision import FINEST, vanishes
from lago._core.records import Array, Task
from lago.local._models.residuals import ResidualModel
from lago.local._region import DescentRegion, Plan
from lago.local._steps.ball import model_gain, solve_in_box
from lago.local._steps.box import solve_box
from lago.local._steps.limited import planned_under_limits

# A convex function gains at most what its slope promises. A corrected model that promises this
# many times more, and that many times the last gain too, has guessed, unless it is determined.
_CREDIBLE, _CREDIBLE_GROWTH = 1.5, 5
# On a bound an amplitude or a rate often switches other parameters off. So a fit's step covers
# only this share of the way to one, until it is within that share of the box.
_TOWARDS_BOUND, _BESIDE_BOUND = 0.6, 0.02
_TOWARDS_BOUND_IN_BOX = 0.3
# Of each method on a fit's model, which stops once an iteration adds this share to the gain.
_N_ITERATIONS, _NEGLIGIBLE, _N_DAMPINGS = 4, 1e-3, 8
# Plans that promise no feasibility. By then even a radius that was far too small has grown.
_MAX_IDLE = 6


def planned(region: DescentRegion, task: Task) -> DescentRegion:
    models, step = region.models, np.zeros(task.n_dims)
    if not (region.radius > 0 and models.is_finite):
        return evolve(region, plan=Plan(region.radius, step, 0.0))
    if region.is_limited:
        region, plan = planned_under_limits(region, task)
    else:
        if models.residuals:
            step = _from_logarithms(region, _of_fit(region, models.residuals, task))
        elif models.correction:
            step = _corrected(region, task)
        else:
            step = _newton(region, region.gradient, region.hessian, step, task)
        plan = Plan(region.radius, step, region.gain(step))
    if not (is_worthwhile := _is_worthwhile(region, plan, task)) and models.correction:
        return planned(region.with_models(correction=None), task)
    return evolve(region, plan=evolve(plan, is_worthwhile=is_worthwhile))


def _is_worthwhile(region: DescentRegion, plan: Plan, task: Task) -> bool:
    """Whether both the step and its gain are large enough to measure."""
    # Heavy noise makes a fitted model promise about its own size anywhere.
    least = region.tolerance if region.is_swamped else region.resolution
    if region.n_idle >= _MAX_IDLE or not least * region.is_feasible < plan.gain < np.inf:
        return False
    is_visible, sizes = np.abs(plan.step) > region.shortest(task), region.frame.sizes(region.centre)
    if (is_visible & (np.abs(plan.step) > FINEST * sizes)).any():
        return True
    # Beside a minimum of 0 at 0 the digits never run out, and must not hold the descent for ever.
    models, weights = region.models, np.abs(region.weights)
    bends = weights @ np.abs(models.hessians.diagonal(axis1=1, axis2=2))
    parts = (part[task.continuous] for part in (weights @ np.abs(models.slopes), bends, sizes))
    return bool(is_visible.any() and not vanishes(region.centre.value, *parts))


def _newton(region: DescentRegion, gradient: Array, hessian: Array, at: Array, task: Task) -> Array:
    """The best step in the region for the quadratic with these derivatives at the step `at`."""
    frame, free, z = region.frame, task.continuous, np.zeros(task.n_dims)
    slopes, bends = (gradient - hessian @ at) * frame.scale, hessian * frame.squares
    if not (np.isfinite(slopes).all() and np.isfinite(bends).all()):
        return at
    room = region.models.logarithms.of(np.array(frame.room(region.centre)))
    if frame.corner or region.models.residuals:
        is_far = (np.abs(room) > _BESIDE_BOUND * region.ranges) & ~task.open_sides
        room *= np.where(is_far, _TOWARDS_BOUND_IN_BOX if frame.corner else _TOWARDS_BOUND, 1)
    lower, upper = (room / frame.scale)[:, free]
    model = slopes[free], bends[free][:, free]
    if frame.corner:
        width = region.radius / frame.corner
        z[free] = solve_box(*model, np.maximum(lower, -width), np.minimum(upper, width))
    else:
        z[free] = solve_in_box(*model, region.radius, lower, upper)
    return z * frame.scale


def _corrected(region: DescentRegion, task: Task) -> Array:
    """The best credible one of three Newton steps."""
    best = step = np.zeros(task.n_dims)
    most, (_, gradient, hessian) = 0.0, region.models.objective(step)
    last_gain = next((move.gain for move in reversed(region.moves) if move.gain > 0), 0.0)
    is_determined = region.models.correction and region.models.correction.is_determined
    for _ in range(3):
        step = _newton(region, gradient, hessian, step, task)
        change, gradient, hessian = region.models.objective(step)
        credible = max(-_CREDIBLE * float(region.gradient @ step), _CREDIBLE_GROWTH * last_gain)
        # With no other value to go by, a positive objective is taken to stay so.
        goes_negative = region.is_alone and 0 < 1.2 * region.centre.value < -change
        if -change > most and (-change <= credible or is_determined) and not goes_negative:
            best, most = step, -change
    return best


def _from_logarithms(region: DescentRegion, offset: Array) -> Array:
    """A parameter that grows by a factor goes farther than its logarithm, but not out of reach."""
    step_for = region.models.logarithms.step_for
    while np.linalg.norm(step := step_for(offset)) > region.radius * (1 + 1e-10):
        offset = 0.9 * offset
    return step


def _of_fit(region: DescentRegion, model: ResidualModel, task: Task) -> Array:
    """Gauss-Newton iterations, and then Newton's.

    The first may climb on the way: a step that leaves a curved valley is followed by one back.
    """

    def is_done(before: float, gain: float) -> bool:
        return gain - before <= _NEGLIGIBLE * min(gain, region.centre.value - gain)

    best = step = np.zeros(task.n_dims)
    most, ball = 0.0, np.diag(region.frame.scale**-2)
    for _ in range(_N_ITERATIONS):
        step = _newton(region, *model.expansion(step)[:2], step, task)
        if (gain := model.gain(step)) > most:
            best, most, before = step, gain, most
            if is_done(before, most):
                break
    for _ in range(_N_ITERATIONS):
        gradient, _, hessian = model.expansion(best)
        before, damping = most, 0.0
        for _ in range(_N_DAMPINGS):
            step = _newton(region, gradient, hessian + damping * ball, best, task)
            if (gain := model.gain(step)) > most:
                best, most = step, gain
                break
            # As in Levenberg's method, this shortens the way along the valley, and not across it.
            promise = model_gain(gradient, hessian, step - best)
            if promise <= _NEGLIGIBLE * most or not (length := region.frame.length(step - best)):
                break
            damping = max(10 * damping, 6 * promise / length**2)
        if is_done(before, most):
            break
    return best
