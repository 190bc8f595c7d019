"""Signals, and executors that lose, cancel or misread things."""

import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import pytest
from distributed import Client, KilledWorker, LocalCluster
from joblib.externals import loky
from skopt.space import Categorical

from lago import lago_minimize, load_result

fork = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
POINTS = [[0.1], [0.4], [0.6], [0.9]]
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
# For the threads of the Dask worker in this process, which get their functions by pickle.
together, released = threading.Barrier(4, timeout=60), threading.Event()


def minimize(func, executor, **options):
    options = {"x0": POINTS, "n_calls": 4, "n_initial_points": 0, "n_parallel": 4} | options
    return lago_minimize(func, [(0.0, 1.0)], executor=executor, random_state=0, **options)


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 1, "threads_per_worker": 4, "processes": False, "protocol": "tcp://"}
    with LocalCluster(**settings, **LOCAL) as cluster, Client(cluster) as client:
        yield client


def outlasts_the_first(x, *_):
    together.wait()
    assert x == POINTS[0] or released.wait(60)
    return x[0]


@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, KeyError])
def test_dask_keeps_what_is_running(client, ending):
    def stop(_):
        released.set()
        if ending:
            raise ending
        return True

    released.clear()
    try:  # The argument keeps Dask from reusing another case's results.
        result = minimize(outlasts_the_first, client.get_executor(), callback=stop, args=ending)
    except (KeyboardInterrupt, KeyError) as error:
        result = error.lago_result
    assert sorted(result.x_iters) == POINTS


def test_dask_reads_nothing_as_a_task_or_a_key_but_resolves_its_futures(client):
    data, call = client.scatter(7), (abs, -1)
    key = data.key

    def func(x, *args):
        assert x[1] in (call, key) and args == (call, [call], key, 7, {"data": [7]})
        raise ValueError("diverged")

    result = lago_minimize(
        func,
        [(0.0, 1.0), Categorical([call, key])],
        n_calls=4,
        args=(call, [call], key, data, {"data": [data]}),
        catch=(ValueError, KilledWorker),
        executor=client.get_executor(),
    )
    assert list(result.failures.values()) == ["ValueError: diverged"] * 4


def test_a_point_that_kills_dask_workers_is_one_failure(tmp_path):
    def func(x):
        return os.kill(os.getpid(), signal.SIGKILL) if x == [0.4] else x[0]

    options = {"checkpoint": tmp_path / "run.jsonl", "n_parallel": 1}
    settings = {"n_workers": 1, "scheduler_kwargs": {"allowed_failures": 0}}
    with LocalCluster(**settings, **LOCAL) as cluster, Client(cluster) as client:
        with pytest.raises(KilledWorker):
            minimize(func, client.get_executor(), catch=Exception, **options)
        result = minimize(func, client.get_executor(), catch=KilledWorker, **options)
    assert result.x_iters == POINTS and list(result.failures) == [1]
    assert result.failures[1].startswith("KilledWorker: ")


class Diverged(Exception):
    def __init__(self, step, residual):
        super().__init__(f"step {step}, residual {residual}")
        self.step, self.lock = step, threading.Lock()


def diverges(x, returns=False):
    if x == [0.4] and not returns:
        raise Diverged(12, 3)
    return Diverged(12, 3) if x == [0.4] else x[0]


@pytest.mark.parametrize("kind", ["threads", "processes", "loky"])
def test_an_exception_that_cannot_be_pickled(kind):
    pools = {
        "threads": lambda: ThreadPoolExecutor(2),
        "processes": lambda: ProcessPoolExecutor(2, fork),
        "loky": lambda: loky.ProcessPoolExecutor(1),
    }
    with pools[kind]() as pool:
        with pytest.raises(Diverged, match="step 12") as caught:
            minimize(diverges, pool)
        assert caught.value.step == 12 and [0.1] in caught.value.lago_result.x_iters
        for options in ({"catch": Diverged}, {"args": True}):
            result = minimize(diverges, pool, **options)
            assert list(result.failures.values()) == ["Diverged: step 12, residual 3"]
            assert result.nfev == 4


class Scripted(Executor):
    """Finishes nothing until all four are in, and then lets `finish` have its way."""

    def __init__(self, finish):
        self.finish, self.futures = finish, []

    def submit(self, task, *args):
        self.futures.append(Future())
        if len(self.futures) == 4:
            self.finish(*self.futures)
        return self.futures[-1]


def test_futures_cancelled_by_someone_else_cost_no_other():
    def finish(a, b, c, d):
        a.cancel(), b.cancel(), c.set_result(1.0), d.set_result(2.0)

    with pytest.raises(CancelledError) as caught:
        minimize(abs, Scripted(finish))
    assert caught.value.lago_result.x_iters == POINTS[2:]


@pytest.mark.parametrize(
    ("ending", "kept"), [(KeyboardInterrupt, 1), (SystemExit, 1), (OSError, 3)]
)
def test_only_an_interruption_casts_doubt_on_failures(ending, kept):
    def finish(a, b, c, d):
        a.set_exception(ending()), b.set_result(1.0), c.set_result(math.nan)
        d.set_exception(KeyError())

    with pytest.raises(ending) as caught:
        minimize(abs, Scripted(finish), catch=KeyError)
    assert caught.value.lago_result.x_iters == POINTS[1 : 1 + kept]


@pytest.mark.parametrize(
    ("number", "handler"),
    [
        (signal.SIGINT, signal.default_int_handler),
        (signal.SIGTERM, signal.SIG_DFL),
        (signal.SIGTERM, lambda *_: sys.exit(1)),
        (signal.SIGTERM, lambda *_: 1 / 0),
    ],
    ids=["Ctrl-C", "SIGTERM", "exit", "error"],
)
def test_simulators_that_die_with_the_run_are_evaluated_again(tmp_path, number, handler):
    options = {"catch": subprocess.CalledProcessError, "checkpoint": tmp_path / "run.jsonl"}
    ready = fork.Barrier(5, timeout=60)

    def simulate(x):
        if x == POINTS[0]:
            return 1.0
        with subprocess.Popen(["sleep", "60"]) as simulator:
            ready.wait()
        raise subprocess.CalledProcessError(simulator.returncode, "sleep")

    def arrived(_):
        threading.Thread(target=ready.wait).start()

    def script():
        os.setpgid(0, 0)
        signal.signal(number, handler)
        with ThreadPoolExecutor(4) as pool:
            minimize(simulate, pool, callback=arrived, **options)

    process = fork.Process(target=script)
    process.start()
    ready.wait()
    os.killpg(process.pid, number)
    process.join()
    assert process.exitcode and load_result(options["checkpoint"]).x_iters == POINTS[:1]
    result = minimize(sum, None, n_parallel=1, **options)
    assert result.x_iters == POINTS and not result.failures


def test_a_simulator_that_is_terminated_alone_has_failed():
    def simulate(x):
        subprocess.run("kill $$", shell=True, check=x == [0.4])
        return x[0]

    result = minimize(simulate, None, n_parallel=1, catch=subprocess.CalledProcessError)
    assert result.nfev == 4 and list(result.failures) == [1]
