"""Troubles against kinds of problem: does a descent still end at the minimum, and say so?"""

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lago import Result, lago_least_squares, lago_minimize
from lago.benchmarks._problems.curves import CURVES, LIMITED_CURVES
from lago.benchmarks._problems.simulator import TROUBLES, Simulator
from lago.benchmarks._races.judge import RULE, Verdict, allowance, judge
from lago.benchmarks._races.tables import table

KINDS = {"sum": "Sum", "fit": "Fit", "sum-limit": "Sum, limit", "fit-limit": "Fit, limit"}
SLOPES: dict[str, bool | str | None] = {"given": True, "none": None, "2-point": "2-point"}


class Cell(NamedTuple):
    """Keys of `TROUBLES`, `KINDS` and `SLOPES`."""

    trouble: str
    kind: str
    slopes: str


class Outcome(NamedTuple):
    """One run. `error` and `violation` are the clean ones, in allowances."""

    cell: Cell
    model: str
    seed: int
    verdict: Verdict | Literal["unconverged", "raised"]
    message: str
    calls: int = 0
    error: float = np.nan
    violation: float = np.nan

    @property
    def is_right(self) -> bool:
        return self.verdict in ("right", "elsewhere")

    @property
    def is_false(self) -> bool:
        return self.verdict == "false"


def cells(
    troubles: Iterable[str] = TROUBLES, kinds: Iterable[str] = KINDS, slopes: Iterable[str] = SLOPES
) -> list[Cell]:
    """Those in which the trouble can occur."""
    return [
        cell
        for cell in map(Cell._make, product(troubles, kinds, slopes))
        if cell.slopes == "given" or not TROUBLES[cell.trouble].needs_slopes
        if cell.kind.endswith("limit") or not TROUBLES[cell.trouble].needs_limit
    ]


def _solve(simulator: Simulator, slopes: str, seed: int) -> Result:
    has_slopes = slopes == "given"
    per_variable = 20 if has_slopes else 50 if simulator.is_fit else 90
    solver = lago_least_squares if simulator.is_fit else lago_minimize
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return solver(
            simulator.func_and_slopes if has_slopes else simulator.func,
            simulator.bounds,
            jac=SLOPES[slopes],
            x0=simulator.x0,
            constraints=simulator.constraints(has_slopes),
            n_calls=per_variable * len(simulator.x0),
            callback=lambda result: result.converged,
            random_state=seed,
        )


def run_one(cell: Cell, model: str, seed: int) -> Outcome:
    curve = (LIMITED_CURVES if cell.kind.endswith("limit") else CURVES)[model]
    trouble, is_fit = TROUBLES[cell.trouble], cell.kind.startswith("fit")
    simulator = Simulator(curve, trouble, is_fit, seed)
    try:
        result = _solve(simulator, cell.slopes, seed)
    except Exception as error:  # One run's crash is a finding, and must not cost the table.
        return Outcome(cell, model, seed, "raised", repr(error))
    p, allowed = np.array(result.x) / simulator.units, allowance(curve, trouble, is_fit)
    with np.errstate(all="ignore"):
        return Outcome(
            cell,
            model,
            seed,
            judge(curve, p, simulator.box, allowed) if result.converged else "unconverged",
            result.message,
            result.nfev,
            (curve.value(p) - curve.value(curve.minimizer)) / allowed.value,
            curve.violation(p) / allowed.violation,
        )


def run_cell(
    trouble: str,
    kind: str,
    slopes: str,
    models: Iterable[str] = CURVES,
    seeds: Iterable[int] = (0,),
) -> list[Outcome]:
    """The runs of one cell of the table, in this process."""
    if not cells([trouble], [kind], [slopes]):
        raise ValueError(f"{trouble!r} cannot occur in {kind!r} with slopes {slopes!r}")
    return [run_one(Cell(trouble, kind, slopes), *each) for each in product(models, seeds)]


def _grid(outcomes: Sequence[Outcome]) -> str:
    def count(*cell: str) -> str:
        runs = [outcome for outcome in outcomes if outcome.cell == cell]
        stars = "*" * sum(run.is_false for run in runs)
        return f"{sum(run.is_right for run in runs)}{stars}" if runs else "–"

    names, kinds, slopes = (
        [key for key in keys if any(outcome.cell[i] == key for outcome in outcomes)]
        for i, keys in enumerate([list(TROUBLES), list(KINDS), list(SLOPES)])
    )
    rows = [
        [TROUBLES[name].title, *(" / ".join(count(name, k, s) for s in slopes) for k in kinds)]
        for name in names
    ]
    return table([f"Slopes: {' / '.join(slopes)}", *(KINDS[kind] for kind in kinds)], rows)


def report(outcomes: Sequence[Outcome]) -> str:
    wrong = [outcome for outcome in outcomes if not outcome.is_right]
    n, verdicts = len(outcomes), [outcome.verdict for outcome in outcomes]
    totals = (
        f"Each figure counts the right runs, of {n // len({o.cell for o in outcomes})}. "
        f"Right: {n - len(wrong)} of {n} ({1 - len(wrong) / n:.1%}), "
        f"{verdicts.count('elsewhere')} of them at another minimum. "
        f"False: {verdicts.count('false')}."
    )
    heading = [*Cell._fields, "model", "seed", "verdict", "calls"]
    heading += ["error (allowances)", "violation (allowances)", "message"]
    rows = [
        [
            *o.cell,
            o.model,
            o.seed,
            o.verdict,
            o.calls,
            f"{o.error:.2g}",
            f"{o.violation:.2g}",
            o.message,
        ]
        for o in wrong
    ]
    return "\n\n".join([_grid(outcomes), totals, RULE, *[table(heading, rows)] * bool(rows)])


def troubles(chosen: Sequence[Cell], models: Sequence[str], seeds: range, workers: int) -> str:
    runs = list(product(chosen, models, seeds))
    with ProcessPoolExecutor(workers) as pool:
        return report(list(tqdm(pool.map(run_one, *zip(*runs, strict=True)), total=len(runs))))
