"""`lago_curve_fit`, against SciPy's `curve_fit`."""

import inspect

import numpy as np
import pytest
from fitting import TRUTH, Decay, model
from scipy.optimize import Bounds, OptimizeWarning, curve_fit
from support import Counted

from lago import lago_curve_fit

DECAY = Decay()
X, Y = DECAY.times, DECAY.data
SIGMA = np.linspace(0.03, 0.1, 40)
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.arange(40) - np.arange(40)[:, None])


def slopes(t, a, k, c):
    return np.transpose([np.exp(-k * t), -a * t * np.exp(-k * t), 1 + 0 * t])


def test_the_signature_is_scipys():
    ours, theirs = (
        list(inspect.signature(f).parameters.values()) for f in (lago_curve_fit, curve_fit)
    )
    described = [[(p.name, p.kind, p.default) for p in each[:-1]] for each in (ours, theirs)]
    assert described[0] == described[1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [1, 1, 0], "sigma": SIGMA},
        {"sigma": 0.3 + 0 * X, "absolute_sigma": True, "jac": slopes},
        {"sigma": COVARIANCE, "absolute_sigma": True, "bounds": (0, [5, 5, 2])},
        {"sigma": COVARIANCE, "jac": slopes, "bounds": Bounds([0, 0, -np.inf], np.inf)},
        {"jac": lambda *a: slopes(*a).T, "col_deriv": True},
    ],
)
def test_it_returns_what_scipy_does(options):
    ours = lago_curve_fit(model, X, Y, miss_chance=0.5, **options)
    theirs = curve_fit(model, X, Y, xtol=1e-14, ftol=1e-14, **options)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-6)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4)


def test_it_finds_the_frequency_that_a_local_fit_misses():
    def wave(t, height, frequency):
        return height * np.sin(frequency * t)

    data = wave(X, 2, 7.3) + Y - model(X, *TRUTH)
    assert abs(curve_fit(wave, X, data)[0][1]) < 3
    popt, _, details, _, flag = lago_curve_fit(wave, X, data, full_output=True, miss_chance=0.2)
    assert abs(popt[1]) == pytest.approx(7.3, abs=0.02) and flag == 1
    assert details["fvec"] == pytest.approx(wave(X, *popt) - data)
    assert "frequency = " in repr(details["result"])


@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE])
def test_missing_data_are_left_out_on_request(sigma):
    x, y = np.where(np.arange(40) == 3, np.nan, X), np.where(np.arange(40) == 9, np.nan, Y)
    options = {"sigma": sigma, "nan_policy": "omit"}
    ours = lago_curve_fit(model, x, y, miss_chance=1, **options)[0]
    assert ours == pytest.approx(curve_fit(model, x, y, **options)[0], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"ydata": np.where(X > 1, np.nan, Y)}, "ydata"),
        ({"xdata": np.where(X > 1, np.nan, X), "nan_policy": "raise"}, "xdata"),
        ({"ydata": []}, "ydata"),
        ({"nan_policy": "propagate"}, "nan_policy"),
        ({"sigma": SIGMA[1:]}, "sigma"),
        ({"sigma": 0 * SIGMA}, "sigma"),
        ({"sigma": -COVARIANCE}, "sigma"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"bounds": ([0, 0], 9)}, "bounds"),
        ({"bounds": (2, 3)}, "p0"),
        ({"args": (1,)}, "args"),
        ({"maxfev": 50, "n_calls": 60}, "maxfev"),
    ],
)
def test_bad_input_is_named_before_any_call(options, word):
    counted = Counted(model)
    with pytest.raises(ValueError, match=word):
        lago_curve_fit(counted, **{"xdata": X, "ydata": Y, "p0": [1, 1, 0]} | options)
    assert not counted.points


def test_too_few_calls_are_an_error_that_keeps_them():
    counted = Counted(model)
    with pytest.raises(RuntimeError, match="Optimal parameters not found") as caught:
        lago_curve_fit(counted, X, Y, [1, 1, 0], maxfev=6)
    assert len(counted.points) == caught.value.lago_result.nfev == 6


def test_what_cannot_be_estimated_or_used_gets_scipys_warning():
    with pytest.warns(OptimizeWarning, match="do not determine `a`, `b`"):
        pcov = lago_curve_fit(lambda t, a, b, c: a * b * t + c, X, Y, miss_chance=1)[1]
    assert np.isinf(pcov[:2]).all() and np.isfinite(pcov[2, 2])
    with pytest.warns(OptimizeWarning, match="ftol, method"):
        lago_curve_fit(model, X, Y, ftol=1e-3, method="lm", miss_chance=1)


@pytest.mark.parametrize("seed", range(3))
def test_repeated_descents_to_one_minimum_do_not_blur_the_errors(seed):
    x, y = np.arange(6.0), np.array([1.0, 1, 5, 7, 8, 12])
    pcov = lago_curve_fit(lambda x, a, b: a * x + b, x, y, random_state=seed)[1]
    np.testing.assert_allclose(pcov, np.polyfit(x, y, 1, cov=True)[1], rtol=1e-5)


def test_a_datum_that_every_model_meets_counts_and_a_large_maxfev_is_only_a_cap():
    def ray(x, a):
        return np.sin(a * x)

    data = np.sin(2 * X) + (Y - model(X, *TRUTH)) * (X > 0)
    _, pcov, details, *_ = lago_curve_fit(
        ray, X, data, 2, maxfev=10**6, full_output=True, miss_chance=0
    )
    assert pcov == pytest.approx(curve_fit(ray, X, data, 2)[1], rel=1e-4) and details["nfev"] < 500
