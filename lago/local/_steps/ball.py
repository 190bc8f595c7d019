"""Minimises the model g·s + ½ sᵀHs over a ball, and over a ball within a box."""

import numpy as np

from lago._core.records import Array, Mask, Task


def half_diagonal(task: Task) -> float:
    return float(np.sqrt(task.continuous.sum())) / 2


def model_gain(gradient: Array, hessian: Array, step: Array) -> float:
    return -float(gradient @ step + step @ hessian @ step / 2)


def solve_ball(gradient: Array, hessian: Array, radius: float) -> Array:
    """The global minimiser, for any symmetric Hessian (Nocedal and Wright, section 4.3)."""
    size = max(np.abs(gradient).max(), np.abs(hessian).max() * radius)
    if size == 0 or radius == 0:
        return np.zeros(len(gradient))
    # In the unit ball, with coefficients of order 1 and a diagonal Hessian.
    curvatures, axes = np.linalg.eigh(hessian * (radius / size))
    slopes = axes.T @ (gradient / size)
    # The step is -slopes / (gaps + shift). Measuring the shift from the lowest curvature
    # keeps its digits when the root lies very near that pole.
    gaps = curvatures - min(curvatures[0], 0.0)
    shift = max(float((np.abs(slopes) - gaps).max()), 1e-30)
    for _ in range(100):
        step = -slopes / (gaps + shift)
        length = float(np.linalg.norm(step))
        if length <= 1 + 1e-13:
            break
        # Newton's method on 1/length - 1 rises to the root without overshooting.
        shift += (length - 1) * length**2 / float(step**2 @ (1 / (gaps + shift)))
    if curvatures[0] < 0 and length < 1 - 1e-12:
        # The hard case: no slope along the lowest curvature, so go there as far as fits.
        step[0] = np.copysign(np.sqrt(1 - step[1:] @ step[1:]), step[0])
    return np.asarray(axes @ step * (radius / max(1.0, length)))


def _room(step: Array, direction: Array, lower: Array, upper: Array) -> Array:
    """For each coordinate, the multiple of `direction` that takes it to its bound."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        multiples = (np.where(direction > 0, upper, lower) - step) / direction
    return np.where(direction == 0, np.inf, np.maximum(multiples, 0.0))


def _cauchy_step(
    gradient: Array, hessian: Array, radius: float, lower: Array, upper: Array
) -> Array:
    """The best point along the projected steepest-descent path, inside the ball."""
    best = step = np.zeros(len(gradient))
    direction = -gradient / (np.abs(gradient).max() or 1.0)
    while direction.any():
        direction = direction / np.abs(direction).max()
        room = _room(step, direction, lower, upper)
        along, square = float(step @ direction), float(direction @ direction)
        slack = max(radius**2 - float(step @ step), 0.0)
        to_sphere = ((along**2 + square * slack) ** 0.5 - along) / square
        reach = min(room.min(), to_sphere)
        slope, curvature = (gradient + hessian @ step) @ direction, direction @ hessian @ direction
        inner = max(-slope / curvature, 0.0) if curvature * reach > max(-slope, 0) else reach
        best = max(best, step + inner * direction, key=lambda s: model_gain(gradient, hessian, s))
        if to_sphere <= room.min():
            break
        step = step + reach * direction
        direction = np.where(room <= reach, 0.0, direction)
    return best


def _refine(
    gradient: Array, hessian: Array, radius: float, lower: Array, upper: Array, step: Array
) -> Array:
    """Improve `step` by an active set: solve on the free coordinates, stop at the first bound."""
    best = step
    margin = 1e-12 * radius

    def held_by_slope(at: Array) -> Mask:
        slope = gradient + hessian @ at
        return ((at <= lower + margin) & (slope >= 0)) | ((at >= upper - margin) & (slope <= 0))

    held = held_by_slope(step)
    for _ in range(3 * len(step)):
        free = ~held
        if not free.any():
            break
        target = np.where(held, step, 0.0)
        left = np.sqrt(max(radius**2 - float(target @ target), 0.0))
        target[free] = solve_ball((gradient + hessian @ target)[free], hessian[free][:, free], left)
        room = _room(step, target - step, lower, upper)
        step = step + min(room.min(), 1.0) * (target - step)
        best = max(best, step, key=lambda s: model_gain(gradient, hessian, s))
        if room.min() < 1:
            held = held | (room <= room.min())
        elif (held & ~held_by_slope(step)).any():
            held = held & held_by_slope(step)
        else:
            break
    return best


def solve_in_box(
    gradient: Array, hessian: Array, radius: float, lower: Array, upper: Array
) -> Array:
    """A step within the ball and the bounds, at least as good as the projected Cauchy step.

    It is the ball's global minimiser whenever that lies within the bounds.
    """
    step = solve_ball(gradient, hessian, radius)
    if not ((step < lower).any() or (step > upper).any()):
        return step
    starts = [_cauchy_step(gradient, hessian, radius, lower, upper), np.clip(step, lower, upper)]
    steps = [_refine(gradient, hessian, radius, lower, upper, start) for start in starts]
    return max(steps, key=lambda s: model_gain(gradient, hessian, s))
