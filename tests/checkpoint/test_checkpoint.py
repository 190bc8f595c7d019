"""The journal: resuming, kills, damage, and the stored format."""

import codecs
import json
import multiprocessing
import os
import pickle
import resource
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from skopt.space import Categorical, Integer, Real
from support import BRANIN, SQUARE, Counted, assert_no_repeats, never, q

from lago import JournalError, LagoWarning, Optimizer, lago_minimize, load_result

FIXTURE = Path(__file__).parents[1] / "data" / "journal-v1.jsonl"
FIXTURE_SPACE = [
    Real(1e-2, 10, "log-uniform", name="rate"),
    Integer(1, 5),
    Categorical(["a", None, (1, 2)]),
]
fork = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def run(path, func=BRANIN.func, **options):
    options = {"jac": BRANIN.jac, "n_calls": 32, "random_state": 0} | options
    return lago_minimize(func, BRANIN.bounds, checkpoint=path, **options)


def assert_same(result, expected):
    assert result.x_iters == expected.x_iters and result.step_kinds == expected.step_kinds
    assert (result.cost, result.njev, result.status) == (
        expected.cost,
        expected.njev,
        expected.status,
    )
    assert len(result.models) == len(expected.models)
    np.testing.assert_array_equal(result.local_gains, expected.local_gains)


def logged(function, log, name, kill_at):
    """Log each finished call, and die by SIGKILL during call number `kill_at` of this process."""

    def call(x):
        kill_at[0] -= 1
        if kill_at[0] == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        with log.open("a") as file:
            file.write(f"{name} {x}\n")
        return function(x)

    return call


@pytest.mark.parametrize("seed", [0, None])
def test_a_run_killed_every_few_calls_ends_as_if_it_never_was(path, tmp_path, seed):
    log, exit_codes = tmp_path / "calls", []

    def script():
        np.random.seed()  # noqa: NPY002 - as a new process would have it
        countdown = [2 + len(exit_codes) % 3]
        run(
            path,
            logged(BRANIN.func, log, "f", countdown),
            jac=logged(BRANIN.jac, log, "g", countdown),
            random_state=seed,
        )

    while 0 not in exit_codes:
        process = fork.Process(target=script)
        process.start()
        process.join()
        exit_codes.append(process.exitcode)
        assert process.exitcode in (0, -signal.SIGKILL)
    stored_seed = json.loads(path.read_text().splitlines()[0])["seed"]
    assert_same(run(path, never, jac=never, random_state=seed), run(None, random_state=stored_seed))
    calls = log.read_text().splitlines()
    assert len(exit_codes) > 12 and len(calls) == len(set(calls)) == 32


def test_kills_at_arbitrary_moments(path):
    for delay in np.linspace(0.02, 0.3, 8):
        process = fork.Process(target=run, args=(path,), kwargs={"n_calls": 60})
        process.start()
        time.sleep(delay)
        process.kill()
        process.join()
    assert_same(run(path, n_calls=60), run(None, n_calls=60))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"jac": None},
        {"jac": "2-point"},
        {"x0": [[0, 1], [2, 3]], "y0": [35, 6]},
        {"x0": [[0, 1], [2, 3]]},
    ],
    ids=str,
)
def test_a_journal_cut_at_any_byte_resumes_exactly(path, options):
    expected = run(path, n_calls=22, **options)
    whole = path.read_bytes()
    for length in [5, *np.linspace(200, len(whole) - 1, 6, dtype=int)]:
        path.write_bytes(whole[:length])
        assert_same(run(path, n_calls=22, **options), expected)
        assert load_result(path).x_iters == expected.x_iters


def test_a_larger_budget_extends_a_finished_run(path):
    first, func = run(path, n_calls=8), Counted(BRANIN.func)
    second = run(path, func, n_calls=40)
    assert second.x_iters == first.x_iters + func.points and second.cost == 40
    assert second.fun < BRANIN.minimum + 1e-10
    assert_same(run(path, never, n_calls=40), second)
    assert run(path, never, n_calls=10).x_iters == second.x_iters


def test_a_run_that_a_callback_stopped_stays_stopped(path):
    assert_same(
        run(path, callback=lambda r: r.fun < 1), run(path, never, callback=lambda r: r.fun < 1)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"composer": "paper"},
        {"random_state": 1},
        {"jac": None},
        {"x0": [1.0, 1.0]},
        {"n_initial_points": 3},
    ],
    ids=str,
)
def test_other_settings_still_use_every_evaluation(path, options):
    first, func = run(path, n_calls=18), Counted(BRANIN.func)
    second = run(path, func, n_calls=45, **options)
    assert second.x_iters == first.x_iters + func.points and second.cost <= 45
    assert second.njev >= first.njev and second.step_kinds.count("initial") <= 7
    assert options.get("x0", first.x) in second.x_iters
    assert_no_repeats(second.x_iters)


def test_another_machines_rounding(path):
    first = run(path, n_calls=18)
    entries = [json.loads(line) for line in path.read_text().splitlines()]
    for entry in entries:
        if "x" in entry:
            entry["x"] = [v * (1 - 1e-15) for v in entry["x"]]
    path.write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    second = run(path, n_calls=40)
    assert list(second.func_vals[: first.nfev]) == list(first.func_vals)
    assert second.step_kinds.count("initial") == 6 and second.fun < BRANIN.minimum + 1e-10


def test_ask_and_tell_may_each_be_a_new_process(path):
    for _ in range(12):
        with Optimizer(BRANIN.bounds, checkpoint=path, random_state=0) as optimizer:
            x = optimizer.ask()
        with Optimizer(BRANIN.bounds, checkpoint=path, random_state=0) as optimizer:
            result = optimizer.tell(x, BRANIN.func(x))
    assert_same(result, Optimizer(BRANIN.bounds, random_state=0).run(BRANIN.func, 12))


def test_a_pickled_optimizer_goes_on_writing_but_a_stale_one_does_not(path):
    with Optimizer(SQUARE, checkpoint=path) as optimizer:
        optimizer.run(q, 3)
        optimizer.copy().run(q, 2)
    current, stale = (pickle.loads(pickle.dumps(optimizer)) for _ in range(2))
    with current:
        current.run(q, 1)
    with pytest.raises(JournalError, match="changed"):
        stale.run(q, 1)
    assert load_result(path).nfev == 4


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n\r\n"),
        lambda text: text.rstrip(),
        lambda text: b"\n" + text + b"  \n\n",
        lambda text: text + b'{"event": "val\r\n\r\n',
        lambda text: text + b"\0" * 40,
    ],
)
def test_a_file_from_an_editor_or_with_a_torn_end_opens(path, edit):
    first = run(path, n_calls=12)
    path.write_bytes(edit(path.read_bytes()))
    assert_same(run(path, never, n_calls=12), first)
    assert run(path, n_calls=16).x_iters == load_result(path).x_iters


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace(b'"value": ', b'"val', 1), "damaged at line 4"),
        (lambda text: text.replace(b'"value": ', b'"worth": ', 1), "damaged at line 4"),
        (lambda text: text.replace(b'"x": [', b'"x": [1, ', 1), "damaged at line 3"),
        (lambda text: text.replace(b'"ask"', b'"what"', 1), "damaged at line 3"),
        (lambda text: text + b"[1]\n", "damaged"),
        (lambda text: text.replace(b'"version": 1', b'"version": 6'), "upgrade"),
        (lambda text: text.replace(b'"high": 15.0', b'"high": 16.0'), "different space"),
        (lambda text: text.decode().encode("utf-16"), "UTF-8"),
        (lambda text: b"my notes", "not a LAGO journal"),
        (lambda text: text.split(b"\n", 1)[1], "not a LAGO journal"),
    ],
)
def test_a_file_that_cannot_be_used_is_explained_and_untouched(path, edit, message):
    run(path, n_calls=6)
    damaged = edit(path.read_bytes())
    path.write_bytes(damaged)
    with pytest.raises(JournalError, match=message):
        run(path, never)
    assert path.read_bytes() == damaged


def test_a_live_run_can_be_read_but_not_written_by_another(path):
    def rival():
        with pytest.raises(JournalError, match="in use"):
            run(path, never)

    def look(result):
        assert load_result(path).x_iters == result.x_iters
        before = path.read_bytes()
        process = fork.Process(target=rival)
        process.start()
        process.join()
        rival()
        assert process.exitcode == 0 and path.read_bytes() == before

    assert run(path, n_calls=3, callback=look).nfev == 3


def test_a_value_is_on_disk_before_its_gradient_is_asked_for(path):
    def jac(x):
        assert x in load_result(path).x_iters
        return BRANIN.jac(x)

    assert run(path, jac=jac, n_calls=14).njev > 1


def test_a_full_disk_ends_the_run_with_nothing_lost(path):
    def script():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500))
        func = Counted(BRANIN.func)
        with pytest.raises(OSError, match="too large") as caught:
            run(path, func)
        assert caught.value.lago_result.x_iters == func.points

    process = fork.Process(target=script)
    process.start()
    process.join()
    assert process.exitcode == 0 and path.stat().st_size == 1500
    assert_same(run(path), run(None))


def test_the_write_after_a_failed_one_makes_up_for_it(path, monkeypatch):
    def refuse(_):
        raise OSError("disk full")

    with Optimizer(SQUARE, checkpoint=path) as optimizer:
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", refuse)
            with pytest.raises(OSError, match="disk full"):
                optimizer.tell([0.1, 0.2], 1.0)
        optimizer.tell([0.3, 0.4], 2.0)
    assert list(load_result(path).func_vals) == optimizer.yi == [1, 2]


def test_the_version_1_file_opens_whole(path):
    entries = [json.loads(line) for line in FIXTURE.read_text().splitlines()]
    values = [
        np.inf if e["value"] is None else e["value"] for e in entries if e.get("event") == "value"
    ]
    loaded = load_result(FIXTURE)
    assert list(loaded.func_vals) == values and (len(values), loaded.njev) == (12, 5)
    assert (
        "ValueError: diverged" in loaded.failures.values()
        and loaded.space.dimension_names[0] == "rate"
    )
    assert np.isfinite(loaded.models[-1].predict(loaded.space.transform([loaded.x]))).all()

    shutil.copy(FIXTURE, path)
    resumed = lago_minimize(lambda x: 9.0, FIXTURE_SPACE, n_calls=loaded.cost + 2, checkpoint=path)
    assert list(resumed.func_vals) == [*values, 9, 9] and (1, 2) in [x[2] for x in resumed.x_iters]
    assert path.read_bytes().startswith(FIXTURE.read_bytes())


def test_a_mended_gradient_is_used_after_a_resume(path):
    with pytest.warns(LagoWarning, match="jac"):
        run(path, jac=lambda x: -BRANIN.jac(x), n_calls=30)
    jac = Counted(BRANIN.jac)
    result = run(path, jac=jac, n_calls=55)
    assert len(jac.points) > 2 and result.fun < BRANIN.minimum + 1e-10


def test_a_script_that_tells_one_job_is_not_handed_another_running_one(path):
    with Optimizer(SQUARE, checkpoint=path) as optimizer:
        running = optimizer.ask(4)
    with Optimizer(SQUARE, checkpoint=path) as optimizer:
        assert optimizer.ask(4) == running
    with Optimizer(SQUARE, checkpoint=path) as optimizer:
        optimizer.tell(running[0], 1.0)
        assert optimizer.ask() not in running
