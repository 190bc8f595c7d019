"""Subclasses of scikit-optimize's dimensions with transforms of their own."""

import pickle

import numpy as np
import pytest
from skopt.space import Categorical, Integer, Real

from lago import Optimizer, lago_minimize, load_result
from lago.plots import plot_iteration


class Cents(Integer):
    def transform(self, X):
        return super().transform([int(v * 100) for v in X])

    def inverse_transform(self, Xt):
        return [int(v) / 100 for v in super().inverse_transform(Xt)]


class Power(Integer):
    def transform(self, X):
        return super().transform(np.log2(X))

    def inverse_transform(self, Xt):
        return 2 ** super().inverse_transform(Xt)


class Reciprocal(Real):
    def transform(self, X):
        return super().transform(1 / np.array(X))

    def inverse_transform(self, Xt):
        return 1 / np.array(super().inverse_transform(Xt))


class Tenths(Real):
    def inverse_transform(self, Xt):
        return np.round(super().inverse_transform(Xt), 1)


class Upper(Categorical):
    def transform(self, X):
        return super().transform([v.lower() for v in X])

    def inverse_transform(self, Xt):
        return [v.upper() for v in super().inverse_transform(Xt)]


def mixed():
    return [Cents(10, 90), Power(1, 5), Reciprocal(1, 10), Upper(["a", "b", "c"])]


def loss(x):
    return (x[0] - 0.29) ** 2 + abs(x[1] - 8) / 30 + (x[2] - 0.3) ** 2 + (x[3] != "B")


@pytest.mark.parametrize(
    ("dimension", "values"),
    [
        (Cents(27, 31), [0.27, 0.28, 0.29, 0.3, 0.31]),
        (Power(1, 3), [2, 4, 8]),
        (Tenths(0, 0.3), [0.0, 0.1, 0.2, 0.3]),
        (Upper(["a", "b"]), ["A", "B"]),
        (Upper(["a"]), ["A"]),
    ],
)
def test_each_value_is_evaluated_once(dimension, values):
    found = lago_minimize(lambda x: values.index(x[0]), [dimension], n_calls=9, random_state=0)
    assert repr(sorted(x for (x,) in found.x_iters)) == repr(values)


@pytest.mark.parametrize("jac", [None, "2-point", lambda x: [2 * (x[0] - 0.3)]])
def test_a_descent_follows_a_smooth_transform(jac):
    space = [Reciprocal(1, 10)]
    found = lago_minimize(lambda x: (x[0] - 0.3) ** 2, space, jac=jac, n_calls=30, random_state=0)
    assert found.fun < 1e-12


def test_x0_tell_models_and_pictures_use_the_same_values():
    optimizer = Optimizer(mixed(), x0=[0.29, 8, 1.0, "A"], n_initial_points=8, random_state=0)
    assert optimizer.ask() == [0.29, 8, 1.0, "A"]
    optimizer.tell([0.29, 8, 1.0, "A"], loss([0.29, 8, 1.0, "A"]))
    for wrong in ([29, 8, 0.5, "A"], [0.295, 8, 0.5, "A"], [0.3, 3, 0.5, "A"], [0.3, 8, 0.5, "a"]):
        with pytest.raises(ValueError, match="`x` is not within"):
            optimizer.tell(wrong, 0.0)
    found = pickle.loads(pickle.dumps(optimizer.copy())).run(loss, 10)
    predicted = found.models[-1].predict(found.space.transform(found.x_iters))
    np.testing.assert_allclose(predicted, found.func_vals, atol=0.05)
    line = Optimizer([Reciprocal(1, 10)], random_state=0)
    line.run(lambda x: (x[0] - 0.3) ** 2, 5)
    assert plot_iteration(line).get_xlim() == pytest.approx((0.1, 1))


def test_a_checkpoint_resumes(tmp_path):
    options = {"n_calls": 12, "n_initial_points": 5, "random_state": 0}
    whole, path = lago_minimize(loss, mixed(), **options), tmp_path / "journal"
    lago_minimize(loss, mixed(), checkpoint=path, callback=lambda r: r.nfev == 7, **options)
    found = lago_minimize(loss, mixed(), checkpoint=path, **options)
    assert found.x_iters == whole.x_iters == load_result(path).x_iters


def test_an_override_that_changes_nothing_changes_no_run():
    class Same(Real):
        def inverse_transform(self, Xt):
            return super().inverse_transform(Xt)

    plain, same = (
        lago_minimize(lambda x: x[0] ** 2, [kind(-1, 2)], n_calls=8, random_state=0).x_iters
        for kind in (Real, Same)
    )
    assert plain == same


def test_transforms_that_disagree_are_refused():
    class Half(Real):
        def inverse_transform(self, Xt):
            return np.array(super().inverse_transform(Xt)) / 2

    with pytest.raises(ValueError, match=r"`dimensions\[1\]`.*undo"):
        Optimizer([(0, 1), Half(0, 1)])
