"""What the world does to a journal: editors, full disks, permissions and changed scripts."""

import errno
import multiprocessing
import os
import shutil
import sys

import pytest
from skopt.space import Real
from support import SQUARE, never, q

from lago import JournalError, Optimizer, lago_minimize, load_result

fork = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def run(path, func=q, space=SQUARE, **options):
    return lago_minimize(func, space, checkpoint=path, **{"n_calls": 6, "tol": 0} | options)


def save(path, edit):
    path.with_suffix(".new").write_bytes(edit(path.read_bytes()))
    path.with_suffix(".new").replace(path)


@pytest.mark.parametrize("when", [3, 6])
@pytest.mark.parametrize(
    "mishap",
    [
        lambda path: path.unlink(),
        lambda path: shutil.rmtree(path.parent),
        lambda path: path.rename(path.with_suffix(".old")),
        lambda path: save(path, bytes),
        lambda path: save(path, lambda text: text.replace(b"\n", b"\r\n").rstrip()),
        lambda path: save(path, lambda text: text[:-300]),
    ],
)
def test_a_journal_that_is_removed_or_replaced_is_restored(path, mishap, when):
    def meddle(result):
        assert load_result(path).x_iters == result.x_iters
        with pytest.raises(JournalError, match="in use"):
            run(path, never)
        if result.nfev == when:
            mishap(path)

    result = run(path, callback=meddle)
    assert result.nfev == 6 and run(path, never).x_iters == result.x_iters


@pytest.mark.parametrize("edit", [lambda _: b"notes", lambda t: t.replace(b"initial", b"told")])
def test_other_content_in_its_place_is_reported_and_untouched(path, edit):
    saved = []

    def func(x):
        if load_result(path).nfev == 2:
            save(path, edit)
            saved.append(path.read_bytes())
        return q(x)

    with pytest.raises(JournalError) as caught:
        run(path, func)
    assert caught.value.lago_result.nfev == 3 and [path.read_bytes()] == saved
    assert str(path) not in caught.value.__notes__[0]


def test_a_full_disk_is_named_and_closing_catches_up(path, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=path.name) as caught:
        run(path, lambda x: patch.setattr(os, "fsync", refuse) or q(x))
    assert str(path) not in caught.value.__notes__[0]
    with Optimizer(SQUARE, checkpoint=path) as optimizer:
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", refuse)
            with pytest.raises(OSError):
                optimizer.tell([0.1, 0.2], 1.0)
        synced = []
        monkeypatch.setattr(os, "fsync", synced.append)
    assert synced and load_result(path).x_iters == optimizer.Xi


def test_a_write_torn_at_any_brace_resumes(path):
    run(path, lambda x: KeyError("{mesh}"), n_calls=1)
    whole = path.read_bytes()
    for length in [i + 1 for i, byte in enumerate(whole) if byte == ord("}")]:
        path.write_bytes(whole[:length])
        assert run(path, n_calls=1).nfev == load_result(path).nfev == 1


def test_a_read_only_folder_is_refused_before_any_evaluation(path):
    def script():
        os.chdir(path.parent)
        if os.getuid() == 0:
            os.setuid(65534)  # Root may write anywhere.
        with pytest.raises(JournalError, match="cannot be opened: Permission denied"):
            run(path.name, never)

    path.parent.chmod(0o555)
    process = fork.Process(target=script)
    process.start()
    process.join()
    path.parent.chmod(0o755)
    assert process.exitcode == 0 and not path.exists()


def test_dimensions_may_be_renamed_but_not_moved(path):
    def named(*names):
        return [Real(0, 1, name=name) for name in names]

    first, before = run(path, space=named("a", "b")), path.read_bytes()
    for names in (("b", "a"), ("b", "c"), (None, "a")):
        with pytest.raises(JournalError, match=r"order.*`dimensions`"):
            run(path, never, named(*names))
    assert path.read_bytes() == before
    for names in (("a", "c"), (None, None)):
        assert run(path, never, named(*names)).x_iters == first.x_iters


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("n_calls", [3, 5.75])
def test_progress_shows_a_budget_below_what_was_spent(path, capsys, monkeypatch, live, n_calls):
    run(path)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: live)
    assert run(path, never, n_calls=n_calls, verbose=True).nfev == 6
    assert f"cost 6/{n_calls} " in capsys.readouterr().err
