"""Objectives that fail, mislead, or are badly scaled."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BRANIN, SQUARE, Counted, Wavy, assert_no_repeats, presets, q, q_gradient, seeds

from lago import LagoWarning, Optimizer, Status, lago_minimize
from lago.benchmarks import PROBLEMS

BUFFER = np.zeros(2)


def diverging(x):
    if x[0] > 0.6:
        raise FloatingPointError("diverged")
    return q(x)


def meddling(function):
    def changed(x):
        value = function(x)
        x[:] = [9.0] * 3
        return value

    return changed


def into_buffer(x):
    BUFFER[:] = q_gradient(x)
    return BUFFER


def scaled(factor, offset=0.0):
    return lambda x: offset + factor * q(x), lambda x: factor * q_gradient(x)


CASES = {
    "nan": (lambda x: np.nan if x[0] > 0.6 else q(x), q_gradient),
    "masked": (lambda x: np.ma.masked if x[0] > 0.6 else q(x), q_gradient),
    "too large for a float": (lambda x: 10**400 if x[0] > 0.6 else q(x), q_gradient),
    "minus infinity": (lambda x: -np.inf if x[0] > 0.6 else q(x), q_gradient),
    "mostly nan": (lambda x: np.nan if max(x) > 0.45 else q(x), q_gradient),
    "raises": (diverging, q_gradient),
    "nan gradient": (q, lambda x: q_gradient(x) * (np.nan if x[0] > 0.6 else 1)),
    "nan gradient at the minimum": (q, lambda x: np.nan if x[0] < 0.6 else q_gradient(x)),
    "penalty": (lambda x: 1e12 if x[0] > 0.8 else q(x), q_gradient),
    "largest float": (lambda x: 1.7e308 if x[0] > 0.4 else q(x), q_gradient),
    "huge": scaled(1e14),
    "tiny": scaled(1e-14),
    "enormous": scaled(1e200),
    "minute": scaled(1e-200),
    "offset": scaled(1e-6, 1.0),
    "changes its argument": (meddling(q), meddling(q_gradient)),
    "0-d": (lambda x: np.array(q(x)), q_gradient),
    "one element": (lambda x: np.array([[q(x)]]), q_gradient),
    "float32": (lambda x: np.float32(q(x)), lambda x: q_gradient(x).astype(np.float32)),
    "one buffer": (q, into_buffer),
}


@pytest.mark.parametrize("mode", ["callable", True, None])
@pytest.mark.parametrize("case", CASES)
def test_the_minimum_is_found(case, mode):
    value, gradient = CASES[case]
    func = (lambda x: (value(list(x)), gradient(x))) if mode is True else value
    jac = gradient if mode == "callable" else mode
    result = lago_minimize(
        func, SQUARE, jac=jac, n_calls=32, random_state=1, catch=FloatingPointError
    )
    assert result.success and q(result.x) < (1e-9 if case == "offset" else 1e-13)
    assert set(result.failures) == set(np.flatnonzero(result.func_vals == np.inf))
    assert_no_repeats(result.x_iters)


@pytest.mark.parametrize("with_jac", [True, False])
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0.0, 1.0)], [0.3]),
        ([(0.0, 1.0), (0.5, 0.5)], [0.3, 0.5]),
        ([(0.5, 0.5), (0.7, 0.7)], [0.5, 0.7]),
        ([(0.4, 1.0), (0.0, 1.0)], [0.4, 0.3]),
        ([(-0.7, 0.1), (0.35, 1.0)], [0.1, 0.35]),
    ],
)
def test_degenerate_boxes_and_minima_on_a_face(bounds, expected, with_jac):
    result = lago_minimize(
        q, bounds, jac=q_gradient if with_jac else None, n_calls=30, random_state=0
    )
    assert result.x == pytest.approx(expected, abs=1e-7) and result.fun == pytest.approx(
        q(expected), abs=1e-14
    )
    assert_no_repeats(result.x_iters)


@pytest.mark.parametrize("bounds", [[(1e-9, 1e-8), (0, 2e6)], [(1e9, 1e9 + 1), (-1e-200, 1e-200)]])
@pytest.mark.parametrize("mode", ["callable", None, "2-point"])
def test_extreme_bounds(bounds, mode):
    low, width = np.array(bounds)[:, 0], np.diff(bounds)[:, 0]
    jac = (lambda x: q_gradient((x - low) / width) / width) if mode == "callable" else mode
    result = lago_minimize(
        lambda x: q((x - low) / width), bounds, jac=jac, n_calls=40, random_state=0
    )
    assert result.fun < 1e-12
    assert_no_repeats(result.x_iters)


@pytest.mark.parametrize("jac", [None, lambda x: [0, 0]])
@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_constant_function_is_explored(jac, level):
    result = lago_minimize(lambda x: level, SQUARE, jac=jac, n_calls=25, random_state=0)
    assert result.success and result.fun == level and result.step_kinds.count("local") <= 3
    assert_no_repeats(result.x_iters)


def test_failures_are_recorded_charged_and_avoided():
    result = lago_minimize(
        diverging, SQUARE, n_calls=70, tol=0, random_state=0, catch=(ArithmeticError,)
    )
    assert result.nfev == 70 and set(result.failures.values()) == {"FloatingPointError: diverged"}
    assert len(result.failures) < 14  # Random points would fail 28 times.


def test_sampling_goes_on_while_everything_fails():
    calls = Counted(lambda x: np.nan if len(calls.points) <= 15 else q(x))
    assert lago_minimize(calls, SQUARE, jac=q_gradient, n_calls=45, random_state=0).fun < 1e-14
    result = lago_minimize(lambda x: np.nan, SQUARE, n_calls=20)
    assert not result.success and result.status == Status.ALL_FAILED and "nan" in result.message
    assert result.nfev == 20 and result.fun == np.inf


@pytest.mark.parametrize("error", [KeyboardInterrupt(), KeyError("mesh")])
@pytest.mark.parametrize("source", ["func", "jac", "callback"])
def test_an_exception_propagates_and_carries_the_result(error, source):
    values = []

    def guarded(name, function):
        def call(x):
            if name == source and len(values) >= 7:
                raise error
            return function(x)

        return call

    with pytest.raises(type(error)) as caught:
        lago_minimize(
            guarded("func", lambda x: values.append(BRANIN.func(x)) or values[-1]),
            BRANIN.bounds,
            jac=guarded("jac", BRANIN.jac),
            callback=guarded("callback", lambda r: None),
            catch=ValueError,
        )
    assert caught.value is error and "lago_result" in error.__notes__[-1]
    assert list(error.lago_result.func_vals) == values and not error.lago_result.success


@pytest.mark.parametrize("second", [0.0, 0.1, -0.1])
def test_a_point_told_twice(second):
    optimizer = Optimizer(SQUARE, random_state=0)
    optimizer.tell([[0.9, 0.8]] * 2, [q([0.9, 0.8]), q([0.9, 0.8]) + second])
    result = optimizer.run(q, 35)
    assert result.fun < 1e-13 and len(result.x_iters) == 37
    assert_no_repeats(result.x_iters[1:])


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("wrong", [lambda g: -g, lambda g: g[::-1], lambda g: g * [1, -1]])
@pytest.mark.parametrize("problem", ["q", "branin"])
def test_a_wrong_gradient_is_named_once_and_the_run_goes_on(problem, wrong, together):
    value, right, bounds, minimum = (
        (q, q_gradient, SQUARE, 0)
        if problem == "q"
        else (BRANIN.func, BRANIN.jac, BRANIN.bounds, BRANIN.minimum)
    )
    func = (lambda x: (value(x), wrong(right(x)))) if together else value
    with pytest.warns(LagoWarning, match="`jac` is probably wrong") as caught:
        result = lago_minimize(
            func,
            bounds,
            jac=together or (lambda x: wrong(right(x))),
            random_state=2,
            callback=lambda r: r.nfev > 40 and r.fun < minimum + 1e-10,
        )
    assert len(caught) == 1 and result.fun < minimum + 1e-10


CORRECT = {
    "kink": (
        lambda x: np.abs(np.array(x) - 0.3).sum(),
        lambda x: np.sign(np.array(x) - 0.3),
        SQUARE,
    ),
    "single precision": (lambda x: np.float32(1 + q(x)), q_gradient, SQUARE),
    "noise": (lambda x: q(x) + 1e-5 * np.sin(1e9 * x[0] + 3e9 * x[1]), q_gradient, SQUARE),
    "steps": (lambda x: round(q(x), 4), q_gradient, SQUARE),
    **{
        name: (PROBLEMS[name].func, PROBLEMS[name].jac, PROBLEMS[name].bounds)
        for name in ("rastrigin-2", "griewank-2", "goldstein-price")
    },
}


@pytest.mark.parametrize("case", CORRECT)
def test_a_correct_gradient_is_never_blamed(case):
    func, jac, bounds = CORRECT[case]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lago_minimize(lambda x: (func(x), jac(x)), bounds, jac=True, n_calls=50, random_state=0)
    assert not [w for w in caught if "jac" in str(w.message) or case not in ("noise", "steps")]


@settings(max_examples=20)
@given(
    st.integers(1, 5),
    seeds,
    presets,
    st.sampled_from(["callable", True, None, "3-point"]),
    st.floats(0.05, 0.6),
)
def test_a_tough_objective_costs_no_evaluation(d, seed, preset, mode, rate):
    problem, rng, returned = Wavy(d, seed), np.random.default_rng(seed), []

    def value(x):
        returned.append(np.inf)
        fault = rng.integers(6) if rng.random() < rate else None
        if fault == 5:
            raise OverflowError
        y = problem.func(x) if fault is None else [np.nan, np.inf, -np.inf, 1e300, 1e12][fault]
        returned[-1] = y if np.isfinite(y) else np.inf
        return y

    def gradient(x):
        fault = rng.integers(4) if rng.random() < rate else None
        if fault == 3 and mode == "callable":
            raise OverflowError
        return problem.jac(x) * (1 if fault is None else [np.nan, np.inf, 1e250, 0][fault])

    func = Counted((lambda x: (value(x), gradient(x))) if mode is True else value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LagoWarning)
        result = lago_minimize(
            func,
            problem.bounds,
            jac=gradient if mode == "callable" else mode,
            n_calls=40,
            random_state=seed,
            composer=preset,
            tol=0,
            catch=OverflowError,
        )
    assert list(result.func_vals) == returned and result.x_iters == func.points
    assert result.fun == min(returned) and 39 <= result.cost <= 40
    assert all(
        low <= v <= high
        for x in func.points
        for v, (low, high) in zip(x, problem.bounds, strict=True)
    )
    assert_no_repeats(func.points)
