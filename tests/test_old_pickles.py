"""What release 0.1.0 pickled still opens and goes on. The fixtures are never edited."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import skopt
from attrs import evolve

from lago import Composer, Evaluation, Optimizer, Region, Request, Result, Status, lago_minimize
from lago.benchmarks import PROBLEMS
from lago.local import TrustRegion
from lago.presets import paper, paper_grad
from lago.strategies import AcquisitionSearch
from lago.surrogates import GaussianProcess

DATA = Path(__file__).parent / "data"
VALLEY = PROBLEMS["rosenbrock-2"]


@pytest.fixture
def stored():
    return pickle.loads((DATA / "pickles-0.1.0.pkl").read_bytes())


@pytest.mark.parametrize("mode", ["gradient", "values"])
def test_an_optimizer_in_mid_descent_finishes_it(stored, mode):
    optimizer = pickle.loads(pickle.dumps(stored[mode]))
    before = list(optimizer.Xi)
    while min(optimizer.yi) > 1e-10 and len(optimizer.yi) < 200:
        x = optimizer.ask()
        optimizer.tell(x, VALLEY.func(x), grad=VALLEY.jac(x) if mode == "gradient" else None)
    assert min(optimizer.yi) <= 1e-10 and optimizer.Xi[:12] == before


def test_a_result_keeps_its_models_and_its_composer(stored):
    result = stored["result"]
    predicted = result.models[-1].predict(result.space.transform([result.x]))
    assert predicted == pytest.approx([result.fun], abs=0.01)
    composer = result.specs["args"]["composer"]
    assert composer.local_proposer == TrustRegion()
    assert composer.global_proposer == AcquisitionSearch(fill_below=0)
    assert composer.surrogate == GaussianProcess(ignore_ripples=False)


def test_the_defaults_for_old_pickles_hide_no_other_mistake():
    class Mistyped(TrustRegion):
        @property
        def needs_hessian(self):
            return self.typo

    with pytest.raises(AttributeError, match="typo"):
        _ = Mistyped().needs_hessian
    assert not hasattr(TrustRegion(), "ignore_ripples")


def mixed(x):
    return VALLEY.func(x[:2]) + (x[2] - 2) ** 2 + (x[3] == "a")


@pytest.fixture
def released():
    return pickle.loads((DATA / "optimizers-1d32518.pkl").read_bytes())


@pytest.mark.parametrize(
    "name",
    ["gradient", "gradient pending", "values", "errand", "probes", "hedge", "asked", "mixed"],
)
def test_a_released_optimizer_takes_its_pending_results_and_converges(released, name):
    optimizer = pickle.loads(pickle.dumps(released["optimizers"][name].copy()))
    func, before = mixed if name == "mixed" else VALLEY.func, released["points"][name]
    requests = [Request(*pending) for pending in released["pending"][name]]
    while min(optimizer.yi) > 1e-10 and len(optimizer.yi) < 400:
        request = requests.pop() if requests else optimizer.request()
        if request.wants == "value":
            result = optimizer.tell(request.x, func(request.x))
        else:
            optimizer.tell(request.x, grad=VALLEY.jac(request.x))
    assert result.fun <= 1e-10 and result.x_iters[: len(before)] == before
    assert "told" not in result.step_kinds


@pytest.mark.parametrize("name", ["paper", "forest"])
def test_a_released_optimizer_with_other_strategies_goes_on(released, name):
    optimizer = released["optimizers"][name]
    for x, _ in released["pending"][name]:
        optimizer.tell(x, VALLEY.func(x))
    for _ in range(15):
        x = optimizer.ask()
        result = optimizer.tell(x, VALLEY.func(x), grad=VALLEY.jac(x))
    assert result.nfev > len(released["points"][name]) + 10 and result.models[-1].predict([[0, 0]])


def test_the_released_presets_are_todays_with_the_search_they_were_stored_with(released):
    search = AcquisitionSearch(n_candidates=500, n_climbs=8, fill_below=0)
    assert released["presets"] == {
        "default": Composer(),
        "paper": evolve(paper(), global_proposer=search),
        "paper-grad": paper_grad(),
    }


def test_a_result_saved_by_scikit_optimize_prints_predicts_and_resumes():
    result = skopt.load(DATA / "result-1d32518.pkl")
    assert type(result) is Result and result.status is Status.BUDGET
    assert "converged: False" in str(result) and result.minima == []
    predicted = result.models[-1].predict(result.space.transform([result.x]))
    assert predicted == pytest.approx([result.fun], abs=0.1)
    composer = result.specs["args"]["composer"]
    resumed = lago_minimize(
        VALLEY.func, result.space, x0=result.x_iters, y0=result.func_vals, composer=composer
    )
    assert resumed.fun < result.fun


def test_a_subclass_that_restores_its_own_state_goes_on():
    class Restoring(Optimizer):
        def __setstate__(self, state):
            self.__dict__.update(state)

    class AsSubclass(pickle.Unpickler):
        def find_class(self, module, name):
            return Restoring if name == "Optimizer" else super().find_class(module, name)

    stored = AsSubclass(io.BytesIO((DATA / "optimizers-1d32518.pkl").read_bytes())).load()
    optimizer = stored["optimizers"]["values"]
    before = len(optimizer.yi)
    assert type(optimizer) is Restoring and optimizer.run(VALLEY.func, 3).nfev == before + 3


def test_a_region_whose_class_was_stored_with_it_has_a_report():
    region = Region(Evaluation(np.zeros(1), 0.0), 0.1)
    object.__delattr__(region, "report")  # As the `__init__` that cloudpickle kept leaves it
    assert region.report.ending is None and not hasattr(region, "typo")
