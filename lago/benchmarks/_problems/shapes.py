"""Further shapes in 20 to 80 variables, drawn at random so that tuning cannot learn them."""

from functools import partial
from typing import Any

import numpy as np

from lago.benchmarks._problems.landscapes import Array, Landscape, part


def _problem(name: str, both: Any, near: Array, side: float) -> Landscape:
    d = near.shape[-1]
    value, slope = partial(part, both, 0), partial(part, both, 1)
    return Landscape(f"{name}-{d}", [(-side, side)] * d, value, near, slope, 1, n_descents=0)


def _turn(rng: np.random.Generator, d: int) -> Array:
    return np.asarray(np.linalg.qr(rng.normal(size=(d, d)))[0])


def _rugged_plane(d: int, seed: int, frequency: float, condition: float) -> Landscape:
    """A rotated bowl with random waves in one plane, whose lowest trough is not at its bottom."""
    rng = np.random.default_rng(seed)
    turn, centre = _turn(rng, d), rng.uniform(-1.5, 1.5, d)
    weights = np.append([0.4, 0.4], np.geomspace(1, condition, d - 2) / condition**0.5)
    ways, phases = frequency * rng.normal(size=(8, 2)) / 2**0.5, rng.uniform(0, 7, 8)

    def both(x: Array) -> tuple[float, Array]:
        z = turn @ (x - centre)
        angles, slope = ways @ z[:2] + phases, 2 * weights * z
        slope[:2] -= 0.5 * np.sin(angles) @ ways
        return weights @ z**2 + 0.5 * np.cos(angles).sum(), slope @ turn

    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 200)] * 2), axis=-1).reshape(-1, 2)
    heights = 0.4 * (grid**2).sum(axis=1) + 0.5 * np.cos(grid @ ways.T + phases).sum(axis=1)
    return _problem("rugged-plane", both, centre + grid[heights.argmin()] @ turn[:2], 3)


def _double_wells(d: int, seed: int, n: int) -> Landscape:
    """A rotated bowl, of which `n` axes have two wells of different depths."""
    rng = np.random.default_rng(seed)
    turn, centre = _turn(rng, d), rng.uniform(-1, 1, d)
    weights, tilts, has_two = np.geomspace(0.2, 5, d), rng.uniform(0.1, 0.4, d), np.arange(d) < n

    def both(x: Array) -> tuple[float, Array]:
        z = turn @ (x - centre)
        value = np.where(has_two, (z**2 - 1) ** 2 + tilts * z, weights * np.hypot(1, z)).sum()
        slope = np.where(has_two, 4 * z * (z**2 - 1) + tilts, weights * z / np.hypot(1, z))
        return value, slope @ turn

    return _problem("double-wells", both, centre - 1.0 * has_two @ turn, 3)


def _phase_field(d: int, seed: int) -> Landscape:
    """A chain of cells that each prefer ±1 and their neighbours' value, in an uneven field."""
    rng, cells = np.random.default_rng(seed), np.linspace(0, 1, d)
    field = 0.04 + 0.25 * np.sin(rng.uniform(8, 14) * cells + rng.uniform(0, 7))

    def both(x: Array) -> tuple[float, Array]:
        jumps = np.diff(x)
        value = ((x**2 - 1) ** 2 / 4 + field * x).sum() + jumps @ jumps
        return value, x * (x**2 - 1) + field - 2 * np.diff(jumps, prepend=0, append=0)

    starts = np.sign(np.cumsum(rng.normal(size=(100, d)), axis=1) + rng.normal(size=(100, 1)))
    return _problem("phase-field", both, np.vstack([-np.sign(field), starts]), 2)


def _phase_retrieval(d: int, seed: int) -> Landscape:
    """A vector from the squares of 3·d noisy projections."""
    rng = np.random.default_rng(seed)
    ways, truth = rng.normal(size=(3 * d, d)) / d**0.5, rng.uniform(-1.5, 1.5, d)
    data = (ways @ truth) ** 2 + 0.02 * rng.normal(size=3 * d)

    def both(x: Array) -> tuple[float, Array]:
        misfit = (ways @ x) ** 2 - data
        return misfit @ misfit, 4 * (misfit * (ways @ x)) @ ways

    return _problem("phase-retrieval", both, truth, 2)


TUNING = [
    _rugged_plane(80, 0, 3, 10),
    _rugged_plane(35, 1, 2, 30),
    _double_wells(40, 2, 3),
    _phase_field(30, 3),
    _phase_retrieval(20, 4),
]
HELD_OUT = [
    _rugged_plane(78, 1000, 3, 10),
    _rugged_plane(25, 1001, 4, 5),
    _double_wells(60, 1002, 4),
    _phase_field(45, 1003),
    _phase_retrieval(28, 1004),
]
