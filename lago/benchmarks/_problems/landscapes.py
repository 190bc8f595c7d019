"""Random landscapes, since a stated chance can only be checked on many problems."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import NDArray
from scipy.optimize import minimize

from lago.benchmarks._problems.problem import Problem

Array = NDArray[np.float64]
_N_POINTS = 20_000


def _wells(centres: Array, shapes: Array, depths: Array, tilt: float, x: Array) -> tuple[Any, Any]:
    """Bell-shaped wells of any orientation, in a faint bowl. `x` may be many points."""
    z = np.einsum("kij,...kj->...ki", shapes, x[..., None, :] - centres)
    parts = depths * np.exp(-(z**2).sum(axis=-1) / 2)
    slope = np.einsum("...k,...ki,kij->...j", parts, z, shapes) + 2 * tilt * (x - 0.5)
    return tilt * ((x - 0.5) ** 2).sum(axis=-1) - parts.sum(axis=-1), slope


def _waves(ways: Array, phases: Array, centre: Array, tilt: float, x: Array) -> tuple[Any, Any]:
    """A sum of plane waves on a bowl."""
    angles, size = x @ ways.T + phases, (2 / len(phases)) ** 0.5
    value = size * np.cos(angles).sum(axis=-1) + tilt * ((x - centre) ** 2).sum(axis=-1)
    return value, 2 * tilt * (x - centre) - size * np.sin(angles) @ ways


def part(both: Any, index: int, x: Array) -> Any:
    return both(x)[index]


@frozen(slots=False, eq=False)
class Landscape(Problem):
    """Its minimum is the lowest that descents reach from `near`, and from random points."""

    n_descents: int = field(default=60, kw_only=True)

    @cached_property
    def minimizer(self) -> Array:
        starts, n = np.atleast_2d(self.near), self.n_descents
        if n:
            points = np.random.default_rng(0).random((_N_POINTS, len(self.bounds)))
            starts = np.vstack([starts, points[np.argsort(self.formula(points))[:n]], points[:n]])
        options = {"jac": self.jac, "bounds": self.bounds, "options": {"ftol": 0, "gtol": 1e-10}}
        found = (minimize(self.func, start, **options) for start in starts)
        return np.asarray(min(found, key=lambda each: each.fun).x)


def landscape(number: int) -> Landscape:
    """Even numbers have 1 to 8 wells, and odd ones waves; in 1 to 8 variables."""
    rng = np.random.default_rng(number)
    d = int(rng.choice([1, 2, 2, 3, 3, 4, 5, 6, 8]))
    if number % 2 == 0:
        n = int(rng.integers(1, 9))
        near = rng.uniform(0.05, 0.95, (n, d))
        widths = 0.1 * d**0.5 * rng.lognormal(0, 0.3, (n, 1, 1)) * rng.lognormal(0, 0.3, (n, d, 1))
        shapes = np.linalg.qr(rng.normal(size=(n, d, d)))[0] / widths
        both = partial(_wells, near, shapes, rng.uniform(0.5, 1, n), rng.uniform(0, 1) / d)
    else:
        near = rng.uniform(0.2, 0.8, d)
        ways = rng.normal(size=(30, d)) * rng.uniform(4, 16) / d**0.5
        both = partial(_waves, ways, rng.uniform(0, 2 * np.pi, 30), near, 10 ** rng.uniform(0, 1.5))
    name = f"{'waves' if number % 2 else 'wells'}-{number}"
    return Landscape(name, [(0.0, 1.0)] * d, partial(part, both, 0), near, partial(part, both, 1))


TUNING = [landscape(number) for number in range(100)]
HELD_OUT = [landscape(number) for number in range(1000, 1100)]
