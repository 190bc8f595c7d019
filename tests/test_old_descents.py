"""Descents that release 3faf2c1 pickled halfway still finish. The fixture is never edited."""

import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der
from scipy.optimize import rosen_hess as rosen_hessian

from lago import Request, Result, Status

FIXTURE = Path(__file__).parent / "data" / "optimizers-3faf2c1.pkl"
TIMES = np.linspace(0, 4, 12)
DATA = 1.5 * np.exp(-0.8 * TIMES) + 0.02 * np.cos(7 * TIMES)
LINE = LinearConstraint([[1, -1]], -np.inf, 0.5)
# For each stored optimiser: what it minimises, and how.
RUNS = {
    "gradient": "valley slopes",
    "gradient pending": "valley slopes",
    "values": "valley",
    "values pending": "valley",
    "probes": "valley",
    "hessian": "valley slopes",
    "paper": "valley slopes",
    "from x0": "valley slopes together",
    "ended": "valley slopes together",
    "survey": "valley",
    "noise test": "valley slopes together noisy",
    "audit": "valley slopes together skewed",
    "limits": "valley limits slopes together jacobians",
    "limits without jacobians": "valley limits slopes together",
    "limits by values": "valley limits",
    "fit": "fit slopes together",
    "fit by values": "fit",
    "fit under limits": "fit limits slopes together jacobians",
    "fit under limits by values": "fit limits",
}


def residuals(x):
    return x[0] * np.exp(-x[1] * TIMES) - DATA


def jacobian(x):
    return np.exp(-x[1] * TIMES)[:, None] * np.column_stack([TIMES**0, -x[0] * TIMES])


def answer(optimizer, request, traits):
    x, is_fit, told = np.array(request.x), "fit" in traits, {}
    if request.wants == "hessian":
        return optimizer.tell(request.x, hess=rosen_hessian(x))
    if request.wants == "value":
        noise = 1e-7 * np.sin(1e9 * (x[0] + np.pi * x[1])) * ("noisy" in traits)
        told["y"] = residuals(x) if is_fit else 1 + rosen(x) + noise
        told["constraints"] = [x @ x] if "limits" in traits else None
    if request.wants == "gradient" or "together" in traits:
        told["grad"] = jacobian(x) if is_fit else rosen_der(x) + 0.5 * ("skewed" in traits)
        told["constraint_jac"] = [2 * x] if "jacobians" in traits else None
    return optimizer.tell(request.x, **told)


@cache
def minimum(is_fit, is_limited):
    return minimize(
        lambda x: residuals(x) @ residuals(x) if is_fit else 1 + rosen(x),
        [0.8, 0.6],
        method="SLSQP",
        jac=(lambda x: 2 * residuals(x) @ jacobian(x)) if is_fit else rosen_der,
        constraints=[NonlinearConstraint(lambda x: x @ x, -np.inf, 1.5), LINE] * is_limited,
        options={"ftol": 1e-14},
    ).fun


@pytest.fixture
def stored():
    return pickle.loads(FIXTURE.read_bytes())


def test_every_stored_optimizer_is_tried(stored):
    assert set(stored["optimizers"]) == set(RUNS)


@pytest.mark.filterwarnings("ignore:.*`jac`:lago.LagoWarning")
@pytest.mark.parametrize("name", RUNS)
def test_an_optimizer_takes_its_pending_results_and_converges(stored, name):
    optimizer, traits = pickle.loads(pickle.dumps(stored["optimizers"][name])), RUNS[name].split()
    points, values = stored["points"][name], stored["values"][name]
    assert optimizer.Xi == points and optimizer.yi == values
    result = optimizer.get_result()
    for x, wants in stored["pending"][name]:
        result = answer(optimizer, Request(x, wants), traits)
    while not result.converged and result.nfev < 300 and (request := optimizer.request()):
        result = answer(optimizer, request, traits)
    assert result.converged, result.message
    expected = minimum("fit" in traits, "limits" in traits)
    assert result.fun == pytest.approx(expected, abs=3e-6 if "noisy" in traits else 1e-8)
    assert result.maxcv <= 1e-8 and result.x_iters[: len(points)] == points
    assert "told" not in result.step_kinds


@pytest.mark.parametrize("name", ["limits", "fit", "benchmark"])
def test_a_result_prints_and_keeps_its_fields(stored, name):
    result, fields = pickle.loads(pickle.dumps(stored["results"][name])), stored["fields"][name]
    assert type(result) is Result and result.status is Status.CALLBACK
    assert "converged: True" in str(result) and repr(result.fun) in str(result)
    for field, value in fields.items():
        np.testing.assert_equal(result[field], value, err_msg=field)
    assert result.minima[0].x == result.x and len(result.history["value"]) == result.nfev
    assert np.isfinite(result.models[-1].predict(result.space.transform([result.x]))).all()


def test_a_result_keeps_the_benchmark_problem_that_was_its_func(stored):
    best, fit = stored["results"]["benchmark"], stored["results"]["fit"]
    assert best.specs["args"]["func"](best.x) == pytest.approx(best.fun)
    np.testing.assert_allclose(fit.specs["args"]["func"](fit.x), fit.residuals, atol=1e-12)


def test_it_opens_in_a_process_that_has_imported_nothing():
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", script], input=FIXTURE.read_bytes(), check=True)
