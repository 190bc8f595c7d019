"""What release 0.1.0 pickled still opens and goes on. The fixture is never edited."""

import pickle
from pathlib import Path

import pytest

from lago.benchmarks import PROBLEMS
from lago.local import TrustRegion
from lago.strategies import AcquisitionSearch
from lago.surrogates import GaussianProcess

VALLEY = PROBLEMS["rosenbrock-2"]


@pytest.fixture
def stored():
    return pickle.loads((Path(__file__).parent / "data" / "pickles-0.1.0.pkl").read_bytes())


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
