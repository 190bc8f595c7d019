"""Minimises the model g·s + ½ sᵀHs over a box, however faint some of its variables are."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from lago._core.records import Array
from lago.local._steps.ball import solve_in_box

# A variable without curvature gets this share of the one that would stop it at the box's side.
_LEAST_BEND = 1e-9
# Added to a Hessian whose diagonal is 1, so that rounding does not move what nothing determines.
_RIDGE = 1e-12


def solve_box(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """Exact if the model is convex.

    Each variable is measured by its own curvature, so one that barely matters still gets the sign
    that is right once the others have moved, and all the room that the box gives it.
    """
    widths, step = upper - lower, np.zeros(len(gradient))
    hessian = hessian + np.diag(_LEAST_BEND * np.abs(gradient) / widths)
    roots = np.sqrt(np.abs(hessian.diagonal()))
    moves = roots > 0
    slopes = gradient[moves] / roots[moves]
    bends = hessian[moves][:, moves] / roots[moves] / roots[moves, None]
    try:
        factor = np.linalg.cholesky(bends + _RIDGE * np.eye(len(bends)))
    except np.linalg.LinAlgError:
        factor = None
    if factor is None or hessian[~moves].any() or not slopes.any():
        radius = float(np.linalg.norm(np.maximum(-lower, upper)))
        return solve_in_box(gradient, hessian, radius, lower, upper)
    target = -solve_triangular(factor, slopes, lower=True)
    size = np.abs(target).max()
    units = size / roots[moves]
    sides = lower[moves] / units, upper[moves] / units
    step[moves] = units * lsq_linear(factor.T, target / size, sides, method="bvls").x
    return np.clip(step, lower, upper)
