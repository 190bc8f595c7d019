"""Problems beyond the paper's: `TUNING` shaped the defaults, `HELD_OUT` is for reporting only."""

from functools import partial
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin
from numpy.typing import NDArray

from lago.benchmarks._problems.paper import (
    branin,
    levy,
    rastrigin,
    rosenbrock,
    styblinski_tang,
    styblinski_tang_in,
)
from lago.benchmarks._problems.problem import Formula, Problem

_TIMES = np.linspace(0, 4, 25)


def rotation(d: int) -> NDArray[Any]:
    """A fixed rotation that mixes every axis with every other."""
    return np.linalg.qr(sin(np.arange(1, d * d + 1).reshape(d, d) ** 2.0))[0]


def _through(formula: Formula, old: Any, new: Any, turn: Any, x: NDArray[Any]) -> Any:
    return formula(old + turn @ (x - new))


def _moved(
    name: str, formula: Formula, old: Any, new: list[float], side: tuple[float, float]
) -> Problem:
    """`formula` with its minimiser moved from `old` to `new`, and turned about it if so named."""
    turn = rotation(len(new)) if name.startswith("rotated") else np.eye(len(new))
    return Problem(name, [side] * len(new), partial(_through, formula, old, new, turn), new)


def _squares(model: Formula, truth: Any, x: NDArray[Any]) -> Any:
    # A fixed ripple stands for measurement error, so the residual is not zero at the fit.
    data = model(truth) + 0.02 * sin(37 * _TIMES**2)
    return ((model(x) - data) ** 2).sum()


def _fit(name: str, model: Formula, truth: list[float], box: list[tuple[float, float]]) -> Problem:
    return Problem(name, box, partial(_squares, model, np.array(truth)), truth)


def _two_decays(x: NDArray[Any]) -> Any:
    return x[0] * exp(-x[1] * _TIMES) + x[2] * exp(-x[3] * _TIMES)


def _damped_wave(x: NDArray[Any]) -> Any:
    return x[0] * exp(-x[1] * _TIMES) * cos(x[2] * _TIMES)


def _peak(x: NDArray[Any]) -> Any:
    return x[0] * exp(-(((_TIMES - x[1]) / x[2]) ** 2)) + x[3]


def _growth(x: NDArray[Any]) -> Any:
    return x[0] / (1 + exp(-x[1] * (_TIMES - x[2])))


def _saturation(x: NDArray[Any]) -> Any:
    return x[0] * _TIMES / (x[1] + _TIMES + x[2] * _TIMES**2)


def _beale(x: NDArray[Any]) -> Any:
    powers = np.array([x[1], x[1] ** 2, x[1] ** 3])
    return ((np.array([1.5, 2.25, 2.625]) - x[0] * (1 - powers)) ** 2).sum()


def _goldstein_price(x: NDArray[Any]) -> Any:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    last = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * last)


def _steep(x: NDArray[Any]) -> Any:
    """Eight basins, under values that span fourteen decades."""
    return 1e5 * exp(styblinski_tang(x) / 15)


def _camel(x: NDArray[Any]) -> Any:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def _hartmann(sharpness: Any, centres: Any, x: NDArray[Any]) -> Any:
    squares = (np.array(sharpness) * (x - 1e-4 * np.array(centres)) ** 2).sum(axis=1)
    return -np.array([1, 1.2, 3, 3.2]) @ exp(-squares)


_hartmann_3 = partial(
    _hartmann,
    [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
)
_hartmann_6 = partial(
    _hartmann,
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ],
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ],
)


def _shekel(x: NDArray[Any]) -> Any:
    centres = np.array([[4] * 4, [1] * 4, [8] * 4, [6] * 4, [3, 7, 3, 7]])
    return -(1 / (((x - centres) ** 2).sum(axis=1) + np.array([0.1, 0.2, 0.2, 0.4, 0.4]))).sum()


def _soft_bowl(x: NDArray[Any]) -> Any:
    """Convex, rotated and far from quadratic; curvatures span a factor of 100."""
    d = len(x)
    z = np.geomspace(1, 10, d) * (rotation(d) @ (x - 1.3 * cos(2.0 * np.arange(d))))
    return np.sqrt(1 + z**2).sum()


def _steep_bowl(x: NDArray[Any]) -> Any:
    """Convex and rotated, with walls that rise exponentially."""
    d = len(x)
    return np.cosh(np.geomspace(0.5, 4, d) * (rotation(d) @ (x - sin(3.0 + np.arange(d))))).sum()


def _penalised_bowl(x: NDArray[Any]) -> Any:
    """A mild bowl, and two linear constraints whose quartic penalties dwarf it."""
    z = rotation(len(x)) @ (x - cos(1.0 + np.arange(len(x))))
    return np.linspace(1, 3, len(x)) @ z**2 + 30 * (z[0] - 0.2) ** 4 + 300 * (z[1] + 0.1) ** 4


def _powell(x: NDArray[Any]) -> Any:
    """Its Hessian is singular at the minimum."""
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def _dixon_price(x: NDArray[Any]) -> Any:
    return (x[0] - 1) ** 2 + np.arange(2, len(x) + 1) @ (2 * x[1:] ** 2 - x[:-1]) ** 2


def _logistic_loss(x: NDArray[Any]) -> Any:
    """A ridge-penalised classifier of two classes that overlap."""
    features = cos(np.outer(_TIMES, np.arange(len(x))))
    labels = np.sign(sin(1.7 * _TIMES + 0.4) + 0.8 * sin(37 * _TIMES**2))
    return np.log(1 + exp(-labels * (features @ x))).sum() + 0.05 * (x**2).sum()


def _wood(x: NDArray[Any]) -> Any:
    a, b, c, d = x
    valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (c - 1) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def _zakharov(x: NDArray[Any]) -> Any:
    weighted = np.arange(1, len(x) + 1) @ x / 2
    return (x**2).sum() + weighted**2 + weighted**4


def _michalewicz(x: NDArray[Any]) -> Any:
    return -(sin(x) * sin(np.arange(1, len(x) + 1) * x**2 / pi) ** 20).sum()


def _three_basins(x: NDArray[Any]) -> Any:
    centres = np.array([[0.2, 0.75, 0.3, 0.7], [0.8, 0.3, 0.25, 0.4], [0.45, 0.2, 0.85, 0.8]])
    return -np.array([1.0, 0.95, 0.9]) @ exp(-9 * ((x - centres) ** 2).sum(axis=1))


def _mccormick(x: NDArray[Any]) -> Any:
    return sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


_ST = -2.903534027771177


def rotated_styblinski_tang_in(d: int) -> Problem:
    return _moved(f"rotated-styblinski-tang-{d}", styblinski_tang, _ST, [_ST] * d, (-5.0, 5.0))


TUNING = [
    _moved("rotated-branin", branin, [pi, 2.275], [6.1, -1.4], (-5.0, 10.0)),
    _moved("rotated-rosenbrock-2", rosenbrock, 1, [-1.7, 2.4], (-5.0, 5.0)),
    _moved("rotated-levy-2", levy, 1, [-4.3, 5.6], (-10.0, 10.0)),
    _moved("rotated-styblinski-tang-3", styblinski_tang, _ST, [2.2, -1.9, 2.6], (-5.0, 5.0)),
    _moved("shifted-levy-4", levy, 1, [5.2, -3.1, -6.4, 2.7], (-10.0, 10.0)),
    Problem("rosenbrock-4", [(-2.0, 3.0)] * 4, rosenbrock, [1] * 4),
    Problem("beale", [(-4.5, 4.5)] * 2, _beale, [3, 0.5]),
    Problem("goldstein-price", [(-2.0, 2.0)] * 2, _goldstein_price, [0, -1]),
    Problem("steep-3", [(-5.0, 5.0)] * 3, _steep, [-2.9] * 3),
    Problem("camel", [(-3.0, 3.0), (-2.0, 2.0)], _camel, [0.09, -0.71]),
    Problem("hartmann-3", [(0.0, 1.0)] * 3, _hartmann_3, [0.11, 0.56, 0.85]),
    Problem("hartmann-6", [(0.0, 1.0)] * 6, _hartmann_6, [0.2, 0.15, 0.48, 0.28, 0.31, 0.66]),
    Problem("shekel-4", [(0.0, 10.0)] * 4, _shekel, [4] * 4),
    Problem("bowl-on-bound-5", [(-1.0, 1.0)] * 5, _soft_bowl, [0] * 5),
    Problem("bowl-10", [(-2.0, 3.0)] * 10, _soft_bowl, [0] * 10),
    Problem("steep-bowl-5", [(-3.0, 4.0)] * 5, _steep_bowl, sin(3.0 + np.arange(5))),
    Problem("penalised-bowl-7", [(-6.0, 9.0)] * 7, _penalised_bowl, [0] * 7),
    Problem("powell-4", [(-4.0, 5.0)] * 4, _powell, [0] * 4),
    Problem("dixon-price-3", [(-10.0, 10.0)] * 3, _dixon_price, [1, 0.71, 0.59]),
    _fit("decay-fit-4", _two_decays, [2, 0.4, 3, 3], [(0.0, 5.0), (0.0, 1.5)] + [(0.0, 6.0)] * 2),
    _fit("wave-fit-3", _damped_wave, [2, 0.3, 7.3], [(0.0, 5.0), (0.0, 2.0), (0.0, 15.0)]),
]
HELD_OUT = [
    _moved("rotated-styblinski-tang-2", styblinski_tang, _ST, [1.8, -2.4], (-5.0, 5.0)),
    _moved("rotated-levy-3", levy, 1, [3.9, -5.2, 6.3], (-10.0, 10.0)),
    _moved("shifted-styblinski-tang-7", styblinski_tang, _ST, [-3.6, -2.2] * 3 + [-3], (-5.0, 5.0)),
    Problem("wood-4", [(-3.0, 4.0)] * 4, _wood, [1] * 4),
    Problem("zakharov-6", [(-5.0, 10.0)] * 6, _zakharov, [0] * 6),
    Problem("michalewicz-2", [(0.0, pi)] * 2, _michalewicz, [2.2, 1.57]),
    Problem("three-basins-4", [(0.0, 1.0)] * 4, _three_basins, [0.2, 0.75, 0.3, 0.7]),
    Problem("mccormick-on-bound", [(-0.3, 4.0), (-3.0, 4.0)], _mccormick, [-0.3, -1.5]),
    _fit("peak-fit-4", _peak, [3, 2.7, 0.4, 1], [(0.0, 5.0), (0.0, 4.0), (0.1, 2.0), (-1.0, 3.0)]),
    _fit("growth-fit-3", _growth, [4, 2.5, 1.3], [(0.0, 10.0), (0.0, 8.0), (0.0, 4.0)]),
    _fit("saturation-fit-3", _saturation, [5, 0.8, 0.4], [(0.0, 12.0), (0.1, 4.0), (0.0, 2.0)]),
    Problem("logistic-5", [(-6.0, 8.0)] * 5, _logistic_loss, [0] * 5),
]
ROTATED_RUGGED = [_moved("rotated-rastrigin-2", rastrigin, 0, [17.3, -28.6], (-50.0, 50.0))]
LARGE = [
    styblinski_tang_in(20),
    Problem("bowl-20", [(-2.0, 3.0)] * 20, _soft_bowl, [0] * 20),
    Problem("rosenbrock-20", [(-2.0, 3.0)] * 20, rosenbrock, [1] * 20),
]
