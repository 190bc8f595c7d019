"""Problems with constraints: `TUNING` may shape the defaults, `HELD_OUT` is for reporting only.

Those named g and a number are from the CEC 2006 suite, with their equalities exact.
"""

from typing import Any

import numpy as np
from numpy import cos, exp, inf, pi, sin
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import LinearConstraint

from lago.benchmarks._problems.constraints import ConstrainedProblem, within
from lago.benchmarks._problems.problem import Formula


def _problem(
    name: str, bounds: list[Any], formula: Formula, near: ArrayLike, *constraints: Any
) -> ConstrainedProblem:
    box = [(float(low), float(high)) for low, high in bounds]
    return ConstrainedProblem(name, box, formula, near, constraints=constraints)


def _gramacy_limits(x: NDArray[Any]) -> Any:
    a, b = x
    return [1.5 - a - 2 * b - sin(2 * pi * (a**2 - 2 * b)) / 2, a**2 + b**2 - 1.5]


def _bird(x: NDArray[Any]) -> Any:
    a, b = x
    return sin(b) * exp((1 - cos(a)) ** 2) + cos(a) * exp((1 - sin(b)) ** 2) + (a - b) ** 2


def _camel(x: NDArray[Any]) -> Any:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def _sasena_limits(x: NDArray[Any]) -> Any:
    a, b = x
    return [((a - 3) ** 2 + (b + 2) ** 2) * exp(-(b**7)) - 12, ((x - 0.5) ** 2).sum() - 0.2]


def _spring_limits(x: NDArray[Any]) -> Any:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * wire**3 * (coil - wire))
    return [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
    ]


def _g05_balances(x: NDArray[Any]) -> Any:
    a, b, c, d = x
    return [
        1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
        1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
        1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
    ]


def _g06_limits(x: NDArray[Any]) -> Any:
    a, b = x
    return [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]


def _g09(x: NDArray[Any]) -> Any:
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _g09_limits(x: NDArray[Any]) -> Any:
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _g13_balances(x: NDArray[Any]) -> Any:
    a, b, c, d, e = x
    return [x @ x - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _g18_areas(x: NDArray[Any]) -> Any:
    a, b, c, d, e, f, g, h, i = x
    return np.array([a * d - b * c, c * i, -e * i, e * h - f * g])


def _g18_limits(x: NDArray[Any]) -> Any:
    a, b, c, d, e, f, g, h, i = x
    chords = [(c, d), (0, i), (e, f), (a, b - i), (g, h - i)]
    chords += [(a - e, b - f), (a - g, b - h), (c - e, d - f), (c - g, d - h)]
    return [*(u**2 + v**2 - 1 for u, v in chords), *-_g18_areas(x)]


def _g23_limits(x: NDArray[Any]) -> Any:
    c, d, e, f, g, h, sulphur = x[2:]
    return [sulphur * c + 0.02 * f - 0.025 * e, sulphur * d + 0.02 * g - 0.015 * h]


def _g24_limits(x: NDArray[Any]) -> Any:
    a, b = x
    return [b - 2 * (a * (a - 2)) ** 2 - 2, b - 4 * ((a - 1) * (a - 3)) ** 2]


_G23_FLOWS = [
    [1, 1, -1, -1, 0, 0, 0, 0, 0],
    [0, 0, 1, 0, -1, 1, 0, 0, 0],
    [0, 0, 0, 1, 0, 0, 1, -1, 0],
]
_HESSE_SUMS = [[1, 1, 0, 0, 0, 0], [1, -3, 0, 0, 0, 0], [-1, 1, 0, 0, 0, 0]]

TUNING = [
    _problem("gramacy", [(0, 1)] * 2, np.sum, [0.1951, 0.4047], within(_gramacy_limits)),
    _problem(
        "gardner",
        [(0, 6)] * 2,
        lambda x: sin(x[0]) + x[1],
        [4.712, 1.253],
        within(lambda x: [sin(x).prod() + 0.95]),
    ),
    _problem(
        "mishra-bird",
        [(-10, 0), (-6.5, 0)],
        _bird,
        [-3.130, -1.582],
        within(lambda x: [((x + 5) ** 2).sum() - 25]),
    ),
    _problem(
        "g06",
        [(13, 100), (0, 100)],
        lambda x: ((x - [10, 20]) ** 3).sum(),
        [14.095, 0.843],
        within(_g06_limits),
    ),
    _problem(
        "g08",
        [(0.001, 10)] * 2,  # The formula divides by zero at the published lower bound, 0.
        lambda x: -(sin(2 * pi * x[0]) ** 3) * sin(2 * pi * x[1]) / (x[0] ** 3 * x.sum()),
        [1.228, 4.245],
        within(lambda x: [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2]),
    ),
    _problem(
        "g09",
        [(-10, 10)] * 7,
        _g09,
        [2.330, 1.951, -0.478, 4.366, -0.624, 1.038, 1.594],
        within(_g09_limits),
    ),
    _problem(
        "g11",
        [(-1, 1)] * 2,
        lambda x: x[0] ** 2 + (x[1] - 1) ** 2,
        [0.707, 0.5],
        within(lambda x: [x[1] - x[0] ** 2], 0),
    ),
    _problem(
        "g13",
        [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3,
        lambda x: exp(x.prod()),
        [-1.717, 1.596, 1.827, -0.764, -0.764],
        within(_g13_balances, 0),
    ),
    _problem(
        "g23",
        [(0, high) for high in (300, 300, 100, 200, 100, 300, 100, 200)] + [(0.01, 0.03)],
        lambda x: x @ [6, 16, 0, 0, -9, 10, 10, -15, 0],
        [0, 100, 0, 100, 0, 0, 100, 200, 0.01],
        LinearConstraint(_G23_FLOWS, 0, 0),
        within(lambda x: [0.03 * x[0] + 0.01 * x[1] - x[8] * (x[2] + x[3])], 0),
        within(_g23_limits),
    ),
    _problem("g24", [(0, 3), (0, 4)], lambda x: -x.sum(), [2.330, 3.178], within(_g24_limits)),
    _problem(
        "spring",
        [(0.05, 2), (0.25, 1.3), (2, 15)],
        lambda x: x[0] ** 2 * x[1] * (x[2] + 2),
        [0.05169, 0.3567, 11.29],
        LinearConstraint([[1, 1, 0]], -inf, 1.5),
        within(_spring_limits),
    ),
    _problem(
        "concave-knapsack",
        [(0, 1)] * 5,
        lambda x: x @ [42, 44, 45, 47, 47.5] - 50 * x @ x,
        [1, 1, 0, 1, 0],
        LinearConstraint([[20, 12, 11, 7, 4]], -inf, 40),
    ),
]
HELD_OUT = [
    _problem(
        "gomez",
        [(-1, 1)] * 2,
        _camel,
        [0.109, -0.623],
        within(lambda x: [2 * sin(2 * pi * x[1]) ** 2 - sin(4 * pi * x[0])]),
    ),
    _problem(
        "sasena",
        [(0, 1)] * 2,
        lambda x: -((x - [1, 0.5]) ** 2).sum(),
        [0.2017, 0.8332],
        LinearConstraint([[10, 1]], -inf, 7),
        within(_sasena_limits),
    ),
    _problem(
        "g05",
        [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
        lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3,
        [679.945, 1026.067, 0.11888, -0.39623],
        LinearConstraint([[0, 0, 1, -1]], -0.55, 0.55),
        within(_g05_balances, 0),
    ),
    _problem(
        "g15",
        [(0, 10)] * 3,
        lambda x: 1000 - x**2 @ [1, 2, 1] - x[0] * (x[1] + x[2]),
        [3.512, 0.217, 3.552],
        LinearConstraint([[8, 14, 7]], 56, 56),
        within(lambda x: [x @ x - 25], 0),
    ),
    _problem(
        "g18",
        [(-10, 10)] * 8 + [(0, 20)],
        lambda x: -_g18_areas(x).sum() / 2,
        [-0.658, -0.153, 0.323, -0.946, -0.658, -0.753, 0.323, -0.346, 0.6],
        within(_g18_limits),
    ),
    _problem(
        "hesse",
        [(0, 5), (0, 4), (1, 5), (0, 6), (1, 5), (0, 10)],
        lambda x: -((x - [2, 2, 1, 4, 1, 4]) ** 2) @ [25, 1, 1, 1, 1, 1],
        [5, 1, 5, 0, 5, 10],
        LinearConstraint(_HESSE_SUMS, [2, -inf, -inf], [6, 2, 2]),
        within(lambda x: [4 - (x[2] - 3) ** 2 - x[3], 4 - (x[4] - 3) ** 2 - x[5]]),
    ),
]
