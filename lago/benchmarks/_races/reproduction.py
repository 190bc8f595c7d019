"""The paper's experiments, our figures beside theirs."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import dropwhile, islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from sklearn.gaussian_process.kernels import Matern
from threadpoolctl import threadpool_limits

from lago import Optimizer, lago_minimize
from lago.benchmarks._problems.catalogue import PROBLEMS
from lago.benchmarks._races.runner import Job, Runner
from lago.benchmarks._races.tables import expected_cost, median_error, success_rate, table
from lago.benchmarks._races.variants import GAMMAS, composer_named

# The paper's mean and deviation.
_STOPPING_COSTS = {
    1e-14: (104.22, 9.46),
    1e-12: (101.02, 9.65),
    1e-10: (96.58, 8.99),
    1e-8: (91.20, 9.07),
    1e-6: (86.50, 7.58),
    1e-4: (77.70, 8.33),
    1e-2: (59.74, 6.69),
    1e-1: (44.70, 8.80),
}
# The paper's mean and deviation in percent, and the fraction of the seeds that we run.
_LOCAL_SHARES = {
    "branin": (6.3, 2.0, 0.4),
    "perturbed-branin": (6.5, 2.0, 1.0),
    "styblinski-tang-2": (11.4, 3.8, 0.2),
    "rosenbrock-2": (17.0, 6.2, 0.1),
    "levy-2": (2.1, 0.5, 0.1),
    "rastrigin-2": (3.9, 2.0, 0.04),
    "griewank-2": (1.9, 0.9, 0.04),
    "styblinski-tang-5": (1.5, 0.3, 0.06),
    "styblinski-tang-10": (1.0, 0.2, 0.02),
}


def _whole_run(method: str, problem: str, tol: float | None = None) -> Job:
    return Job(method, problem, target=None, tol=tol)


def _spread(values: Sequence[float]) -> str:
    return f"{np.mean(values):.1f} ± {np.std(values):.1f}"


def stopping_costs(seed: int) -> list[float]:
    """The cost on Branin under each threshold, from one run: a looser one only ends it sooner."""
    problem, composer = PROBLEMS["branin"], composer_named("paper")
    result = lago_minimize(
        problem.func,
        problem.bounds,
        jac=problem.jac,
        gradient_cost=problem.gradient_cost,
        n_calls=420,
        random_state=seed,
        composer=composer,
        tol=min(_STOPPING_COSTS),
    )
    patience = composer.patience
    assert patience is not None
    # The least threshold that S1 and S2 would have passed before each step; NaN in the design.
    recent = sliding_window_view(result.global_gains, patience).max(axis=1)
    needed = np.maximum(recent, np.nan_to_num(result.local_gains[patience - 1 :]))
    spent_before = result.costs[patience - 1 :] - 1
    return [float(next(iter(spent_before[needed < tol]), result.cost)) for tol in _STOPPING_COSTS]


def _stopping(runner: Runner, seeds: Sequence[int]) -> str:
    with ProcessPoolExecutor(runner.workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        columns = zip(*pool.map(stopping_costs, seeds), strict=True)
    rows = []
    for (tol, (mean, deviation)), costs in zip(_STOPPING_COSTS.items(), columns, strict=True):
        difference = f"{np.mean(costs) / mean - 1:+.0%}"
        rows.append([f"{tol:g}", f"{mean:.1f} ± {deviation:.1f}", _spread(costs), difference])
    return table(["ε", "paper", "ours", "difference"], rows)


def _shares(runner: Runner, seeds: Sequence[int]) -> str:
    rows = []
    for name, (mean, deviation, fraction) in _LOCAL_SHARES.items():
        if not (chosen := seeds[: round(fraction * len(seeds))]):
            rows.append([name, 0, f"{mean} ± {deviation}", "not run", "–"])
            continue
        (runs,) = runner.seeded([_whole_run("paper", name)], chosen)
        steps = [run["steps"] for run in runs]
        shares = [100 * s["local"] / (s["local"] + s["global"]) for s in steps]
        apart = f"{(np.mean(shares) - mean) / deviation:+.1f}"
        rows.append([name, len(runs), f"{mean} ± {deviation}", _spread(shares), apart])
    return table(["problem", "seeds", "paper (%)", "ours (%)", "deviations apart"], rows)


def _switching(runner: Runner, seeds: Sequence[int]) -> str:
    theirs = {"paper": "100%", "bo-local-acq": "38%", "bo-local-split": "not given"}
    # The baselines have no early stop.
    jobs = [_whole_run(m, "perturbed-branin", None if m == "paper" else 0.0) for m in theirs]
    rows = []
    for method, runs in zip(theirs, runner.seeded(jobs, seeds), strict=True):
        solved, cost = success_rate(runs, 1e-12), expected_cost(runs, 1e-12)
        rows.append([method, theirs[method], f"{solved:.0%}", f"{cost:.0f}"])
    return table(["method", "paper", "within 1e-12", "expected cost"], rows)


def _progress(runner: Runner, seeds: Sequence[int], jobs: list[Job]) -> str:
    rows = []
    for job, runs in zip(jobs, runner.seeded(jobs, seeds), strict=True):
        errors = [f"{median_error(runs, cost):.0e}" for cost in (50, 100, 200, 420)]
        rows.append([job.problem, job.method, *errors, f"{success_rate(runs):.0%}"])
    return table(["problem", "method", "error at 50", "100", "200", "420", "solved"], rows)


def _gamma(runner: Runner, seeds: Sequence[int]) -> str:
    low, *high = [Job(method, "levy-2") for method in GAMMAS]
    return _progress(runner, seeds, [low, _whole_run("paper", "levy-2"), *high])


def _gradients(runner: Runner, seeds: Sequence[int]) -> str:
    names = ("branin", "rosenbrock-2", "levy-2")
    jobs = [job for name in names for job in (_whole_run("paper", name), Job("paper-grad", name))]
    return _progress(runner, seeds, jobs)


def _kernel_matrices(method: str, seed: int) -> Iterator[NDArray[np.float64]]:
    """The GP's kernel matrix at each step of a run on Lévy."""
    problem, composer = PROBLEMS["levy-2"], composer_named(method)
    optimizer = Optimizer(problem.bounds, jac="on-request", composer=composer, random_state=seed)
    for _ in range(400):
        x = optimizer.ask()
        y, state = problem.func(x), optimizer.state
        if state.posterior is not None:
            kernel = Matern(state.posterior.lengthscale, nu=2.5)
            yield kernel(state.points[list(state.kept)])
        optimizer.tell(x, y, grad=problem.jac(x) if optimizer.wants_gradient(x, y) else None)


def _conditioning(_: Runner, seeds: Sequence[int]) -> str:
    """Twin runs are identical until the filter first drops a point."""
    ratios = []
    with threadpool_limits(1):
        for seed in seeds:
            unfiltered, filtered = (_kernel_matrices(m, seed) for m in ("paper-nu-0", "paper"))
            twins = zip(unfiltered, filtered, strict=True)
            parted = dropwhile(lambda pair: len(pair[0]) == len(pair[1]), twins)
            ratios.append([np.linalg.cond(a) / np.linalg.cond(b) for a, b in islice(parted, 6)])
    quartiles = np.percentile([r for r in ratios if len(r) == 6], [25, 50, 75], axis=0)
    rows = [[step, *(f"{q:.3g}" for q in quartiles[:, step])] for step in (0, 1, 3, 5)]
    return table(["steps after the first drop", "lower quartile", "median", "upper quartile"], rows)


SECTIONS: dict[str, Callable[[Runner, Sequence[int]], str]] = {
    "stopping": _stopping,
    "shares": _shares,
    "switching": _switching,
    "gamma": _gamma,
    "gradients": _gradients,
    "conditioning": _conditioning,
}
