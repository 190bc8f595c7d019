"""Edges that are known only by a yes or a no, as planes for the subproblem to keep.

All points are steps in the region's unit ball.
"""

from collections.abc import Callable

import numpy as np
from attrs import evolve
from scipy.optimize import nnls

from lago._core.planes import null_space
from lago._core.records import Array
from lago.local._steps.program import Program, Rows, tangent_planes

Test = Callable[[Array], bool]

_N_BISECTIONS = 42
# The turn of a ray that gives a plane's tilt: far above the bisection's error, and below any bend.
_TURN = 1e-6
# The centre is beside the edge if a ray through it leaves within this multiple of the way.
_BESIDE = 1.2
# A plane before failures lies this far across the gap, so that most steps along it succeed.
_DARING = 0.15


def solve_within(program: Program, allows: Test) -> tuple[Array, Array, Rows | None]:
    """The step and its multipliers under a test that is free, and the planes that it took.

    While the step fails the test, the tangent plane where it crosses the edge is added (Kelley's
    method). Rays start from a point well inside, so that they meet the edge squarely.
    """
    z, multipliers = program.solve()
    if allows(z):
        return z, multipliers, None
    planes, known, best = tangent_planes(program.hard, 0 * z), program.hard, 0 * z
    basis = null_space(planes.normals[planes.low == planes.high])
    if (inside := _point_inside(basis, program.hard[0], allows)) is None:
        return z, multipliers, None
    normals, offsets = np.zeros((0, len(z))), np.zeros(0)
    # An edge that bends away has its best plane beside the centre.
    if share_allowed(inside, 0 * z, allows, 2.0) < _BESIDE:
        # Not quite through it: on a ridge, the turned rays would mix the two faces' tilts.
        z = (1 - _BESIDE) * inside + 10 * _TURN * basis @ np.cos(np.arange(basis.shape[1]))
    for turn in range(8 + 4 * len(z)):
        share = 1.0 if allows(z) else share_allowed(inside, z, allows, 1.0)
        edge = inside + share * (z - inside)
        best = min(best, edge, key=lambda step: program.objective(step)[0])
        bound, reached = (program.objective(step)[0] for step in (z, best))
        if turn and (share == 1 or reached <= 0.99 * bound):
            break
        turned = [share_allowed(inside, edge + _TURN * b, allows, 2.0) for b in basis.T]
        normal = basis @ (1 - np.array(turned))
        normal /= np.linalg.norm(normal) or 1.0
        normals, offsets = np.vstack([normals, normal]), np.append(offsets, normal @ edge)
        program = evolve(program, hard=(*known, Rows(normals, offsets - np.inf, offsets)))
        z, multipliers = program.solve()
    return best, multipliers, program.hard[-1]


def _point_inside(basis: Array, box: Rows, allows: Test) -> Array | None:
    draws = np.random.default_rng(0).normal(size=(20 * len(basis), basis.shape[1])) @ basis.T
    draws = np.clip(0.8 * draws / np.linalg.norm(draws, axis=1, keepdims=True), box.low, box.high)
    if not (allowed := [z for z in draws if allows(z)]):
        return None
    return np.asarray(middle if allows(middle := np.mean(allowed, axis=0)) else allowed[0])


def share_allowed(inside: Array, target: Array, allows: Test, most: float) -> float:
    """How far along the ray to `target` the test holds."""
    low, high = 0.0, most
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if allows(inside + middle * (target - inside)) else (low, middle)
    return low


def separating_plane(good: Array, failed: Array) -> Rows | None:
    """The plane with the widest margin between the two sets, if there is one.

    It is square to the shortest line between their convex hulls.
    """
    points, is_good = np.vstack([-good, failed]), np.arange(len(good) + len(failed)) < len(good)
    # Two heavy rows make each set's weights sum to 1.
    matrix = np.vstack([points.T, 1e4 * is_good, 1e4 * ~is_good])
    target = np.append(np.zeros(points.shape[1]), [1e4, 1e4])
    normal = nnls(matrix, target, maxiter=100 * len(points))[0] @ points
    normal /= np.linalg.norm(normal) or 1.0
    near, far = (good @ normal).max(), (failed @ normal).min()
    offset = np.array([near + _DARING * (far - near)])
    return Rows(normal[None], offset - np.inf, offset) if near < far else None
