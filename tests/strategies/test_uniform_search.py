"""The paper preset's search: where it looks, when it climbs, and the options that reach it."""

import numpy as np
import pytest
from attrs import evolve
from support import BRANIN

from lago import Evaluation, Optimizer, Posterior, Region, Run, Task, lago_minimize, testing
from lago.benchmarks import PROBLEMS
from lago.presets import paper
from lago.strategies import EI, LCB, PI, AcquisitionSearch

SEARCH = paper().global_proposer
BEST = Evaluation(np.array([0.2, 0.7]), 0.0)
RUN = Run(Task(2), [BEST], kept=(0,))
PEAK = np.array([0.6, 0.3])


class Bowl(Posterior):
    """EI is highest at `PEAK`, and proportional to `scale`."""

    def __init__(self, scale=1.0):
        self.scale, self.asked = scale, []

    def predict(self, points):
        self.asked.append(points)
        mean = ((points - PEAK) ** 2).sum(axis=1)
        return self.scale * mean, np.full(len(points), self.scale)


def proposal(search=SEARCH, scale=1.0, run=RUN):
    return search.propose(Bowl(scale), run, np.random.default_rng(0))


def climbs(search=SEARCH, **options):
    sampled = proposal(evolve(search, n_climbs=0), **options)
    return not np.array_equal(proposal(search, **options).x, sampled.x)


def test_it_is_an_acquisition_search_that_passes_the_kit():
    assert isinstance(SEARCH, AcquisitionSearch)
    testing.check_global_proposer(SEARCH)


def test_its_candidates_are_as_many_as_asked_for_and_ignore_the_best_point():
    model = Bowl()
    evolve(SEARCH, n_candidates=777).propose(model, RUN, np.random.default_rng(0))
    candidates = model.asked[0]
    assert len(candidates) == 777 and (abs(candidates - BEST.x) < 0.01).any(axis=1).mean() < 0.1


def test_it_climbs_a_steep_ei_to_the_top_and_leaves_a_flat_one():
    assert proposal().x == pytest.approx(PEAK, abs=1e-4)
    assert climbs(scale=1e-2) and not climbs(scale=1e-4)
    assert climbs(evolve(SEARCH, min_slope=0), scale=1e-4)


def test_the_slope_is_in_the_users_units_and_counts_the_margin():
    class Wide(Task):
        unit = np.full(2, 1e-6)

    assert not climbs(run=evolve(RUN, task=Wide(2)))
    assert not climbs(evolve(SEARCH, acquisition=EI(xi=6)))


@pytest.mark.parametrize("acquisition", [LCB(), PI(), lambda mean, std, best: -mean])
def test_other_acquisitions_always_climb(acquisition):
    assert climbs(evolve(SEARCH, acquisition=acquisition, min_peak=0), scale=1e-9)


@pytest.mark.parametrize(
    ("depth", "min_peak", "is_found"), [(1e-4, 1e-5, True), (1e-6, 1e-5, False), (1e-4, 0, False)]
)
def test_a_narrow_peak_beside_a_good_point_counts_if_it_is_high_enough(depth, min_peak, is_found):
    class Pitted(Posterior):
        def predict(self, points):
            in_pit = np.linalg.norm(points - BEST.x, axis=1) < 1e-3
            return np.where(in_pit, -depth, 1.0), np.full(len(points), 1e-9)

    search = evolve(SEARCH, min_peak=min_peak)
    assert (search.propose(Pitted(), RUN, np.random.default_rng(0)).gain > 0) == is_found


def test_it_finds_what_little_a_constraint_or_the_region_leaves():
    class Sliver(Task):
        def allows(self, x):
            return abs(x - BEST.x).max() < 1e-3

    assert Sliver(2).allows(proposal(run=evolve(RUN, task=Sliver(2))).x)
    to_corner = np.linalg.norm(BEST.x - [1, 0])
    crowded = evolve(RUN, region=Region(BEST, to_corner - 1e-4))
    assert crowded.is_outside(proposal(run=crowded).x)


def asked(**options):
    optimizer = Optimizer(BRANIN.bounds, composer="paper", random_state=0, **options)
    return optimizer.run(BRANIN.func, 22).x_iters


@pytest.mark.parametrize(
    "options",
    [
        {"acq_func": "LCB"},
        {"acq_func": "PI"},
        {"acq_func": "gp_hedge"},
        {"acq_func_kwargs": {"xi": 1.0}},
        {"acq_optimizer": "sampling"},
        {"acq_optimizer_kwargs": {"n_points": 50}},
        {"acq_optimizer_kwargs": {"n_restarts_optimizer": 1}},
    ],
    ids=str,
)
def test_each_option_changes_the_run(options):
    assert asked(**options) != asked()


def test_batches_in_a_mixed_space_with_failures_and_a_constraint():
    def func(x):
        return np.nan if x[0] > 0.8 else (x[0] - 0.3) ** 2 + (x[1] - 2) ** 2 + (x[2] == "a")

    def allowed(x):
        return x[0] + x[1] < 4.5

    space = [(0.0, 1.0), (0, 5), ["a", "b"]]
    optimizer = Optimizer(space, composer="paper", space_constraint=allowed, random_state=0)
    for _ in range(15):
        batch = optimizer.ask(3)
        result = optimizer.tell(batch, [func(x) for x in batch])
    assert result.failures and all(map(allowed, result.x_iters))
    assert len(set(map(tuple, result.x_iters))) == 45 and result.fun < 1e-3


@pytest.mark.parametrize("seed", [2, 4, 7])
def test_it_tells_the_basins_of_perturbed_branin_apart(seed):
    problem = PROBLEMS["perturbed-branin"]
    options = {"jac": problem.jac, "composer": "paper", "n_calls": 420, "random_state": seed}
    assert lago_minimize(problem.func, problem.bounds, **options).fun < problem.minimum + 1e-12


def test_it_stops_sooner_on_branin_than_a_search_that_finds_every_peak():
    def cost(search):
        options = {"jac": BRANIN.jac, "composer": evolve(paper(), global_proposer=search)}
        runs = [
            lago_minimize(BRANIN.func, BRANIN.bounds, n_calls=420, random_state=seed, **options)
            for seed in range(3)
        ]
        assert all(run.fun < BRANIN.minimum + 1e-10 for run in runs)
        return sum(run.cost for run in runs)

    assert cost(SEARCH) < cost(AcquisitionSearch(n_candidates=1000, n_climbs=8, fill_below=0))
