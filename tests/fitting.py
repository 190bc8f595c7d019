"""Models and data that the tests of fits share."""

import numpy as np
from scipy.optimize import least_squares

from lago import lago_least_squares

BOX = [(0.0, 5.0), (0.0, 5.0), (-2.0, 2.0)]
TRUTH = [2.0, 1.3, 0.5]
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def model(t, a, k, c):
    return a * np.exp(-k * t) + c


class Decay:
    def __init__(self, n=40, noise=0.05, outliers=0.0, seed=0):
        rng, self.times = np.random.default_rng(seed), np.linspace(0, 4, n)
        self.data = model(self.times, *TRUTH) + noise * rng.normal(size=n)
        self.data += 2 * (rng.random(n) < outliers) * rng.normal(size=n)

    def __call__(self, p):
        return model(self.times, *p) - self.data

    def jac(self, p):
        fall = np.exp(-p[1] * self.times)
        return np.transpose([fall, -p[0] * self.times * fall, 1 + 0 * fall])

    def both(self, p):
        return self(p), self.jac(p)

    def given(self, mode):
        """`func` and `jac` for a way of giving the Jacobian."""
        return (self.both, True) if mode is True else (self, self.jac if mode == "jac" else mode)

    def scipy(self, box=BOX, **options):
        start = np.clip(TRUTH, *np.transpose(box))
        return least_squares(self, start, self.jac, tuple(np.transpose(box)), **TIGHT, **options)


def fit(func, jac, box=BOX, **options):
    """Until the best point has converged."""
    options = {"n_calls": 300, "random_state": 0, "callback": lambda r: r.converged} | options
    return lago_least_squares(func, box, jac=jac, **options)
