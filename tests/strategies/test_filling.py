"""Where the default explores once its model expects nothing."""

import numpy as np
import pytest
from attrs import evolve
from scipy.spatial.distance import cdist

from lago import Composer, Evaluation, Posterior, Region, Run, Task, lago_minimize
from lago.presets import paper, paper_grad
from lago.strategies import EI, LCB, AcquisitionSearch

TICKS = np.linspace(0.05, 0.95, 10)
GRID = np.array([(a, b) for a in TICKS for b in TICKS])
HOLES = np.array([(0.7, 0.7), (0.25, 0.75)])
LURE = np.array([0.6, 0.2])


class Sure(Posterior):
    """Lowest at the lure, where it is `depth` below the best value."""

    def __init__(self, depth):
        self.depth = depth

    def predict(self, points):
        return ((points - LURE) ** 2).sum(axis=1) - self.depth, np.full(len(points), 0.01)


def holed_run(**changes):
    """A grid with a large hole and a smaller one, and a region at its best point."""
    points = GRID[(cdist(GRID, HOLES) > [0.22, 0.15]).all(axis=1)]
    history = [Evaluation(x, float(i), kind="global") for i, x in enumerate(points)]
    region = Region(history[0], 0.05, ended=True)
    run = Run(Task(2), history, region=region, kept=tuple(range(len(history))))
    return evolve(run, **changes)


def proposed(run, depth=-0.1, search=None):
    search = search or AcquisitionSearch()
    search = evolve(search, n_candidates=3000)
    return search.propose(Sure(depth), run, np.random.default_rng(0)).x


def is_near(x, target):
    return np.linalg.norm(x - target) < 0.06


def test_a_model_without_hope_gets_the_largest_gap():
    assert is_near(proposed(holed_run()), HOLES[0])


def test_expected_improvement_keeps_one_step_in_four():
    run, lured = holed_run(), 0
    for x in GRID[:8] + 0.01:
        run = evolve(run, history=(*run.history, Evaluation(x, 5.0, kind="global")))
        lured += is_near(proposed(run), LURE)
    assert lured == 2


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {"depth": 0.1}),
        ({"region": None}, {}),
        ({"task": Task(2, noise="gaussian")}, {}),
        ({}, {"search": AcquisitionSearch(fill_below=0)}),
        ({}, {"search": AcquisitionSearch(acquisition=LCB())}),
        ({}, {"search": AcquisitionSearch(acquisition=EI(0.01))}),
        ({}, {"search": paper().global_proposer}),
        ({}, {"search": paper_grad().global_proposer}),
    ],
)
def test_otherwise_the_acquisition_decides(changes, options):
    assert is_near(proposed(holed_run(**changes), **options), LURE)


def test_a_gap_that_is_forbidden_or_in_the_region_or_ringed_by_failures_is_passed_over():
    class Fenced(Task):
        def allows(self, x):
            return x[0] < 0.45

    run = holed_run()
    covering = Region(Evaluation(HOLES[0], 0.0), 0.25, ended=True)
    failing = [
        evolve(e, value=np.inf) if np.linalg.norm(e.x - HOLES[0]) < 0.33 else e for e in run.history
    ]
    for changes in ({"task": Fenced(2)}, {"region": covering}, {"history": failing}):
        assert is_near(proposed(evolve(run, **changes)), HOLES[1])


def test_a_narrow_well_on_a_bowl_is_found_more_often():
    def found(seed, search):
        well = np.random.default_rng(seed).uniform(0.55, 0.9, 2)

        def func(x):
            dip = 2 * np.exp(-((x - well) ** 2).sum() / 0.03**2)
            bowl = np.array(x) - 0.2
            return bowl @ bowl - dip, 2 * bowl + 2 * dip * (x - well) / 0.03**2

        result = lago_minimize(
            func,
            [(0.0, 1.0)] * 2,
            jac=True,
            n_calls=45,
            tol=0,
            random_state=seed,
            composer=Composer(global_proposer=search),
            callback=lambda r: r.fun < -0.1,
        )
        return result.fun < -0.1

    filling, plain = (
        sum(found(seed, search) for seed in range(12))
        for search in (AcquisitionSearch(), AcquisitionSearch(fill_below=0))
    )
    assert filling > plain
