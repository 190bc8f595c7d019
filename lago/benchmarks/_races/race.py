"""Methods against each other: the race, the early stop, and their pictures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from attrs import evolve

from lago._core.extras import needs_extra
from lago.benchmarks._problems.catalogue import problem_named
from lago.benchmarks._races.peers import CONSTRAINED_PEERS, FIT_PEERS, PEERS
from lago.benchmarks._races.runner import Job, Outcome, Runner
from lago.benchmarks._races.tables import (
    error_at,
    expected_cost,
    geometric_mean,
    median_error,
    success_rate,
    table,
)

Results = dict[str, dict[str, list[Outcome]]]  # By problem, then by method


def collect(
    runner: Runner, like: Job, problems: list[str], methods: list[str], seeds: Sequence[int]
) -> Results:
    jobs = [evolve(like, method=method, problem=name) for name in problems for method in methods]
    groups = iter(runner.seeded(jobs, seeds))
    return {name: {method: next(groups) for method in methods} for name in problems}


def with_all_seeds(
    runner: Runner, like: Job, problems: list[str], methods: list[str], seeds: Sequence[int]
) -> Results:
    """As `collect`, but from 10-D up as well."""

    def runs(name: str, method: str) -> list[Outcome]:
        jobs = (evolve(like, method=method, problem=name, seed=seed) for seed in seeds)
        return list(runner.run(jobs).values())

    return {name: {method: runs(name, method) for method in methods} for name in problems}


def _figure(number: float, digits: int = 0) -> str:
    return f"{number:.{digits}f}" if np.isfinite(number) else "–"


def race(results: Results, target: float) -> str:
    """Expected costs, and the first method's ratio to the best peer, or else the best other."""
    rows, ratios, level = [], [], {20: 0, 50: 0}
    for name, by_method in results.items():
        first, *others = by_method
        peers = [method for method in others if method in {*PEERS, *CONSTRAINED_PEERS, *FIT_PEERS}]
        rivals = peers or others or [first]
        costs = {method: expected_cost(runs, target) for method, runs in by_method.items()}
        best = min(costs[method] for method in rivals)
        ratio = costs[first] / best if np.isfinite(best) else np.nan
        ratios.append(ratio)
        solved = success_rate(by_method[first], target)
        label = problem_named(name).name
        rows.append([label, *map(_figure, costs.values()), _figure(ratio, 2), f"{solved:.0%}"])
        for budget in level:
            cost = budget * len(problem_named(name).bounds)
            errors = {m: median_error(runs, cost, target) for m, runs in by_method.items()}
            level[budget] += errors[first] <= min(errors[method] for method in rivals)
    known = [ratio for ratio in ratios if not np.isnan(ratio)] or [np.nan]
    return (
        f"{table(['problem', *by_method, 'ratio', 'solved'], rows)}\n\n"
        f"Ratio: geometric mean {geometric_mean(known):.2f}, largest {max(known):.2f}. "
        f"Median error no worse than the best rival's: on {level[20]} of {len(results)} problems "
        f"at 20·d, on {level[50]} at 50·d."
    )


def against_each(results: Results, target: float) -> str:
    """The first method's ratio to each other one, on the problems which that one solves."""
    first, *others = next(iter(results.values()))
    rows = []
    for other in others:
        pairs = [[expected_cost(r[m], target) for m in (first, other)] for r in results.values()]
        ratios = [ours / theirs for ours, theirs in pairs if theirs < np.inf]
        known = ratios or [np.nan]
        rows.append([other, len(ratios), f"{geometric_mean(known):.2f}", f"{max(known):.2f}"])
    return table([f"{first} against", "problems it solves", "geometric mean", "largest"], rows)


def errors(results: Results) -> str:
    """The median error at the end of the budget."""
    rows = [
        [problem_named(name).name, *(f"{median_error(runs):.1e}" for runs in by_method.values())]
        for name, by_method in results.items()
    ]
    return table(["problem", *next(iter(results.values()))], rows)


def early_stop(without: Results, stopping: Results) -> str:
    full = [run for runs in without.values() for run in runs["default"]]
    stopped = [run for runs in stopping.values() for run in runs["default"]]
    missed = [
        name
        for name in without
        if success_rate(stopping[name]["default"]) < success_rate(without[name]["default"])
    ]
    return (
        f"Solved in {len(full)} runs: {success_rate(full):.1%} with tol=0, "
        f"{success_rate(stopped):.1%} with the early stop. "
        f"Lost runs: {', '.join(missed) or 'none'}."
    )


def draw(results: Results, target: float, path: Path) -> None:
    """Median and quartiles of the error against the cost, one panel per problem."""
    with needs_extra("plots"):
        from matplotlib.figure import Figure

    columns = min(4, len(results))
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(3 * columns, 2.3 * rows + 0.4), layout="constrained")
    for position, (name, by_method) in enumerate(results.items(), start=1):
        ax = figure.add_subplot(rows, columns, position)
        reach = 3 * np.median([run["cost"] for run in next(iter(by_method.values()))])
        costs = np.linspace(1, min(reach, 210 * len(problem_named(name).bounds)), 150)
        for order, (method, runs) in enumerate(by_method.items()):
            curves = [[max(error_at(run, cost), target) for cost in costs] for run in runs]
            low, median, high = np.percentile(curves, [25, 50, 75], axis=0, method="nearest")
            (line,) = ax.plot(costs, median, label=method, linewidth=1 if order else 2.2)
            ax.fill_between(costs, low, high, color=line.get_color(), alpha=0.13, linewidth=0)
        ax.set(title=name, yscale="log")
    figure.supxlabel("cost")
    figure.supylabel("error")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(by_method))
    figure.savefig(path, dpi=90)
