"""Minimises a quadratic in a ball, within linear limits.

DAQP finds the face that the minimiser lies on. It needs a well-conditioned, convex objective and
knows no ball, so an active set then finishes on the faces exactly.
"""

import numpy as np

from lago._core.planes import Planes, null_space
from lago._core.records import Array
from lago.local._steps.ball import model_gain, solve_ball

# Added to the curvature in turn, as shares of the model's size, until DAQP's step fits the ball.
_SHIFTS = (1e-3, 1e-2, 0.1, 0.4, 2.0)


def minimiser(
    planes: Planes, gradient: Array, hessian: Array, radius: float, start: Array
) -> Array:
    """Within the ball, and no worse than `start`, which must keep the limits."""
    curvatures, axes = np.linalg.eigh(hessian)
    convex, size = axes * np.abs(curvatures) @ axes.T, np.abs(curvatures).max()
    size, z = size + float(np.linalg.norm(gradient)) or 1.0, start
    for shift in _SHIFTS:
        guess = planes.solved(gradient / size, convex / size + shift * np.eye(len(z)))
        if guess is not None and np.linalg.norm(guess) <= radius:
            z = max(z, guess, key=lambda step: model_gain(gradient, hessian, step))
            break

    held, best = np.logical_or(*planes.active(z)), -np.inf
    for _ in range(10 + 3 * len(z)):
        way = _on_face(planes.normals[held], gradient, hessian, radius, z) - z
        reach = np.where(held, np.inf, planes.reach(z, way))
        moved = z + min(reach.min(), 1.0) * way
        if reach.min() < 1 and model_gain(gradient + hessian @ z, hessian, moved - z) < 0:
            if hessian is convex:
                break
            # The way to the face's minimiser climbs at first, so keep to this side of the hill.
            gradient, hessian = gradient + (hessian - convex) @ z, convex
            best = -np.inf
        elif reach.min() < 1:
            z, held[reach.argmin()] = moved, True
        else:
            z, gain = moved, model_gain(gradient, hessian, moved)
            # What the multipliers leave of the gradient points away from the limits to let go.
            left = planes.multipliers(z, gradient + hessian @ z, radius)[1]
            is_released = held & (np.abs(planes.normals @ left) > 1e-13 * size)
            if gain <= best or not is_released.any():
                break
            held, best = held & ~is_released, gain
    return z


def _on_face(normals: Array, gradient: Array, hessian: Array, radius: float, z: Array) -> Array:
    basis = null_space(normals)
    fixed = z - basis @ (z @ basis)
    if not basis.size:
        return z
    left = np.sqrt(max(radius**2 - float(fixed @ fixed), 0.0))
    model = (gradient + hessian @ fixed) @ basis, basis.T @ hessian @ basis
    return np.asarray(fixed + basis @ solve_ball(*model, left))
