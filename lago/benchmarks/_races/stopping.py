"""How often a run that stops by `miss_chance` is right, and what restarts pay to be so as often."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, minimize
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

from lago._core.extras import needs_extra
from lago.benchmarks._problems import landscapes
from lago.benchmarks._problems.catalogue import (
    CONSTRAINED_GROUPS,
    FIT_GROUPS,
    GROUPS,
    problem_named,
)
from lago.benchmarks._problems.constraints import ConstrainedProblem
from lago.benchmarks._problems.fits import FitProblem
from lago.benchmarks._races.lockstep import error_at, in_rounds
from lago.benchmarks._races.meter import ConstrainedMeter, FitMeter, Meter
from lago.benchmarks._races.tables import geometric_mean, table

Array = NDArray[np.float64]
LEVELS = (0.2, 0.05, 0.01)
_RIGHT, _BUDGET_PER_DIM, _MAX_BUDGET = 1e-6, 100, 500
# A peer's runs are drawn from so many of its descents, and may stop after that many fruitless ones.
_N_DESCENTS, _N_DRAWS, _MAX_FRUITLESS = 300, 200, 100


class Family(NamedTuple):
    problems: list[str]
    seeds: float = 1.0  # As a share of those asked for
    has_slopes: bool = True
    workers: int = 1


def families(group: str) -> dict[str, Family]:
    """`group` is "tuning" or "held-out"."""

    def names(problems: Sequence[Any]) -> list[str]:
        return [problem.name for problem in problems]

    drawn = landscapes.TUNING if group == "tuning" else landscapes.HELD_OUT
    small = names([p for p in (*GROUPS[group], *drawn[:30]) if len(p.bounds) <= 3])
    return {
        "Up to 10 variables": Family(names(GROUPS[group]), 0.4),
        "Random landscapes": Family(names(drawn), 0.1),
        "Constraints": Family(names(CONSTRAINED_GROUPS[group])),
        "Fits": Family(names(FIT_GROUPS[group])),
        "No gradient": Family(small, 0.1, has_slopes=False),
        "Many variables": Family(names(GROUPS[f"adjoint-{group}"]), 0.1),
        "Rugged": Family(names(GROUPS["rugged"]), 0.3),
        "16 workers": Family(names([*drawn[50:80], *CONSTRAINED_GROUPS[group]]), 0.1, workers=16),
    }


def stops_of(name: str, seed: int, family: Family) -> Array:
    """For each level: whether the run stops there, its calls, and whether it is right by then.

    One run serves all three, since the level only decides where it ends.
    """
    problem, stops = problem_named(name), np.zeros((len(LEVELS), 3))
    budget = min(_BUDGET_PER_DIM * len(problem.bounds), _MAX_BUDGET) * min(family.workers, 2)
    options = {"n_calls": budget, "random_state": seed, "miss_chance": min(LEVELS)}
    with threadpool_limits(1), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for result, error in in_rounds(problem, family.workers, family.has_slopes, **options):
            for row, level in zip(stops, LEVELS, strict=True):
                if not row[0]:
                    row[:] = result.miss_chance <= level, result.nfev, error <= _RIGHT
    return stops


def _descent(name: str, seed: int) -> tuple[float, float]:
    """The calls of SLSQP or `least_squares` from a random start, and its error."""
    problem = problem_named(name)
    box = np.transpose(problem.bounds)
    start, meter = np.random.default_rng(seed).uniform(*box), Meter(problem, np.inf, 0, -np.inf)
    options: dict[str, Any] = {"method": "SLSQP", "options": {"ftol": 1e-9, "maxiter": 1000}}
    if isinstance(problem, ConstrainedProblem):
        meter = ConstrainedMeter(problem, np.inf, True, -np.inf)
        options["constraints"] = meter.constraints
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        if not isinstance(problem, FitProblem):
            x = minimize(meter.func, start, jac=meter.jac, bounds=problem.bounds, **options).x
        elif np.isfinite(problem.func(start)):
            meter = FitMeter(problem, np.inf, True, -np.inf)
            x = least_squares(meter.residuals, start, problem.jacobian, tuple(box)).x
        else:
            return 1.0, np.inf
        return meter.cost, error_at(problem, x)


def restarts(name: str) -> Array:
    """The mean calls and the share of right runs, for each number of fruitless starts in a row."""
    descents = np.array([_descent(name, seed) for seed in range(_N_DESCENTS)])
    draws = np.random.default_rng(0).choice(descents, (_N_DRAWS, 10 * _MAX_FRUITLESS))
    costs, errors = draws[..., 0].cumsum(axis=1), np.minimum.accumulate(draws[..., 1], axis=1)
    numbers, runs = np.arange(costs.shape[1]), np.arange(_N_DRAWS)
    has_gained = errors < np.column_stack([runs + np.inf, errors[:, :-1]]) - _RIGHT
    fruitless = numbers - np.maximum.accumulate(numbers * has_gained, axis=1)
    ends = [(fruitless >= k).argmax(axis=1) for k in range(1, _MAX_FRUITLESS + 1)]
    return np.array(
        [(costs[runs, end].mean(), (errors[runs, end] <= _RIGHT).mean()) for end in ends]
    )


def _race(name: str, ours: Array, theirs: Array) -> list[str]:
    """`ours` is (problems, seeds, 3) at one level, and `theirs` (problems, fruitless, 2)."""
    right, calls = ours[..., 2].mean(), geometric_mean(ours[..., 1].mean(axis=1))
    # A sample without a miss does not show that there are none.
    needed = min(right, (ours[..., 2].sum() + 1) / (ours[..., 2].size + 2))
    shares = theirs[..., 1].mean(axis=0)
    k = int((shares >= min(needed, shares.max())).argmax())
    cost = geometric_mean(theirs[:, k, 0])
    peer = f"{shares[k]:.1%}, {cost:.0f}"
    return [name, f"{right:.1%}, {calls:.0f}", str(k + 1), peer, f"{calls / cost:.2f}"]


def _cell(stops: Array) -> str:
    stopped = stops[stops[:, 0] > 0]
    calls = f", {geometric_mean(stopped[:, 1]):.0f}" if len(stopped) else ""
    return f"{(stopped[:, 2] == 0).sum()} of {len(stopped)}{calls}"


def _draw(by_family: dict[str, Array], path: Path) -> None:
    with needs_extra("plots"):
        from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes = figure.subplots(1, len(LEVELS), sharey=True)
    for i, (ax, level) in enumerate(zip(axes, LEVELS, strict=True)):
        for row, runs in enumerate(by_family.values()):
            if len(right := runs[runs[:, i, 0] > 0, i, 2]):
                test = binomtest(int((right == 0).sum()), len(right))
                ax.plot(test.proportion_ci(0.9), [row, row], color="#0072B2", linewidth=1)
                ax.plot(test.statistic, row, "o", color="#0072B2", clip_on=False)
        ax.axvline(level, color="#D55E00")
        ax.set(title=f"stopped at {level}", xlim=(0, 2 * level + 0.1))
    axes[0].set_yticks(range(len(by_family)), list(by_family))
    axes[0].invert_yaxis()
    figure.supxlabel("share that missed the minimum, with its 90% interval")
    figure.savefig(path, dpi=90)


def stopping(
    chosen: dict[str, Family], seeds: Sequence[int], workers: int, plot: Path | None
) -> str:
    by_family, races = {}, {}
    with ProcessPoolExecutor(workers) as pool:
        for label, family in chosen.items():
            own, names = seeds[: max(round(family.seeds * len(seeds)), 1)], family.problems
            jobs = zip(*((name, seed) for name in names for seed in own), strict=True)
            by_family[label] = np.array(list(pool.map(partial(stops_of, family=family), *jobs)))
            if label in ("Up to 10 variables", "Constraints", "Fits"):
                ours = by_family[label][:, LEVELS.index(0.05)].reshape(len(names), -1, 3)
                races[label] = ours, np.array(list(pool.map(restarts, names)))
    by_family["All"] = np.concatenate(list(by_family.values()))
    if plot:
        _draw(by_family, plot)
    rows = [[name, len(runs), *map(_cell, runs.swapaxes(0, 1))] for name, runs in by_family.items()]
    lines = [_race(label, *pair) for label, pair in races.items()]
    if len(both := [races[label] for label in ("Constraints", "Fits") if label in races]) == 2:
        lines.append(_race("Both", *map(np.concatenate, zip(*both, strict=True))))
    heading = [
        "family",
        "ours: right, calls",
        "fruitless starts",
        "restarts: right, calls",
        "ratio",
    ]
    return f"{table(['family', 'runs', *map(str, LEVELS)], rows)}\n\n{table(heading, lines)}"
