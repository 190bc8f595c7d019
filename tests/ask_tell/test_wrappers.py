"""What code that wraps or subclasses `skopt.Optimizer` relies on."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from skopt.learning import ExtraTreesRegressor, GaussianProcessRegressor
from support import SQUARE, q

from lago import Optimizer, Status, lago_minimize


def test_the_attributes_build_another_optimizer():
    first = Optimizer(SQUARE, acq_optimizer_kwargs={"n_points": 50})
    assert (first.acq_optimizer, first.n_points) == ("lbfgs", 50)
    assert Optimizer(SQUARE).acq_optimizer_kwargs == {} and Optimizer(SQUARE).n_points == 180
    assert Optimizer(SQUARE, "ET").acq_optimizer == "sampling"
    second = Optimizer(
        first.space.dimensions,
        clone(first.base_estimator_),
        acq_optimizer=first.acq_optimizer,
        acq_optimizer_kwargs=first.acq_optimizer_kwargs,
        random_state=0,
    )
    assert second.n_points == 50 and second.run(q, 8).models


def test_the_attributes_may_be_changed_during_a_run():
    optimizer = Optimizer(SQUARE, acq_optimizer_kwargs={"n_points": 50}, random_state=0)
    optimizer.run(q, 8)
    optimizer.n_points, optimizer.acq_optimizer = 30, "sampling"
    optimizer.base_estimator_ = ExtraTreesRegressor(n_estimators=3)
    result, search = optimizer.run(q, 8), optimizer.composer.global_proposer
    assert (search.n_candidates, search.n_climbs) == (30, 0)
    assert isinstance(result.models[-1].regressor_, ExtraTreesRegressor)
    optimizer.acq_optimizer_kwargs["n_points"] = 20
    optimizer.ask()
    assert optimizer.n_points == optimizer.composer.global_proposer.n_candidates == 20


def test_an_endless_design_is_a_random_search(tmp_path):
    optimizer = Optimizer(SQUARE, n_initial_points=np.inf, random_state=0)
    assert set(optimizer.run(q, 15).step_kinds) == {"initial"}
    assert optimizer.n_initial_points_ == np.inf
    for n in (5, 12):
        result = lago_minimize(
            q, SQUARE, n_calls=n, n_initial_points=np.inf, checkpoint=tmp_path / "run"
        )
        assert result.step_kinds == ["initial"] * n


class Rounding(Optimizer):
    def ask(self, n_points=None, strategy="cl_min"):
        return [round(v, 1) for v in super().ask(n_points, strategy)]

    def tell(self, x, y, fit=True):
        return super().tell(x, y, fit)


def test_run_goes_through_a_subclass_and_ends_when_nothing_is_left():
    result = Rounding(SQUARE, n_calls=10, random_state=0).run(q, 15)
    assert result.nfev == 10 and result.status == Status.BUDGET
    assert result.x_iters == np.round(result.x_iters, 1).tolist()
    with pytest.warns(UserWarning, match="No new point"):
        assert Rounding([(0, 1), (0, 1)], random_state=0).run(q, 9).nfev == 4


@pytest.mark.parametrize("noise", ["gaussian", 0.01])
def test_a_model_has_the_noise_of_the_given_estimator(noise):
    optimizer = Optimizer(SQUARE, GaussianProcessRegressor(noise=noise), n_initial_points=3)
    model = optimizer.run(q, 3).models[-1]
    assert model.noise == pickle.loads(pickle.dumps(model)).noise == noise
    assert optimizer.base_estimator_.noise == noise and model.noise_ > 0


def test_a_released_pickle_has_the_attributes():
    stored = (Path(__file__).parents[1] / "data" / "optimizers-1d32518.pkl").read_bytes()
    for optimizer in pickle.loads(stored)["optimizers"].values():
        is_forest = hasattr(optimizer.base_estimator_, "n_estimators")
        assert optimizer.acq_optimizer == ("sampling" if is_forest else "lbfgs")
        assert optimizer.acq_optimizer_kwargs == {}
        assert optimizer.n_points > 150 and hasattr(optimizer.base_estimator_, "fit")
