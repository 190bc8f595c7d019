"""`lago_minimize` in place of `gp_minimize`, with scikit-optimize's own tools on the result."""

import inspect

import numpy as np
import pytest
import skopt
from matplotlib import pyplot
from sklearn.gaussian_process import GaussianProcessRegressor
from skopt import callbacks, plots
from skopt.learning import ExtraTreesRegressor
from skopt.sampler import Lhs
from skopt.space import Categorical, Integer, Real, Space
from skopt.utils import cook_estimator, expected_minimum_random_sampling, use_named_args
from support import BRANIN, SQUARE, Counted, assert_no_repeats, q, q_gradient

from lago import Optimizer, Status, lago_minimize

MIXED = [
    Real(1e-3, 10, "log-uniform", name="a"),
    Integer(0, 9, name="b"),
    Categorical(["x", "y", "z"], name="c"),
]


@use_named_args(MIXED)
def mixed(a, b, c):
    return np.log10(a) ** 2 + 0.1 * (b - 6) ** 2 + {"x": 1, "y": 0, "z": 2}[c]


def branin(**options):
    return lago_minimize(BRANIN.func, BRANIN.bounds, **{"n_calls": 14, "random_state": 0} | options)


@pytest.fixture(scope="module")
def result():
    return branin(n_calls=60)


@pytest.fixture(scope="module")
def mixed_result():
    return lago_minimize(mixed, MIXED, n_calls=45, random_state=0)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lago_minimize, skopt.gp_minimize),
        (Optimizer, skopt.Optimizer),
        (Optimizer.tell, skopt.Optimizer.tell),
        (Optimizer.ask, skopt.Optimizer.ask),
    ],
)
def test_parameters_are_in_the_same_positions(ours, theirs):
    positional = [
        n for n, p in inspect.signature(ours).parameters.items() if p.kind != p.KEYWORD_ONLY
    ]
    assert positional == list(inspect.signature(theirs).parameters)


def test_gp_minimizes_own_defaults_are_accepted():
    defaults = [p.default for p in inspect.signature(skopt.gp_minimize).parameters.values()][2:]
    defaults[1] = 14
    assert len(lago_minimize(q, SQUARE, *defaults).x_iters) == 14


def test_x0_y0_and_the_count_of_models():
    x0 = [[1, 2], [3.0, 4.0]]
    paid = branin(x0=np.array(x0), n_initial_points=3)
    assert paid.x_iters[:2] == x0 and paid.nfev == 14 and paid.step_kinds.count("initial") == 5
    assert len(paid.models) == 14 - 5 + 1
    free = branin(x0=x0, y0=[50.0, 60.0], n_initial_points=0)
    assert list(free.func_vals[:2]) == [50, 60] and (free.nfev, len(free.x_iters)) == (14, 16)
    assert len(free.models) == 15 and type(free.x_iters[0][0]) is int
    assert branin(x0=[1, 2], y0=50.0).func_vals[0] == 50
    assert len(branin(model_queue_size=2).models) == 2
    with pytest.warns(DeprecationWarning, match="n_random_starts"):
        assert branin(n_random_starts=4).step_kinds.count("initial") == 4


@pytest.mark.parametrize("n_calls", [1, 2, 5, 11])
def test_a_small_budget_shrinks_the_design(n_calls):
    kinds = lago_minimize(q, [(0.0, 1.0)] * 6, n_calls=n_calls).step_kinds
    assert len(kinds) == n_calls and kinds.count("initial") == max(1, n_calls // 2)


def test_each_generator_gives_its_own_design():
    generators = [
        "random",
        "lhs",
        "sobol",
        "halton",
        "hammersly",
        "grid",
        Lhs(lhs_type="centered", criterion=None),
    ]
    designs = [
        lago_minimize(
            q, SQUARE, n_calls=4, n_initial_points=4, initial_point_generator=g, random_state=0
        ).x_iters
        for g in generators
    ]
    assert_no_repeats(designs)
    assert sorted(x for x, _ in designs[-1]) == [0.125, 0.375, 0.625, 0.875]


@pytest.mark.parametrize(
    "options",
    [
        {"acq_func": "LCB"},
        {"acq_func": "PI"},
        {"acq_func": "gp_hedge"},
        {"xi": 5.0},
        {"kappa": 20.0},
        {"acq_optimizer": "sampling"},
        {"n_points": 20},
        {"n_restarts_optimizer": 0},
        {"noise": 4.0},
        {"base_estimator": ExtraTreesRegressor(5)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_each_option_changes_the_run(options, result):
    changed = branin(n_calls=36, n_initial_points=6, **options)
    assert changed.x_iters[:6] == result.x_iters[:6] and changed.x_iters != result.x_iters[:36]
    assert changed.fun < 1.5


@pytest.mark.parametrize("name", ["RF", "et"])
def test_a_forest_by_name(name):
    found = branin(base_estimator=name, n_calls=4)
    assert type(found.models[-1].regressor_).__name__[0] == name[0].upper()


@pytest.mark.parametrize("acq_func", ["EIps", "PIps"])
def test_per_second_acquisitions_prefer_the_quick_side(acq_func):
    def slow_points(slow_side):
        def func(x):
            return np.sin(30 * x[0]) * np.sin(30 * x[1]), 1e6 if (x[0] > 0.5) == slow_side else 1

        found = lago_minimize(func, SQUARE, n_calls=45, acq_func=acq_func, random_state=0)
        assert len(found.log_time) == 45
        return np.mean(found.log_time[np.array(found.step_kinds) == "global"] > 0)

    assert slow_points(True) + slow_points(False) < 0.6


@pytest.mark.parametrize("jac", [None, q_gradient, "3-point"])
@pytest.mark.parametrize("on_the_space", [False, True])
def test_the_constraint_holds_at_every_point(jac, on_the_space):
    def allowed(x):
        return x[0] + x[1] >= 0.8

    space, constraint = (Space(SQUARE, allowed), None) if on_the_space else (SQUARE, allowed)
    found = lago_minimize(
        q,
        space,
        space_constraint=constraint,
        jac=jac,
        n_calls=45,
        random_state=0,
        initial_point_generator="halton",
    )
    assert all(map(allowed, found.x_iters)) and "local" in found.step_kinds
    assert found.fun < 0.02 + 2e-3


def test_the_callers_objects_and_old_results_stay_as_they_were():
    dimensions, seen = [Real(0, 1), Integer(0, 5)], []
    listed = [seen.append]
    lago_minimize(q, dimensions, n_calls=9, callback=listed, verbose=True)
    assert [d.transform_ for d in dimensions] == ["identity"] * 2 and len(listed) == 1
    assert [len(r.x_iters) for r in seen] == list(range(1, 10)) and not seen[0].models


def test_models_predict_in_the_objectives_units(result):
    model = result.models[-1]
    mean, std = model.predict(result.space.transform(result.x_iters), return_std=True)
    np.testing.assert_allclose(mean, result.func_vals, atol=1e-2)
    assert isinstance(model, GaussianProcessRegressor) and std.max() < 0.1
    assert model.kernel_.nu == 2.5 and model.y_train_std_ == pytest.approx(result.func_vals.std())
    x, value = skopt.expected_minimum(result, n_random_starts=2, random_state=0)
    assert value == pytest.approx(BRANIN.minimum, abs=0.05) and BRANIN.func(x) < 0.5


def test_expected_minimum_in_a_mixed_space_with_a_fixed_dimension(mixed_result):
    assert expected_minimum_random_sampling(mixed_result, 5000, 0)[0][1:] == [6, "y"]
    fixed = lago_minimize(q, [(0.5, 0.5), (0.0, 1.0)], n_calls=12, random_state=0)
    assert expected_minimum_random_sampling(fixed, 500, 0)[0] == pytest.approx([0.5, 0.3], abs=0.02)


@pytest.mark.parametrize("which", ["result", "mixed_result"])
def test_the_plots_draw(which, request):
    found = request.getfixturevalue(which)
    small = {"n_points": 4, "n_samples": 4}
    assert plots.plot_convergence(found).lines[0].get_ydata()[-1] == found.fun
    assert plots.plot_regret(found).lines
    assert plots.plot_histogram(found, 0).patches
    assert plots.plot_objective_2D(found, 0, 1, **small).collections
    assert (
        plots.plot_evaluations(found).figure.axes
        and plots.plot_objective(found, **small).figure.axes
    )


@pytest.mark.parametrize("acq_func", [None, "LCB", "EIps"])
def test_the_gaussian_process_plot_draws(acq_func):
    func = (lambda x: (q(x), 1.0)) if acq_func == "EIps" else q
    found = lago_minimize(func, [(0.0, 1.0)], n_calls=8, acq_func=acq_func, random_state=0)
    plots.plot_gaussian_process(found, n_calls=1, show_acq_func=acq_func != "EIps")
    ax = plots.plot_gaussian_process(found, ax=pyplot.subplots()[1])
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), (ax.lines[0].get_xdata() - 0.3) ** 2, atol=0.05
    )


@pytest.mark.parametrize(
    "stopper",
    [
        callbacks.DeltaXStopper(1e-3),
        callbacks.DeltaYStopper(1e-3),
        callbacks.HollowIterationsStopper(8),
        callbacks.ThresholdStopper(0.4),
        callbacks.DeadlineStopper(0),
        callbacks.StdStopper(1e3),
    ],
    ids=lambda stopper: type(stopper).__name__,
)
def test_each_stopper_stops_and_every_callback_runs(stopper):
    timer = callbacks.TimerCallback()
    found = branin(n_calls=60, callback=[stopper, timer, callbacks.VerboseCallback(60)])
    assert found.status == Status.CALLBACK and len(timer.iter_time) == found.nfev < 60
    if isinstance(stopper, callbacks.DeltaXStopper | callbacks.DeltaYStopper):
        assert found.fun < BRANIN.minimum + 1e-3


def test_dump_and_load_with_lambdas_everywhere(tmp_path):
    found = lago_minimize(
        lambda x: q(x),
        SQUARE,
        jac=lambda x: q_gradient(x),
        n_calls=12,
        callback=lambda r: None,
        space_constraint=lambda x: True,
        acq_func=lambda m, s, b: s - m,
    )
    skopt.dump(found, tmp_path / "result.pkl", store_objective=False)
    loaded = skopt.load(tmp_path / "result.pkl")
    assert loaded.x_iters == found.x_iters and "func" in found.specs["args"]
    assert loaded.models[-1].predict([[0.2, 0.2]]) == found.models[-1].predict([[0.2, 0.2]])


def test_checkpoint_saver_resumes_without_repeating_the_design(tmp_path):
    saver = callbacks.CheckpointSaver(tmp_path / "run.pkl", store_objective=False)
    first = branin(callback=saver)
    func = Counted(BRANIN.func)
    second = lago_minimize(func, BRANIN.bounds, n_calls=30, random_state=0, **saver.load())
    assert second.x_iters[:14] == first.x_iters and len(func.points) == 30
    assert second.fun < BRANIN.minimum + 1e-9
    assert_no_repeats(second.x_iters)


def test_a_mixed_space_is_solved_to_full_precision(mixed_result):
    assert mixed_result.fun < 1e-12 and [type(v) for v in mixed_result.x] == [float, int, str]
    for i, x in enumerate(mixed_result.x_iters):
        if mixed_result.step_kinds[i] == "local":
            assert x[1:] in [earlier[1:] for earlier in mixed_result.x_iters[:i]]


@pytest.mark.parametrize("padding", [[], [np.nan, None]])
def test_jac_in_a_mixed_space_covers_the_reals_or_every_dimension(padding):
    def jac(x):
        return [2 * np.log10(x[0]) / (x[0] * np.log(10)), *padding]

    found = lago_minimize(mixed, MIXED, jac=jac, n_calls=50, random_state=0)
    assert found.fun < 1e-14 and found.njev and "probe" not in found.step_kinds


def test_a_small_space_ends_cleanly_when_exhausted():
    space = [(0, 3), ["a", "b"], Categorical([None, (1, 2), 3.5])]
    found = lago_minimize(lambda x: x[0] + (x[1] == "a"), space, n_calls=40, tol=0, random_state=0)
    assert (
        found.status == Status.EXHAUSTED and found.success and found.nfev == 24 and found.fun == 0
    )
    assert_no_repeats(found.x_iters)


def test_integers_alone_are_plain_bo_and_dtypes_and_priors_count():
    found = lago_minimize(
        lambda x: (x[0] - 17) ** 2 + (x[1] - 4) ** 2, [(0, 40), (0, 12)], n_calls=25, random_state=0
    )
    assert found.x == [17, 4] and "local" not in found.step_kinds
    space = [
        Real(0.1, 0.7, dtype=np.float32),
        Integer(1, 9, dtype=np.int8),
        Categorical("ab", prior=[0.9, 0.1]),
    ]
    points = Optimizer(space, n_initial_points=20, random_state=0).ask(20)
    assert [type(v) for v in points[0][:2]] == [np.float32, np.int8]
    assert [x[2] for x in points].count("b") == 2


def test_a_kernel_with_a_lengthscale_for_a_fixed_dimension():
    space = [(0.0, 1.0), ["only"]]
    estimator = cook_estimator("GP", space=space).set_params(n_restarts_optimizer=0)
    found = lago_minimize(lambda x: q(x[:1]), space, estimator, 8, random_state=0)
    assert (
        found.fun < 1e-3 and found.models[-1].sample_y(found.space.transform([found.x])).size == 1
    )


def test_a_run_can_be_repeated_from_its_specs_and_its_model_sampled():
    first = lago_minimize(BRANIN.func, Space(BRANIN.bounds), n_calls=9, xi=0.1, random_state=2)
    assert lago_minimize(**first.specs["args"]).x_iters == first.x_iters
    model, points = first.models[-1], [[0.1, 0.1], [0.9, 0.6]]
    variances = model.predict(points, return_cov=True)[1].diagonal()
    np.testing.assert_allclose(variances, model.predict(points, return_std=True)[1] ** 2)


def test_a_feasible_set_too_small_to_sample_is_searched_from_x0():
    def allowed(x):
        return abs(x[0] - 0.3) < 1e-3 and abs(x[1] - 0.3) < 1e-3

    found = lago_minimize(
        q,
        SQUARE,
        x0=[0.3005, 0.3002],
        jac=q_gradient,
        space_constraint=allowed,
        n_calls=10,
        n_initial_points=1,
        random_state=0,
    )
    assert found.fun < 1e-12
