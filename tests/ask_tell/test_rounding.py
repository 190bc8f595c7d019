"""Points that are told on a grid."""

import numpy as np
import pytest
from skopt.space import Categorical, Integer, Real

from lago import Optimizer

CENTRE, WEIGHTS = np.array([0.36, 0.62, 0.14]), np.array([1, 3, 9])
CUBE = [(0.0, 1.0)] * 3


def bowl(x):
    return float((x - CENTRE) ** 2 @ WEIGHTS)


def on_grid(x, step, how=np.round):
    return np.clip(how(np.array(x) / step) * step, 0, 1)


def spend(optimizer, n, step, size=1, how=np.round):
    for _ in range(n // size):
        points = on_grid(optimizer.ask(size), step, how)
        result = optimizer.tell(points, [bowl(x) for x in points])
    return result


@pytest.mark.parametrize(
    ("step", "options"),
    [(step, {}) for step in (0.02, 0.03, 0.1, 0.15, 0.25, 1 / 3)]
    + [(0.05, {"size": 4}), (0.02, {"how": np.floor})],
)
def test_the_whole_budget_goes_to_new_points_of_the_grid(step, options):
    optimizer = Optimizer(CUBE, n_calls=28, random_state=0)
    result = spend(optimizer, 28, step, **options)
    assert not optimizer.state.pending and len(set(map(tuple, result.x_iters))) >= 26
    assert result.fun <= bowl(on_grid(CENTRE, step)) + 0.005


def test_probes_on_a_grid_are_not_repeated():
    optimizer = Optimizer(CUBE, jac="2-point", n_calls=40, random_state=0)
    assert len(set(map(tuple, spend(optimizer, 40, 0.02).x_iters))) >= 38


def test_integers_and_decades_may_be_rounded_too():
    space = [Integer(0, 200), Real(1e-5, 1, "log-uniform"), Categorical(["a", "b"])]
    optimizer = Optimizer(space, n_calls=20, random_state=0)
    for _ in range(20):
        n, rate, kind = optimizer.ask()
        decade = round(np.log10(rate))
        optimizer.tell([round(n, -1), 10.0**decade, kind], (round(n, -1) - 70) ** 2 + decade**2)
    assert not optimizer.state.pending


@pytest.mark.parametrize("seed", range(8))
def test_an_unrelated_tell_leaves_the_ask_pending(seed):
    optimizer = Optimizer(CUBE, random_state=seed)
    optimizer.run(bowl, 3)
    x = optimizer.ask()
    table = np.stack(np.meshgrid(*[np.linspace(0, 1, 3)] * 3), axis=-1).reshape(-1, 3)
    for other in ([0.5, 0.5, 0.5], [0.0, 1.0, 0.0], np.abs(np.array(x) - 0.0123)):
        optimizer.tell(other, bowl(other))
    optimizer.tell(table, [bowl(row) for row in table])
    assert optimizer.tell(x, bowl(x)).step_kinds[3:] == ["told"] * 30 + ["initial"]


@pytest.mark.parametrize("step", [0.02, 0.15])
def test_a_rounded_run_resumes_exactly(step, tmp_path):
    options = {"random_state": 0, "x0": [0.511, 0.233, 0.777]}
    for _ in range(2):
        with Optimizer(CUBE, checkpoint=tmp_path / "run", **options) as optimizer:
            result = spend(optimizer, 11, step)
    assert result.x_iters == spend(Optimizer(CUBE, **options), 22, step).x_iters


def dip(x):
    return float(np.sum((np.array(x) - 0.31) ** 2))


@pytest.mark.parametrize("seed", range(3))
def test_old_data_on_a_grid_do_not_end_the_run(seed, tmp_path):
    options = {"random_state": seed, "n_initial_points": 8, "checkpoint": tmp_path / "run"}
    with Optimizer(CUBE[:2], **options) as optimizer:
        asked = optimizer.ask(8)
        for x in [[a, b] for a in (0.0, 0.5, 1.0) for b in (0.0, 0.5, 1.0)]:
            optimizer.tell(x, dip(x))
        assert len(optimizer.state.pending) >= 7 and optimizer.state.rounding is None
        optimizer.tell(asked, list(map(dip, asked)))
    with Optimizer(CUBE[:2], **options) as resumed:
        result = resumed.run(dip, 18)
    assert result.nfev == 35 and result.fun < 1e-8


@pytest.mark.parametrize("noise", [None, "gaussian"])
def test_a_grid_that_is_used_up_does_not_end_the_run(noise):
    optimizer = Optimizer(CUBE[:1], n_calls=18, noise=noise, random_state=0)
    while request := optimizer.request():
        x = on_grid(request.x, 0.1)
        optimizer.tell(x, dip(x))
        assert noise is None or optimizer.state.rounding is None
    assert len(optimizer.Xi) == 18 and not optimizer.state.pending


def test_exact_answers_are_refined_after_a_rounded_design():
    optimizer = Optimizer(CUBE[:1], n_initial_points=8, random_state=0)
    for _ in range(8):
        x = on_grid(optimizer.ask(), 0.1)
        optimizer.tell(x, dip(x))
    assert optimizer.run(dip, 22).fun < 1e-8


def test_the_exact_answer_to_an_answered_ask_unlearns_the_grid():
    optimizer = Optimizer(CUBE, random_state=0)
    spend(optimizer, 5, 0.1)
    asked = optimizer.ask()
    optimizer.tell(on_grid(asked, 0.1), 1.0)
    assert optimizer.state.rounding is not None
    optimizer.tell(asked, 1.0)
    assert optimizer.state.rounding is None


def test_an_ask_may_be_rounded_across_the_constraint(tmp_path):
    options = {"space_constraint": lambda x: x[0] <= 0.495, "checkpoint": tmp_path / "run"}
    with Optimizer(CUBE, x0=[0.493, 0.2, 0.2], random_state=0, **options) as optimizer:
        x = on_grid(optimizer.ask(), 0.02)
        with pytest.raises(ValueError, match="breaks `space_constraint`"):
            optimizer.tell([0.9, 0.2, 0.2], 1.0)
        assert optimizer.tell(x, -1.0).step_kinds == ["initial"]
    with Optimizer(CUBE, random_state=0, **options) as resumed:
        assert all(x[0] <= 0.495 for x in resumed.run(bowl, 15).x_iters[1:])


class Power(Real):
    def transform(self, values):
        return super().transform(np.log10(values))

    def inverse_transform(self, columns):
        return 10 ** np.asarray(super().inverse_transform(columns))


def test_a_subclass_is_rounded_in_its_own_values():
    optimizer = Optimizer([Power(1, 3)] * 2, n_calls=20, random_state=0)
    while request := optimizer.request():
        x = np.round(request.x, -1)
        optimizer.tell(x, dip(np.log10(x) - 2))
    assert len(optimizer.Xi) == 20 and not optimizer.state.pending
