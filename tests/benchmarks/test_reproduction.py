"""The tables beside the paper's."""

from lago.benchmarks._races.reproduction import SECTIONS, stopping_costs
from lago.benchmarks._races.runner import Job, Runner, run_job


def test_one_run_gives_the_cost_under_every_threshold():
    thresholds = [1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1e-1]
    runs = [run_job(Job("paper", "branin", 0, target=None, tol=tol)) for tol in thresholds]
    assert stopping_costs(0) == [run["cost"] for run in runs]


def test_a_problem_too_dear_for_so_few_seeds_is_listed_as_not_run(tmp_path):
    rows = SECTIONS["shares"](Runner(tmp_path / "runs.jsonl", 1), [0]).splitlines()[2:]
    assert ["not run" in row for row in rows] == [True, False] + [True] * 7
