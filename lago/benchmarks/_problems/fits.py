"""Model fits with many local minima, and a reader of NIST's files of nonlinear regression."""

import re
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy import cos, exp, pi, sin
from numpy.typing import NDArray
from scipy.optimize import least_squares

from lago.benchmarks._problems.problem import Formula, Problem, complex_step

_TIMES = np.linspace(0, 6, 90)


@frozen(slots=False, eq=False)
class FitProblem(Problem):
    """Its `formula` gives the residuals."""

    certified: dict[str, Any] = field(factory=dict, kw_only=True)

    def residuals(self, x: Any) -> NDArray[np.float64]:
        with np.errstate(all="ignore"):
            return np.asarray(self.formula(np.array(x, dtype=float)))

    def jacobian(self, x: Any) -> NDArray[np.float64]:
        with np.errstate(all="ignore"):
            return complex_step(self.formula, np.array(x, dtype=float))

    def func(self, x: Any) -> float:
        return float(np.square(self.residuals(x)).sum())

    def jac(self, x: Any) -> NDArray[np.float64]:
        return 2 * self.residuals(x) @ self.jacobian(x)

    @cached_property
    def minimizer(self) -> NDArray[np.float64]:
        box, tight = tuple(np.transpose(self.bounds)), dict.fromkeys(["ftol", "xtol"], 1e-15)
        return np.asarray(least_squares(self.residuals, self.near, self.jacobian, box, **tight).x)

    @property
    def unit(self) -> float:
        return self.minimum


def _misfit(model: Formula, data: Any, x: NDArray[Any]) -> Any:
    return model(x) - data


def _fit(name: str, model: Formula, noise: float, *parameters: tuple[float, ...]) -> FitProblem:
    """Each parameter is given as its lower bound, its true value and its upper bound."""
    low, truth, high = np.array(parameters, dtype=float).T
    exact = model(truth)
    # A fixed ripple stands for measurement error.
    data = exact + noise * sin(np.arange(len(exact)) ** 2.0)
    return FitProblem(name, list(zip(low, high, strict=True)), partial(_misfit, model, data), truth)


def _two_tones(x: NDArray[Any]) -> Any:
    return x[0] * sin(x[1] * _TIMES) + x[2] * cos(x[3] * _TIMES)


def _ringdown(x: NDArray[Any]) -> Any:
    return x[0] * exp(-x[1] * _TIMES) * cos(x[2] * _TIMES + x[3]) + x[4]


def _chirp(x: NDArray[Any]) -> Any:
    return x[0] * sin(x[1] * _TIMES + x[2] * _TIMES**2)


def _three_peaks(x: NDArray[Any]) -> Any:
    """Of known and different widths, so that no two can trade places."""
    offsets = (_TIMES[:, None] - x[3:]) / np.array([0.15, 0.3, 0.5])
    return exp(-(offsets**2)) @ x[:3]


def _mixed_peaks(x: NDArray[Any]) -> Any:
    """A Gaussian line on the flank of a Lorentzian one."""
    gaussian, lorentzian = ((_TIMES - x[i]) / x[i + 1] for i in (1, 4))
    return x[0] * exp(-(gaussian**2)) + x[3] / (1 + lorentzian**2) + x[6]


def _thin_film(x: NDArray[Any]) -> Any:
    """The reflectance of a layer on silicon, by its thickness in µm and its Cauchy index."""
    waves = 0.45 + _TIMES / 15
    index = x[1] + x[2] / waves**2
    top, bottom = (1 - index) / (1 + index), (index - 3.9) / (index + 3.9)
    beat = 2 * top * bottom * cos(4 * pi * index * x[0] / waves)
    return (top**2 + bottom**2 + beat) / (1 + (top * bottom) ** 2 + beat)


def _orbit(x: NDArray[Any]) -> Any:
    """A star's radial velocity, by its planet's period, eccentricity and phase."""
    mean = anomaly = 2 * pi * (_TIMES + 0.3 * sin(5 * _TIMES)) / x[0] + x[2]
    for _ in range(6):
        anomaly = anomaly - (anomaly - x[1] * sin(anomaly) - mean) / (1 - x[1] * cos(anomaly))
    return (x[3] * cos(anomaly) + x[4] * sin(anomaly)) / (1 - x[1] * cos(anomaly))


def _integrated(rates: Callable[..., tuple[Any, Any]], u: Any, v: Any, h: float) -> Any:
    """The first of two states over 60 steps of the classical Runge-Kutta method."""
    path = []
    for step in range(60):
        t = step * h
        a = rates(t, u, v)
        b = rates(t + h / 2, u + h / 2 * a[0], v + h / 2 * a[1])
        c = rates(t + h / 2, u + h / 2 * b[0], v + h / 2 * b[1])
        d = rates(t + h, u + h * c[0], v + h * c[1])
        u = u + h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
        v = v + h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
        path.append(u)
    return np.array(path)


def _predator_prey(x: NDArray[Any]) -> Any:
    birth, death, hunt, feed = x.tolist()
    return _integrated(
        lambda _, u, v: (u * (birth - hunt * v), v * (feed * u - death)), 1, 0.5, 0.2
    )


def _van_der_pol(x: NDArray[Any]) -> Any:
    damping, stiffness, start, speed = x.tolist()

    def rates(_: float, u: Any, v: Any) -> tuple[Any, Any]:
        return v, damping * (1 - u * u) * v - stiffness * u

    return _integrated(rates, start, speed, 0.15)


TUNING = [
    _fit("two-tones", _two_tones, 0.1, (0.2, 1.6, 3), (1, 7.3, 10), (0.2, 1, 3), (1, 3.1, 10)),
    _fit(
        "ringdown",
        _ringdown,
        0.05,
        *[(0.2, 2, 5), (0, 0.2, 1), (1, 14.2, 20), (-3.2, 0.7, 3.2), (-1, 0.3, 1)],
    ),
    _fit(
        "three-peaks",
        _three_peaks,
        0.05,
        *[(0.1, 2, 4), (0.1, 1.2, 4), (0.1, 1.5, 4), (0, 1.9, 6), (0, 4.4, 6), (0, 2.4, 6)],
    ),
    _fit("thin-film", _thin_film, 0.003, (0.1, 1.43, 2), (1.3, 1.46, 2), (0, 0.004, 0.02)),
    _fit(
        "predator-prey",
        _predator_prey,
        0.05,
        *[(0.3, 2.3, 3), (0.3, 1.9, 3), (0.5, 1.4, 3), (0.5, 0.9, 3)],
    ),
]
HELD_OUT = [
    _fit("chirp", _chirp, 0.1, (0.2, 1.3, 3), (0.5, 4.4, 6), (0, 0.23, 1)),
    _fit(
        "mixed-peaks",
        _mixed_peaks,
        0.03,
        *[(0.1, 1, 4), (0, 4.5, 6), (0.05, 0.15, 1), (0.1, 2.5, 4), (0, 3.9, 6), (0.05, 0.5, 1)],
        (-1, 0.2, 1),
    ),
    _fit("orbit", _orbit, 0.1, (0.5, 0.83, 4), (0, 0.3, 0.6), (0, 2, 6.3), (-3, 1, 3), (-3, -2, 3)),
    _fit("van-der-pol", _van_der_pol, 0.05, (0, 0.8, 2), (1, 19, 25), (-2, 0.5, 2), (-3, 1, 3)),
]

_FUNCTIONS = {"exp": exp, "cos": cos, "sin": sin, "arctan": np.arctan, "pi": pi}


def nist_problem(path: str, is_wide: bool = False) -> FitProblem:
    """The box runs from a quarter of the smaller starting value to twice the larger.

    A wide one reaches 10 times as far out, and 25 times as near to zero.
    """
    text = Path(path).read_text()
    found = re.search(r"^\s+y\s+=(.*?)\+\s+e\s*$", text, re.DOTALL | re.MULTILINE)
    formula = " ".join(found[1].split()).replace("[", "(").replace("]", ")") if found else "?"
    if not re.fullmatch(rf"([-+*/(). \dx]|b\d|{'|'.join(_FUNCTIONS)})+", formula):
        raise ValueError(f"{path} has no model that can be read")
    code = compile(formula, path, "eval")
    columns = np.loadtxt(re.findall(r"^\s+b\d =(.*)$", text, re.MULTILINE))
    y, x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T

    def model(b: NDArray[Any]) -> Any:
        return eval(code, _FUNCTIONS | {"x": x} | {f"b{i}": v for i, v in enumerate(b, 1)})

    bounds = []
    for *starts, solution, _ in columns:
        ends = np.outer(starts, [0.25, 2])
        if not ends.min() < solution < ends.max():
            ends = np.outer([*starts, solution], [0.25, 2])
        ends = np.outer(ends, [1 / 25, 10]) if is_wide else ends
        bounds.append((float(ends.min()), float(ends.max())))
    certified = {"starts": columns[:, :2].T, "errors": columns[:, 3]}
    residuals = partial(_misfit, model, y)
    return FitProblem(Path(path).stem, bounds, residuals, columns[:, 2], certified=certified)
