"""Runs jobs in parallel and keeps their outcomes in a file, so that a benchmark can resume."""

import json
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import suppress
from pathlib import Path
from typing import Any

from attrs import asdict, evolve, frozen
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lago import lago_least_squares, lago_minimize
from lago.benchmarks._problems.catalogue import problem_named
from lago.benchmarks._problems.constraints import ConstrainedProblem
from lago.benchmarks._problems.fits import FitProblem
from lago.benchmarks._problems.petab import PetabProblem
from lago.benchmarks._races.meter import ConstrainedMeter, Finished, FitMeter, Meter
from lago.benchmarks._races.peers import CONSTRAINED_PEERS, FIT_PEERS, PEERS
from lago.benchmarks._races.petab import PETAB_PEERS, PetabMeter, calibrate
from lago.benchmarks._races.variants import composer_named

TARGET = 1e-10
Outcome = dict[str, Any]


@frozen
class Job:
    """One run of one method on one problem.

    Attributes:
        gradient: Its price: "d" as in the paper, "1", "free" (with every value) or "none".
            On a PEtab problem it is what comes with a value: "gradient", "fisher" or "residuals".
        budget: Per dimension.
        target: The error that ends the run. With None, only the method or the budget ends it.
        tol: LAGO's early stop.
    """

    method: str
    problem: str
    seed: int = 0
    gradient: str = "d"
    budget: int = 210
    target: float | None = TARGET
    tol: float | None = 0.0


def _run_lago(job: Job, meter: Meter) -> Outcome:
    given = {"n_calls": int(meter.budget), "random_state": job.seed, "tol": job.tol}
    if isinstance(meter, PetabMeter):
        calibrate(meter, job.gradient, composer=composer_named(job.method), **given)
        return {}
    chosen: Any = lago_minimize, meter.func, meter.jac
    if isinstance(meter, FitMeter):
        chosen = lago_least_squares, meter.residuals, meter.problem.jacobian
    solve, value, slopes = chosen
    func = value
    options: dict[str, Any] = {}
    if job.gradient == "free":
        func, options = (lambda x: (value(x), slopes(x))), {"jac": True}
    elif job.gradient != "none":
        options = {"jac": slopes, "gradient_cost": meter.gradient_cost}
    if isinstance(meter, ConstrainedMeter):
        options["constraints"] = meter.constraints
    options["composer"] = composer_named(job.method)
    result = solve(func, meter.problem.bounds, **given, **options)
    return {kind: result.step_kinds.count(kind) for kind in ("initial", "global", "local")}


def run_job(job: Job) -> Outcome:
    problem = problem_named(job.problem)
    price = {"d": problem.gradient_cost, "1": 1}.get(job.gradient, 0)
    target = -1.0 if job.target is None else job.target
    budget = job.budget * len(problem.bounds)
    peers: Mapping[str, Callable[[Any, int], None]] = PEERS
    meter = Meter(problem, budget, price, target)
    if isinstance(problem, ConstrainedProblem):
        peers = CONSTRAINED_PEERS
        meter = ConstrainedMeter(problem, budget, job.gradient != "none", target)
    if isinstance(problem, FitProblem):
        peers, meter = FIT_PEERS, FitMeter(problem, budget, job.gradient != "none", target)
    if isinstance(problem, PetabProblem):
        peers, meter = PETAB_PEERS, PetabMeter(problem, budget, 0, target)
    steps = {}
    started = time.process_time()
    with threadpool_limits(1), suppress(Finished):
        if job.method in peers:
            with warnings.catch_warnings(action="ignore"):
                peers[job.method](meter, job.seed)
        else:
            steps = _run_lago(job, meter)
    seconds = time.process_time() - started
    return {"cost": meter.cost, "trace": meter.trace, "steps": steps, "seconds": seconds}


@frozen
class Runner:
    path: Path
    workers: int

    def _stored(self) -> dict[Job, Outcome]:
        stored = {}
        for line in self.path.read_text().splitlines() if self.path.exists() else []:
            # A line torn by a kill only means that its job runs again.
            with suppress(json.JSONDecodeError):
                outcome = json.loads(line)
                stored[Job(**outcome.pop("job"))] = outcome
        return stored

    def run(self, jobs: Iterable[Job]) -> dict[Job, Outcome]:
        """The outcome of each job, running those that the file lacks."""
        wanted = list(dict.fromkeys(jobs))
        stored = self._stored()
        pool = ProcessPoolExecutor(self.workers)
        try:
            futures = {pool.submit(run_job, job): job for job in wanted if job not in stored}
            for future in tqdm(as_completed(futures), total=len(futures), disable=not futures):
                job = futures[future]
                stored[job] = future.result()
                with self.path.open("a") as file:
                    file.write("\n" + json.dumps({"job": asdict(job), **stored[job]}))
        finally:
            pool.shutdown(cancel_futures=True)
        return {job: stored[job] for job in wanted}

    def seeded(self, jobs: Iterable[Job], seeds: Sequence[int]) -> list[list[Outcome]]:
        """For each job, its outcomes under these seeds; a quarter of them from 10-D up."""
        groups = []
        for job in jobs:
            large = len(problem_named(job.problem).bounds) >= 10
            chosen = seeds[: -(-len(seeds) // 4)] if large else seeds
            groups.append([evolve(job, seed=seed) for seed in chosen])
        outcomes = self.run(job for group in groups for job in group)
        return [[outcomes[job] for job in group] for group in groups]
