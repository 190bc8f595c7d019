"""The paper's problems."""

from typing import Any

import numpy as np
from numpy import cos, pi, sin
from numpy.typing import NDArray

from lago.benchmarks._problems import pde
from lago.benchmarks._problems.problem import Problem


def branin(x: NDArray[Any]) -> Any:
    valley = x[1] - 5.1 / (4 * pi**2) * x[0] ** 2 + 5 / pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * cos(x[0]) + 10


def perturbed_branin(x: NDArray[Any]) -> Any:
    return branin(x) + 1e-6 * ((x[0] + pi) ** 2 + (x[1] - 12.275) ** 2)


def rosenbrock(x: NDArray[Any]) -> Any:
    return ((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2).sum()


def levy(x: NDArray[Any]) -> Any:
    w = 1 + (x - 1) / 4
    inner = (w[:-1] - 1) ** 2 * (1 + 10 * sin(pi * w[:-1] + 1) ** 2)
    return sin(pi * w[0]) ** 2 + inner.sum() + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def styblinski_tang(x: NDArray[Any]) -> Any:
    return (x**4 - 16 * x**2 + 5 * x).sum() / 2


def rastrigin(x: NDArray[Any]) -> Any:
    return (10 + x**2 - 10 * cos(2 * pi * x)).sum()


def griewank(x: NDArray[Any]) -> Any:
    # The paper's table omits the 1 that makes its stated minimum 0.
    return 1 + (x**2).sum() / 4000 - cos(x / np.sqrt(np.arange(1, len(x) + 1))).prod()


def styblinski_tang_in(d: int) -> Problem:
    return Problem(f"styblinski-tang-{d}", [(-5.0, 5.0)] * d, styblinski_tang, [-2.9] * d)


_BRANIN_BOX = [(-5.0, 10.0), (0.0, 15.0)]

PAPER = [
    Problem("branin", _BRANIN_BOX, branin, [-pi, 12.275]),
    Problem("perturbed-branin", _BRANIN_BOX, perturbed_branin, [-pi, 12.275]),
    Problem("rosenbrock-2", [(-5.0, 10.0)] * 2, rosenbrock, [1, 1]),
    Problem("levy-2", [(-10.0, 10.0)] * 2, levy, [1, 1]),
    *map(styblinski_tang_in, (2, 5, 10)),
    Problem("pde", [(0.0, 1.0)] * 2, pde.misfit, [0.88, 0.88], pde.misfit_gradient, 1),
]
RUGGED = [
    Problem("rastrigin-2", [(-50.0, 50.0)] * 2, rastrigin, [0, 0]),
    Problem("griewank-2", [(-50.0, 50.0)] * 2, griewank, [0, 0]),
]
