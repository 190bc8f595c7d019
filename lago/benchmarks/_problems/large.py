"""Problems of 20 to 100 variables, none separable, each with an adjoint's cheap gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin
from numpy.typing import NDArray

from lago.benchmarks._problems.more import rotation
from lago.benchmarks._problems.problem import Problem

Array = NDArray[np.float64]
Both = Callable[[Array], tuple[float, Array]]


def _part(both: Both, index: int, x: Array) -> Any:
    return both(x)[index]


def _problem(name: str, both: Both, near: Any, low: float, high: float) -> Problem:
    bounds = [(float(low), float(high))] * len(near)
    return Problem(
        f"{name}-{len(near)}", bounds, partial(_part, both, 0), near, partial(_part, both, 1), 1
    )


def _scattered(*shape: int) -> Array:
    """Fixed numbers in [-1, 1] without a pattern."""
    return (2 * (np.arange(2, np.prod(shape) + 2) ** 2 * 2**0.5 % 1) - 1).reshape(shape)


def _wide_basins(d: int, n: int) -> Problem:
    """A smooth minimum of `n` bowls of different depths and shapes."""
    turn, numbers = rotation(d), _scattered(2 * n, d)
    centres, widths, depths = 1.2 * numbers[:n], 2.5 ** numbers[n:], 0.3 * np.arange(n)

    def both(x: Array) -> tuple[float, Array]:
        z = (x - centres) @ turn * widths
        heights = depths + 8 / d * (np.sqrt(1 + z**2) - 1).sum(axis=1)
        shares = exp(-4 * (heights - heights.min()))
        slope = shares @ (8 / d * z / np.sqrt(1 + z**2) * widths) @ turn.T / shares.sum()
        return heights.min() - np.log(shares.sum()) / 4, slope

    return _problem("wide-basins", both, centres[0], -2, 2)


def _hidden_ripples(d: int, n: int, frequency: float) -> Problem:
    """A rotated bowl, with ripples along `n` of its axes."""
    turn, centre = rotation(d), 1.5 * _scattered(d)
    weights, is_rippled = np.geomspace(0.3, 3, d), np.arange(d) < n

    def both(x: Array) -> tuple[float, Array]:
        z = turn @ (x - centre)
        value = weights @ z**2 + is_rippled @ (1 - cos(frequency * z))
        return value, (2 * weights * z + is_rippled * frequency * sin(frequency * z)) @ turn

    return _problem("hidden-ripples", both, centre, -3, 3)


def _conductivity(d: int, smoothing: float) -> Problem:
    """The logarithm of k in each cell of -(k u')' + 20 u = f, from u under three sources."""
    nodes, cells = np.arange(1, d) / d, (np.arange(d) + 0.5) / d
    truth = 0.8 * sin(7 * cells) + 0.6 * exp(-((cells - 0.7) ** 2) / 0.005)
    sources = 300 * exp(-((nodes[:, None] - [0.2, 0.5, 0.85]) ** 2) / 0.01)
    slopes = d * (np.eye(d, d - 1) - np.eye(d, d - 1, -1))

    def stiffness(x: Array) -> Array:
        return slopes.T * exp(x) @ slopes + 20 * np.eye(d - 1)

    data = np.linalg.solve(stiffness(truth), sources) + 0.01 * _scattered(d - 1, 3)

    def both(x: Array) -> tuple[float, Array]:
        u = np.linalg.solve(matrix := stiffness(x), sources)
        adjoint, jumps = np.linalg.solve(matrix, 2 * (u - data)), np.diff(x)
        value = ((u - data) ** 2).sum() + smoothing * jumps @ jumps
        slope = -exp(x) * (slopes @ u * (slopes @ adjoint)).sum(axis=1)
        return value, slope - 2 * smoothing * np.diff(jumps, prepend=0, append=0)

    return _problem("conductivity", both, truth, -2, 2)


Dynamics = Callable[[float, float], tuple[float, float, float]]


def _control(
    name: str, force: Dynamics, start: float, horizon: float, near: Any, limit: float
) -> Problem:
    """Bring u'' = force(u, u') + control to rest at 0. `force` also gives its two slopes."""
    h = horizon / len(near)

    def both(x: Array) -> tuple[float, Array]:
        u, v, value, path = start, 0.0, 0.3 * h * float(x @ x), []
        for control in x.tolist():
            push, by_u, by_v = force(u, v)
            v += h * (push + control)
            u += h * v
            value += h * (u * u + 0.1 * v * v)
            path.append((u, v, by_u, by_v))
        value, on_u, on_v, slope = value + 5 * (u * u + v * v), 10 * u, 10 * v, []
        for u, v, by_u, by_v in reversed(path):
            on_u += 2 * h * u
            on_v += 0.2 * h * v + h * on_u
            slope.append(h * on_v)
            on_u, on_v = on_u + h * by_u * on_v, on_v * (1 + h * by_v)
        return value, 0.6 * h * x + slope[::-1]

    return _problem(name, both, near, -limit, limit)


def _pendulum(u: float, v: float) -> tuple[float, float, float]:
    """Upright at 0."""
    return sin(u) - 0.1 * v, cos(u), -0.1


def _oscillator(u: float, v: float) -> tuple[float, float, float]:
    return (1 - u * u) * v - u, -2 * u * v - 1, 1 - u * u


def _cluster(near: Any, stiffness: float) -> Problem:
    """Atoms under Morse's potential. They may turn and shift, so no minimum is isolated."""

    def both(x: Array) -> tuple[float, Array]:
        offsets = x.reshape(-1, 1, 3) - x.reshape(-1, 3)
        lengths = np.sqrt((offsets**2).sum(axis=2) + 1e-12)
        bonds = exp(stiffness * (1 - lengths)) * ~np.eye(len(lengths), dtype=bool)
        pulls = 2 * stiffness * bonds * (1 - bonds) / lengths
        return (bonds * (bonds - 2)).sum() / 2, (pulls[..., None] * offsets).sum(axis=1).ravel()

    return _problem("cluster", both, np.ravel(near), -1.6, 1.6)


def _ring(n: int, radius: float, height: float, twist: float) -> list[list[float]]:
    angles = 2 * pi * (np.arange(n) + twist) / n
    return [[radius * cos(angle), radius * sin(angle), height] for angle in angles]


def _narrow_bowl(d: int, condition: float) -> Problem:
    """Convex and rotated, quadratic near its bottom and quartic farther out."""
    turn, centre, weights = rotation(d), 2 * _scattered(d), np.geomspace(1, condition, d)

    def both(x: Array) -> tuple[float, Array]:
        z = turn @ (x - centre)
        return weights @ (z**2 + 0.1 * z**4), weights * (2 * z + 0.4 * z**3) @ turn

    return _problem("narrow-bowl", both, centre, -3, 4)


_BIPYRAMID = [*_ring(5, 0.85, 0, 0), [0, 0, 0.53], [0, 0, -0.53]]
_ICOSAHEDRON = [
    *_ring(5, 0.87, 0.43, 0),
    *_ring(5, 0.87, -0.43, 0.5),
    *np.outer([-1, 0, 1], [0, 0, 0.97]),
]

TUNING = [
    _wide_basins(20, 4),
    _wide_basins(60, 6),
    _hidden_ripples(30, 2, 4),
    _hidden_ripples(80, 3, 3),
    _conductivity(40, 1.0),
    _control("swing-up", _pendulum, pi, 8, -np.ones(50), 1.5),
    _cluster(_BIPYRAMID, 6),
    _narrow_bowl(50, 1e3),
]
HELD_OUT = [
    _wide_basins(100, 3),
    _hidden_ripples(50, 4, 3.5),
    _conductivity(96, 10.0),
    _control("oscillator", _oscillator, 2, 6, np.zeros(70), 1),
    _cluster(_ICOSAHEDRON, 4),
    _narrow_bowl(25, 1e5),
]
# Smaller ones, for descents without a gradient.
MIDDLING = [
    _narrow_bowl(8, 1e3),
    _wide_basins(9, 2),
    _conductivity(10, 3.0),
    _control("oscillator", _oscillator, 2, 3, np.zeros(11), 1),
    _hidden_ripples(12, 2, 1),
]
