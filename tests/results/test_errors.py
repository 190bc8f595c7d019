"""Standard errors: their scale, padded data, the rank without a Jacobian, and the report."""

import numpy as np
import pytest
from fitting import BOX, TRUTH, Decay, fit, model
from scipy.optimize import curve_fit
from scipy.stats import t as student
from skopt.space import Real
from support import never

from lago import Optimizer, lago_least_squares, load_result
from lago.benchmarks._problems.problem import complex_step

DECAY, T = Decay(), np.linspace(0, 4, 30)
NOISE = np.random.default_rng(7).normal(size=30)


def test_absolute_sigma_is_scipys_and_is_stored(tmp_path):
    options = {"absolute_sigma": True, "checkpoint": tmp_path / "run.jsonl"}
    result = fit(lambda p: (DECAY(p) / 0.2, DECAY.jac(p) / 0.2), True, **options)
    theirs = curve_fit(model, DECAY.times, DECAY.data, TRUTH, np.full(40, 0.2), True)[1]
    np.testing.assert_allclose(result.covariance, theirs, rtol=1e-4)
    np.testing.assert_allclose(load_result(options["checkpoint"]).covariance, theirs, rtol=1e-4)
    with pytest.raises(ValueError, match="absolute_sigma"):
        Optimizer(BOX, absolute_sigma=True)
    with pytest.raises(ValueError, match="absolute_sigma"):
        lago_least_squares(never, BOX, absolute_sigma="yes")


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_rows_of_zeros_are_not_data(loss):
    options = {"loss": loss, "f_scale": 1 if loss == "linear" else 0.05}
    padded = fit(lambda p: np.append(DECAY(p), np.zeros(120)), None, **options)
    plain = fit(DECAY.both, True, **options)
    np.testing.assert_allclose(padded.standard_errors, plain.standard_errors, rtol=1e-3)
    assert padded.reduced_chi2 == pytest.approx(plain.fun / 37)


# A model, its true parameters, its box, the noise, and which parameters are undetermined.
CASES = {
    "product": (
        lambda p: p[0] * p[1] * np.exp(-p[2] * T),
        [1.5, 2, 0.8],
        [(0.5, 5)] * 3,
        0.05,
        [0, 1],
    ),
    "shift": (
        lambda p: p[0] * np.exp(-p[1] * (T - p[2])),
        [2, 0.8, 0.5],
        [(0.1, 5)] * 3,
        0.05,
        [0, 2],
    ),
    "idle": (lambda p: p[0] * np.exp(-p[1] * T) + 0 * p[2], [3, 0.8, 1], [(0.1, 5)] * 3, 0.05, [2]),
    "diode": (
        lambda p: p[0] * np.exp((12 + 4 * T) / p[1]),
        [1e-12, 1.3],
        [(None, None)] * 2,
        1e-6,
        [],
    ),
    "cubic": (
        lambda p: np.vander(900 + 5 * T, 4) @ p,
        [-1e-6, 1e-3, -0.1, 30],
        [(None, None)] * 4,
        1e-3,
        [],
    ),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_without_a_jacobian_the_rank_is_that_of_the_exact_one(case, seed):
    curve, truth, box, noise, redundant = CASES[case]
    data, x0 = curve(np.array(truth)) + noise * NOISE, np.multiply(truth, 1.01 + 0.02 * seed)
    result = fit(lambda p: curve(p) - data, None, box, x0=x0)
    jacobian = complex_step(curve, np.array(result.x))
    lengths = np.linalg.norm(jacobian, axis=0) + 1e-300
    exact = np.linalg.norm(np.linalg.pinv(jacobian / lengths, 1e-12), axis=1) / lengths
    exact *= (result.fun / (30 - len(truth) + bool(redundant))) ** 0.5
    exact[redundant] = np.inf
    np.testing.assert_allclose(result.standard_errors, exact, rtol=0.05)
    assert bool(result.covariance_note) == bool(redundant)


@pytest.mark.parametrize(
    ("n", "width", "offset", "seed"),
    [(4, 5, 900, 0), (4, 5, 900, 3), (3, 0.5, 9000, 0)],
)
def test_a_polynomial_far_from_zero_has_converged_only_at_its_least_sum(n, width, offset, seed):
    powers, truth = np.vander(offset + width * T, n), np.array([-1e-6, 1e-3, -0.1, 30][-n:])
    data = powers @ truth + 1e-3 * np.random.default_rng(seed).normal(size=30)
    least = np.linalg.lstsq(np.vander(T, n), data, rcond=None)[1][0]
    options = {"x0": truth * (1.01 + 0.02 * seed), "miss_chance": 1}
    result = fit(lambda p: powers @ p - data, None, [(None, None)] * n, callback=None, **options)
    assert result.converged == (result.fun < least * (1 + 1e-6))
    assert result.converged or "descent" in result.message


def test_intervals_hold_the_truth_as_often_as_they_say():
    hits = []
    for seed in range(40):
        result = lago_least_squares(
            Decay(n=12, seed=seed), BOX, x0=TRUTH, miss_chance=1, n_calls=200
        )
        hits.append(
            np.abs(np.subtract(result.x, TRUTH)) < student.ppf(0.975, 9) * result.standard_errors
        )
    assert 0.89 <= np.mean(hits) <= 0.995


def test_the_printed_fit_is_a_report():
    box = [Real(0, 5, name="height"), Real(0, 5, name="rate"), (0.5, 0.5)]
    result = fit(
        lambda p: (
            model(DECAY.times + 3, *p)
            - model(DECAY.times + 3, *TRUTH)
            + 1e-4 * NOISE[:1] * np.sin(DECAY.times * 40)
        ),
        None,
        box,
    )
    lines = [line.strip() for line in repr(result).splitlines()]
    assert lines[3].startswith("parameters: height = ") and lines[3].endswith(
        f"± {result.standard_errors[0]:.2g}"
    )
    assert lines[4].startswith("rate   = 1.") and lines[5] == "x[2]   = 0.5"
    assert lines[6] == f"reduced χ²: {result.fun / 38:.4g}"
    assert lines[7].startswith("correlated: height with rate +0.9")


def test_a_mirror_image_of_the_minimum_does_not_blur_its_errors():
    def wave(t, height, life, frequency):
        return height * np.exp(-t / life) * np.cos(frequency * t)

    data = wave(T, 3, 4, 2.2) + 0.1 * NOISE
    optimizer = Optimizer([(1.0, 5.0), (1.0, 9.0), (-3.0, 3.0)], least_squares=True)
    for sign in (1, -1):
        found = fit(lambda p: wave(T, *p) - data, None, optimizer.space, x0=[2, 3, 2 * sign])
        result = optimizer.tell(found.x_iters, [wave(T, *p) - data for p in found.x_iters])
    theirs = curve_fit(wave, T, data, result.x)[1]
    np.testing.assert_allclose(result.standard_errors**2, theirs.diagonal(), rtol=1e-3)
