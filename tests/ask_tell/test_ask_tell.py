"""`Optimizer`."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.datasets import load_iris
from sklearn.svm import SVC
from skopt import BayesSearchCV
from skopt.utils import dimensions_aslist
from support import BRANIN, SQUARE, assert_no_repeats, q, q_gradient

from lago import Composer, LagoWarning, Optimizer, Status, lago_minimize
from lago.strategies import GammaSelector


def solved(optimizer):
    return optimizer.get_result().fun < BRANIN.minimum + 1e-10


def started(**options):
    optimizer = Optimizer(BRANIN.bounds, random_state=0, **options)
    optimizer.run(BRANIN.func, 8)
    return optimizer


@pytest.mark.parametrize("habit", ["always", "never", "looks", "looks with the value", "only once"])
def test_each_habit_with_gradients_converges(habit):
    optimizer, asked = Optimizer(BRANIN.bounds, random_state=0), []
    for i in range(28):
        asked.append(x := optimizer.ask())
        y = BRANIN.func(x)
        wanted = {
            "always": True,
            "never": False,
            "looks": optimizer.wants_gradient(x),
            "looks with the value": optimizer.wants_gradient(x, y),
            "only once": i == 0,
        }[habit]
        result = optimizer.tell(x, y, grad=BRANIN.jac(x) if wanted else None)
    assert solved(optimizer) and "probe" not in result.step_kinds
    assert_no_repeats(result.x_iters)
    assert len(asked) - len(result.x_iters) <= (0 if habit in ("always", "never") else 2)
    if habit.startswith("looks"):
        # Beside local steps, only the first point and the two that descents start from.
        assert 3 < result.njev <= result.step_kinds.count("local") + 3 < result.nfev - 6


def test_the_requests_are_lago_minimizes_run():
    optimizer = Optimizer(BRANIN.bounds, jac="on-request", n_calls=40, random_state=5)
    while request := optimizer.request():
        if request.wants == "value":
            optimizer.tell(request.x, BRANIN.func(request.x))
        else:
            optimizer.tell(request.x, grad=BRANIN.jac(request.x))
    expected = lago_minimize(BRANIN.func, BRANIN.bounds, jac=BRANIN.jac, n_calls=40, random_state=5)
    assert optimizer.Xi == expected.x_iters and optimizer.get_result().status == Status.BUDGET
    with pytest.raises(RuntimeError, match="n_calls"):
        optimizer.ask()


@pytest.mark.parametrize(
    "options", [{}, {"jac": "3-point"}, {"acq_func": "gp_hedge"}, {"composer": "paper"}], ids=str
)
def test_a_pickle_round_trip_between_any_two_steps_changes_nothing(options):
    plain, pickled = (Optimizer(BRANIN.bounds, random_state=1, **options) for _ in range(2))
    plain.run(BRANIN.func, 30)
    for _ in range(30):
        x = pickled.ask()
        pickled = pickle.loads(pickle.dumps(pickled))
        pickled.tell(x, BRANIN.func(x))
        pickled = pickle.loads(pickle.dumps(pickled))
    assert (
        pickled.Xi == plain.Xi and pickled.get_result().step_kinds == plain.get_result().step_kinds
    )


def test_a_copy_is_independent():
    original = started(space_constraint=lambda x: x[1] < 14)
    twin, reseeded = original.copy(), original.copy(random_state=7)
    for optimizer in (twin, reseeded):
        optimizer.run(BRANIN.func, 22)
    assert len(original.Xi) == 8 and twin.Xi != reseeded.Xi
    assert twin.models[-1].y_train_std_ == pytest.approx(np.std(twin.yi))
    assert original.run(BRANIN.func, 22).x_iters == twin.Xi


def test_asking_twice_is_as_in_scikit_optimize():
    fresh = Optimizer(SQUARE, n_initial_points=2, random_state=0)
    assert fresh.ask() != fresh.ask()
    optimizer = started()
    assert optimizer.ask() == optimizer.ask() and optimizer.ask(3) == optimizer.ask(3)
    n_models = len(optimizer.models)
    optimizer.tell([0.0, 1.0], 30.0, fit=False)
    assert len(optimizer.models) == n_models


@pytest.mark.parametrize("strategy", [None, "cl_min", "cl_mean", "cl_max"])
def test_batches_are_spread_reproducible_and_may_be_told_in_any_order(strategy):
    assert started().ask(4, strategy) == started().ask(4, strategy)
    optimizer = started()
    assert pdist(optimizer.copy().ask(4, strategy)).min() > 0.05
    for _ in range(16):
        batch = optimizer.ask(3, strategy)
        for x in reversed(batch):
            result = optimizer.tell(x, BRANIN.func(x))
    assert result.fun < BRANIN.minimum + 1e-4
    assert_no_repeats(result.x_iters)


def test_the_lie_matters():
    assert_no_repeats(
        [started().ask(12, strategy) for strategy in (None, "cl_min", "cl_mean", "cl_max")]
    )


def test_a_late_local_result_for_a_region_that_moved_is_plain_data():
    optimizer = started(composer=Composer(selector=GammaSelector(other_basins=False)))
    late = optimizer.request()
    assert optimizer.state.pending[-1].kind == "local"
    optimizer.tell([np.pi, 2.275], BRANIN.minimum)
    optimizer.request()
    region = optimizer.state.region
    optimizer.tell(late.x, BRANIN.func(late.x))
    optimizer.request()
    assert optimizer.state.region is region and len(optimizer.Xi) - 1 in optimizer.state.kept


def test_rounded_and_abandoned_points_do_not_stall_the_descent():
    optimizer = started()
    for _ in range(25):
        x = np.round(optimizer.ask(), 4)
        optimizer.tell(x, BRANIN.func(x))
    assert optimizer.get_result().fun < BRANIN.minimum + 1e-6 and not optimizer.state.pending
    optimizer = started()
    optimizer.ask(2)
    optimizer.update_next()
    assert "local" in optimizer.run(BRANIN.func, 1).step_kinds[-1:]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2.0, 0.5], 1.0), "bounds"),
        (([0.5], 1.0), "dimensions"),
        (([0.5, 0.5], [1.0, 2.0]), "scalar"),
        (([[0.5, 0.5], [0.1, 0.1]], [1.0]), "`y`"),
        (([[0.5, 0.5], [0.1, 0.1]], 1.0), "`y`"),
        (([0.5, 0.5], None), "`y`"),
    ],
)
def test_a_bad_tell_is_refused(arguments, message):
    optimizer = Optimizer(SQUARE)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(*arguments)
    assert not optimizer.Xi


def test_one_bad_entry_does_not_cost_the_rest_of_a_batch():
    optimizer, points = Optimizer(SQUARE), [[0.1, 0.1], [0.2, 0.2], [0.4, 0.4]]
    with pytest.raises(ValueError, match="shape"):
        optimizer.tell(
            points, [1, RuntimeError("crash"), 3], grad=[[1], None, q_gradient(points[2])]
        )
    assert optimizer.yi == [1, np.inf, 3] and optimizer.get_result().njev == 1


def test_a_gradient_for_integer_pairs_is_not_ignored():
    with pytest.raises(ValueError, match="Integer dimension"):
        Optimizer([(0, 1), (0, 1)]).tell([0, 1], q([0, 1]), grad=q_gradient([0, 1]))


class LagoSearchCV(BayesSearchCV):
    def _make_optimizer(self, params_space):
        optimizer = Optimizer(dimensions_aslist(params_space), **self.optimizer_kwargs_)
        optimizer.space.dimension_names = sorted(params_space)
        return optimizer


@pytest.mark.filterwarnings("ignore:The objective is not smooth")
def test_bayes_search_cv_runs_on_it():
    space = {"C": (1e-3, 1e3, "log-uniform"), "degree": (1, 4), "kernel": ["poly", "rbf"]}
    search = LagoSearchCV(SVC(), space, n_iter=16, n_points=2, cv=3, random_state=0)
    search.fit(*load_iris(return_X_y=True))
    assert search.best_score_ > 0.95 and len(search.cv_results_["params"]) == 16
    assert search.optimizer_results_[0].space.dimension_names == ["C", "degree", "kernel"]


def test_bayes_search_cv_survives_a_space_smaller_than_its_budget():
    search = LagoSearchCV(SVC(), {"degree": (1, 3)}, n_iter=6, n_points=2, cv=2, random_state=0)
    with pytest.warns(LagoWarning) as caught:
        search.fit(*load_iris(return_X_y=True))
    assert "Only 1 of" in str(caught[0].message) and "evaluated at" in str(caught[-1].message)
    assert {p["degree"] for p in search.cv_results_["params"]} == {1, 2, 3}


@pytest.mark.parametrize("jac", [None, "2-point", "3-point"])
def test_rounded_probes_and_a_bound_rounded_outwards_still_count(jac):
    optimizer = Optimizer([(0.0, np.pi), (0.0, 1.0)], jac=jac, random_state=0)
    for _ in range(30):
        x = [round(v, 12) for v in optimizer.ask()]
        result = optimizer.tell(x, (x[1] - 0.3) ** 2 - x[0])
    assert "told" not in result.step_kinds and result.fun < -np.pi + 1e-10
    with pytest.raises(ValueError, match="bounds"):
        Optimizer([(0.0, np.pi)]).tell([round(np.pi, 12)], 0.0)


def test_the_acquisition_can_be_changed_during_a_run():
    optimizer = started(acq_func="LCB", acq_func_kwargs={"kappa": 1.0})
    before = optimizer.ask(2)
    optimizer.acq_func_kwargs["kappa"] = 1e4
    optimizer.update_next()
    assert optimizer.ask(2)[1] != before[1]
    assert optimizer.composer.global_proposer.acquisition.kappa == 1e4


@pytest.mark.parametrize(("dimension", "value"), [(["a"], "a"), ((1, 1), 1)])
def test_a_space_of_one_point_has_nothing_to_request_while_that_is_in_flight(dimension, value):
    optimizer = Optimizer([dimension], n_initial_points=3)
    assert optimizer.request().x == [value]
    assert optimizer.request() is None
