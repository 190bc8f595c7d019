"""Fits in a journal, and fits of very many residuals."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from fitting import BOX, TRUTH, Decay, fit, model
from scipy.optimize import NonlinearConstraint, curve_fit
from support import Counted, never

from lago import JournalError, Optimizer, lago_least_squares, lago_minimize, load_result

STORED = Path(__file__).parent.parent / "data" / "journal-v3.jsonl"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jsonl"


@pytest.mark.parametrize("n", [40, 5000])
@pytest.mark.parametrize("mode", [True, "jac", None])
@pytest.mark.parametrize("limited", [False, True])
def test_an_interrupted_fit_ends_as_it_would_have(path, mode, n, limited):
    func, jac = Decay(n, outliers=0.05).given(mode)
    options = {"jac": jac, "n_calls": 30, "loss": "huber", "f_scale": 0.1, "random_state": 0}
    options["constraints"] = [NonlinearConstraint(lambda p: p[0] * p[1], 0, 2.3)] * limited
    whole = lago_least_squares(func, BOX, **options)
    lago_least_squares(func, BOX, checkpoint=path, callback=lambda r: r.nfev == 9, **options)
    resumed = lago_least_squares(counted := Counted(func), BOX, checkpoint=path, **options)
    assert resumed.x_iters == whole.x_iters and counted.points == whole.x_iters[9:]
    for result in (resumed, load_result(path)):
        np.testing.assert_array_equal(result.residuals, whole.residuals)
        np.testing.assert_allclose(result.covariance, whole.covariance, rtol=1e-9)


def test_a_journal_belongs_to_its_loss(path):
    lago_least_squares(Decay(), BOX, n_calls=6, checkpoint=path)
    with pytest.raises(JournalError, match=r"belongs to a fit with .*linear.*huber"):
        lago_least_squares(never, BOX, loss="huber", checkpoint=path)
    with pytest.raises(JournalError, match="this is no fit"):
        lago_minimize(never, BOX, checkpoint=path)


def test_a_stored_journal_of_a_fit_opens_and_resumes(path):
    problem = Decay(n=2100)
    stored = load_result(shutil.copy(STORED, path))
    assert stored.nfev == 3 and stored.njev == 1
    np.testing.assert_allclose(stored.residuals, problem(stored.x), atol=1e-12)
    # A sketch that was stored must be the one that today's code makes.
    with Optimizer(BOX, least_squares=True, checkpoint=path) as optimizer:
        fresh = Optimizer(BOX, least_squares=True)
        fresh.tell(stored.x_iters, [problem(x) for x in stored.x_iters])
        for old, new in zip(optimizer.state.history, fresh.state.history, strict=True):
            np.testing.assert_allclose(old.residuals, new.residuals, atol=1e-12)
    result = fit(problem, problem.jac, checkpoint=path)
    assert result.x_iters[:3] == stored.x_iters
    assert result.fun == pytest.approx(2 * problem.scipy().cost, rel=1e-11)


@pytest.mark.parametrize("mode", [True, "jac", None])
def test_very_many_residuals_keep_their_precision_and_little_space(path, mode):
    problem = Decay(n=100_000)
    func, jac = problem.given(mode)
    result = lago_least_squares(func, BOX, jac=jac, n_calls=80, checkpoint=path, random_state=0)
    assert result.converged and result.fun == pytest.approx(2 * problem.scipy().cost, rel=1e-11)
    np.testing.assert_array_equal(result.residuals, problem(result.x))
    theirs = np.sqrt(curve_fit(model, problem.times, problem.data, TRUTH)[1].diagonal())
    np.testing.assert_allclose(result.standard_errors, theirs, rtol=1e-5 if mode else 0.05)
    assert len(pickle.dumps(result)) - len(pickle.dumps(func)) < 1e6 and path.stat().st_size < 30e6


def test_an_optimizer_lets_go_of_very_many_residuals_but_the_best():
    problem, optimizer = Decay(n=100_000), Optimizer(BOX, least_squares=True, random_state=0)
    points = [TRUTH, *np.random.default_rng(0).random((60, 3)).tolist()]
    for x in points:
        result = optimizer.tell(x, problem(x))
    np.testing.assert_array_equal(result.residuals, problem(TRUTH))
    assert len(pickle.dumps(optimizer)) < 16e6
    optimizer.tell(points[1], grad=problem.jac(points[1]))
    exact = 2 * problem(points[1]) @ problem.jac(points[1]) * np.ptp(BOX, axis=1)
    assert np.linalg.norm(optimizer.state.history[1].gradient - exact) < 0.1 * np.linalg.norm(exact)
