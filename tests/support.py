"""Objectives, generators and drivers that the tests share."""

import zlib

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import least_squares

from lago import Optimizer, lago_minimize
from lago.benchmarks import PROBLEMS

SQUARE = [(0.0, 1.0), (0.0, 1.0)]
BRANIN = PROBLEMS["branin"]
seeds = st.integers(0, 2**31 - 1)
presets = st.sampled_from(["default", "paper"])


def q(x):
    return float(((np.array(x, dtype=float) - 0.3) ** 2).sum())


def q_gradient(x):
    return 2 * (np.array(x, dtype=float) - 0.3)


_TIMES = np.linspace(0, 4, 30)
_DATA = 2 * np.exp(-1.3 * _TIMES) + 0.5 + 0.05 * np.sin(37 * _TIMES**2)
DECAY_BOX = [(0.0, 5.0), (0.0, 5.0), (-2.0, 2.0)]


def decay_residuals(p, dtype=float):
    p = np.array(p, dtype)
    return p[0] * np.exp(-p[1] * _TIMES.astype(dtype)) + p[2] - _DATA.astype(dtype)


def decay(p, dtype=float):
    return np.square(decay_residuals(p, dtype)).sum()


def decay_gradient(p):
    fall = np.exp(-p[1] * _TIMES)
    return 2 * np.array([fall, -p[0] * _TIMES * fall, 0 * fall + 1]) @ decay_residuals(p)


DECAY_BEST = 2 * least_squares(decay_residuals, [1, 1, 0], xtol=1e-15, ftol=1e-15, gtol=1e-15).cost


def jitter(x):
    """Noise in [-1, 1] that, like a solver's, is the same at the same point."""
    return np.random.default_rng(zlib.crc32(np.array(x, dtype=float).tobytes())).uniform(-1, 1)


def until_converged(func, bounds, **options):
    options = {"n_calls": 400, "random_state": 0, "callback": lambda r: r.converged} | options
    return lago_minimize(func, bounds, **options)


def never(x):
    raise AssertionError("an evaluation was spent")


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(list(x))
        return self.function(x, *args)


class Wavy:
    """A rotated quartic bowl with ripples, on a random box. Its bottom may lie outside."""

    def __init__(self, d, seed, ripple=1.0, inside=False):
        rng = np.random.default_rng(seed)
        self.low = rng.uniform(-10, 10, d)
        self.width = 10 ** rng.uniform(-1, 2, d)
        self.bounds = list(zip(self.low, self.low + self.width, strict=True))
        self.bottom = rng.uniform(0.3, 0.7, d) if inside else rng.uniform(-0.2, 1.2, d)
        self.mixing = np.linalg.qr(rng.normal(size=(d, d)))[0] * rng.uniform(1, 3, d)
        self.frequencies = rng.uniform(3, 12, d)
        self.ripple = 0.3 * ripple

    def in_cube(self, u):
        z = self.mixing @ (u - self.bottom)
        value = (z**2 + z**4).sum() + self.ripple * np.sin(self.frequencies * u).sum()
        waves = self.ripple * self.frequencies * np.cos(self.frequencies * u)
        return value, self.mixing.T @ (2 * z + 4 * z**3) + waves

    def func(self, x):
        return self.in_cube((np.array(x) - self.low) / self.width)[0]

    def jac(self, x):
        return self.in_cube((np.array(x) - self.low) / self.width)[1] / self.width


def problems(**settings):
    return st.builds(
        Wavy, st.integers(1, 10), seeds, **{k: st.just(v) for k, v in settings.items()}
    )


def walk(problem, n_steps, **options):
    """Yield the state before and after each request is made, and then answer it."""
    optimizer = Optimizer(problem.bounds, jac="on-request", tol=0, **options)
    for _ in range(optimizer.state.n_initial + n_steps):
        before, request = optimizer.state, optimizer.request()
        yield before, optimizer.state
        if request.wants == "value":
            optimizer.tell(request.x, problem.func(request.x))
        else:
            optimizer.tell(request.x, grad=problem.jac(request.x))


def central_differences(function, x, step=1e-6):
    x = np.asarray(x, dtype=float)
    return np.array(
        [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(len(x))]
    )


def assert_no_repeats(points):
    assert len({repr(x) for x in points}) == len(points)
