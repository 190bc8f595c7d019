"""A `constraint_tol` for each constraint, and the names that constraints go by."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import never

from lago import JournalError, Optimizer, lago_least_squares, lago_minimize, load_result
from lago._problem.constraints import read_constraints

DATA = Path(__file__).parents[1] / "data"
BOX = [(0.0, 1.0)] * 2
PAIR = NonlinearConstraint(lambda x: np.square(x), -np.inf, 0.25)
SIZED = NonlinearConstraint(PAIR.fun, -np.inf, [0.25, 0.25])
ROWS = LinearConstraint([[1, 1], [1, -1]], -2, 2)
SINGLE = {"type": "ineq", "fun": lambda x: 0.9 - x[0] * x[1]}
MIXED, TOLERANCES = [PAIR, ROWS, SINGLE], [[1e-2, 1e-6], 1e-3, None]
NAN = np.nan


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 1) ** 2


@pytest.mark.parametrize(
    ("constraints", "given", "sizes", "expected"),
    [
        (MIXED, None, [2, 1], [NAN] * 5),
        (MIXED, 0.5, [2, 1], [0.5] * 5),
        (MIXED, TOLERANCES, [2, 1], [1e-3, 1e-3, 1e-2, 1e-6, NAN]),
        (MIXED, (1, np.array([2, 3]), 0), [2, 1], [2, 3, 1, 1, 0]),
        (MIXED, np.array([1.0, 2.0, 3.0]), [2, 1], [2, 2, 1, 1, 3]),
        ([ROWS, SIZED, ROWS], [1, [None, 2], [3, 4]], [2], [1, 1, 3, 4, NAN, 2]),
        (PAIR, [1, 2], [2], [1, 2]),
        ([SIZED], np.array([1, 2]), [2], [1, 2]),
        (PAIR, [[1, 2]], [2], [1, 2]),
        (PAIR, [1], [2], [1, 1]),
        (ROWS, [1, None], [], [1, NAN]),
    ],
)
def test_each_output_gets_its_own(constraints, given, sizes, expected):
    np.testing.assert_equal(read_constraints(constraints, given, 2).tolerances(sizes), expected)


def test_they_decide_what_is_feasible():
    optimizer = Optimizer(BOX, constraints=MIXED, constraint_tol=TOLERANCES)
    told = [[[0.255, 0.2], 1], [[0.2, 0.255], 1], [[0.2, 0.2], -1e-4], [[0.2, 0.2], -1e-16]]
    points = [[0.1 * i, 0.5] for i in range(4)]
    result = optimizer.tell(points, [3.0, 1.0, 2.0, 4.0], constraints=told)
    assert result.feasible.tolist() == [True, False, False, True] and result.fun == 3


@pytest.mark.parametrize(
    ("constraints", "given", "message"),
    [
        (MIXED, [1, 2], r"an entry for each of the 3 in `constraints`, linear ones too; got 2"),
        (MIXED, [], "an entry for each of the 3"),
        (PAIR, [[1], [2]], "an entry for each of the 1"),
        (MIXED, [1, [1, 2, 3], 1], r"3 numbers for the values of `constraints\[1\]`, which has 2"),
        (SIZED, [1, 2, 3], r"3 numbers for the values of `constraints\[0\]`, which has 2"),
        (MIXED, [[], 1, 1], "0 numbers"),
        (MIXED, [1, 1, -1], r"`constraint_tol\[2\]` >= 0"),
        (MIXED, [[1, NAN], 1, 1], r"`constraint_tol\[0\]\[1\]` >= 0"),
        (MIXED, [1, "1", 1], r"`constraint_tol\[1\]` must be a number"),
        (MIXED, [[[1, 2]], 1, 1], "must be a number"),
        (MIXED, "abc", "must be a number"),
        (None, [1], "no use without"),
    ],
)
def test_a_mistake_is_named_before_any_evaluation(constraints, given, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        lago_minimize(never, BOX, constraints=constraints, constraint_tol=given)
    assert "`constraint_tol" in str(caught.value)


def test_an_empty_list_of_constraints_takes_an_empty_list_of_tolerances():
    assert read_constraints([], [], 2) is None


def test_a_size_that_only_an_evaluation_shows_is_checked_at_the_first():
    message = r"`constraint_tol` has 3 numbers for the values of `constraints\[1\]`, which has 2"
    with pytest.raises(ValueError, match=message) as caught:
        lago_minimize(bowl, BOX, constraints=[ROWS, PAIR], constraint_tol=[None, [1, 2, 3]])
    assert caught.value.lago_result.nfev == 1


def test_a_bare_nan_is_still_a_failure():
    optimizer = Optimizer(BOX, constraints=PAIR, constraint_tol=[1, 2])
    assert list(optimizer.tell([0.5, 0.5], 1.0, constraints=NAN).failures) == [0]


def test_an_output_is_named_by_its_place_in_the_users_list():
    limits = read_constraints(MIXED, None, 2)
    assert [limits.label(row, [2, 1]) for row in range(3)] == [
        "value 0 of `constraints[0]`",
        "value 1 of `constraints[0]`",
        "`constraints[2]`",
    ]


def test_released_constraints_keep_their_tolerance_and_claim_no_place():
    stored = pickle.loads((DATA / "optimizers-3faf2c1.pkl").read_bytes())["optimizers"]
    limits = stored["fit under limits"]._search.space.limits
    assert limits.tolerances([1]).tolist() == [1e-10, 1e-10]
    assert limits.label(0, [1]) == "nonlinear constraint 0"
    assert np.isnan(stored["limits"]._search.space.limits.tolerances([1])).all()


def run(path, tolerances=TOLERANCES, solver=lago_minimize, **options):
    func = bowl if solver is lago_minimize else lambda x: x - 1
    options = {"n_calls": 14, "random_state": 0, "constraints": MIXED} | options
    return solver(func, BOX, constraint_tol=tolerances, checkpoint=path, **options)


@pytest.mark.parametrize(
    ("tolerances", "solver", "version", "stored"),
    [
        ([None] * 3, lago_minimize, 2, None),
        ([[0.5, 0.5], 0.5, 0.5], lago_minimize, 2, 0.5),
        ([0.5] * 3, lago_least_squares, 3, 0.5),
        ([1, 2, None], lago_minimize, 4, {"linear": [2, 2], "nonlinear": [[1], [None]]}),
        ([[1, 2], 3, 4], lago_least_squares, 4, {"linear": [3, 3], "nonlinear": [[1, 2], [4]]}),
    ],
)
def test_only_a_run_that_needs_it_writes_version_4(tmp_path, tolerances, solver, version, stored):
    run(path := tmp_path / "run.jsonl", tolerances, solver, n_calls=2)
    header = json.loads(path.read_text().splitlines()[0])
    assert (header["version"], header["constraint_tol"]) == (version, stored)


def test_an_interrupted_run_ends_as_it_would_have(tmp_path):
    whole = run(None)
    run(path := tmp_path / "run.jsonl", callback=lambda result: result.nfev == 8)
    for result in (run(path), load_result(path)):
        assert result.x_iters == whole.x_iters and result.x == whole.x
        assert result.feasible.tolist() == whole.feasible.tolist()


def test_the_stored_journal_of_the_fourth_version_opens_and_goes_on(tmp_path):
    (path := tmp_path / "run.jsonl").write_bytes((DATA / "journal-v4.jsonl").read_bytes())
    stored = load_result(path)
    assert stored.x_iters[:2] == [[0.505, 0.5], [0.5, 0.505]]
    assert stored.feasible[:2].tolist() == [True, False]
    with pytest.raises(JournalError, match=r"`constraint_tol` has 3 numbers.* in checkpoint"):
        run(path, [[1, 2, 3], None, None])
    result = run(path, None, n_calls=60)
    assert result.x_iters[: stored.nfev] == stored.x_iters
    assert result.fun == pytest.approx(0.5, abs=1e-8)


def test_a_journal_that_lacks_a_tolerance_is_damaged(tmp_path):
    text = (DATA / "journal-v4.jsonl").read_text()
    (path := tmp_path / "run.jsonl").write_text(text.replace(", [null]]", "]", 1))
    with pytest.raises(JournalError, match="damaged at line 1"):
        load_result(path)
