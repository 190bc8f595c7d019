"""Executors: threads, processes and Dask."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster
from support import BRANIN, SQUARE, assert_no_repeats, q, q_gradient

from lago import lago_minimize, load_result

fork = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def minimize(func, executor, **options):
    options = {"jac": q_gradient, "n_calls": 40, "random_state": 0, "n_parallel": 2} | options
    return lago_minimize(func, SQUARE, executor=executor, **options)


def dies_once(x, marker):
    if x[0] > 0.6 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return q(x), q_gradient(x)


def test_threads_stay_within_the_budget_and_the_number_in_flight():
    lock, running, peaks = threading.Lock(), [], []
    together = threading.Barrier(4, timeout=60)

    def tracked(function):
        def call(x):
            with lock:
                running.append(x)
                peaks.append(len(running))
                is_early = len(peaks) <= 4
            if is_early:
                together.wait()
            time.sleep(0.02 * (x[0] % 1))
            running.remove(x)
            return function(x)

        return call

    with ThreadPoolExecutor(8) as pool:
        result = lago_minimize(
            tracked(BRANIN.func),
            BRANIN.bounds,
            jac=tracked(BRANIN.jac),
            n_calls=100,
            tol=0,
            random_state=0,
            executor=pool,
            n_parallel=4,
        )
    assert max(peaks) == 4 and len(peaks) == result.cost == 100
    assert result.fun < BRANIN.minimum + 1e-8
    assert_no_repeats(result.x_iters)


def test_a_slow_evaluation_holds_up_no_other():
    first, released = threading.Lock(), threading.Event()

    def func(x):
        if first.acquire(blocking=False):
            assert released.wait(60)
        return q(x)

    with ThreadPoolExecutor(2) as pool:
        result = minimize(
            func, pool, n_calls=20, callback=lambda r: released.set() if r.nfev == 9 else None
        )
    assert result.cost == 20 and "initial" in result.step_kinds[9:]


@pytest.mark.parametrize("ending", ["exception", "callback"])
def test_evaluations_in_flight_are_kept_when_the_run_ends(ending):
    finished, order, together = [], iter(range(99)), threading.Barrier(3, timeout=60)

    def func(x):
        is_first = next(order) == 0
        together.wait()
        if is_first and ending == "exception":
            raise KeyError("mesh")
        time.sleep(0.2 * (not is_first))
        finished.append(x)
        return q(x)

    with ThreadPoolExecutor(3) as pool:
        try:
            result = minimize(func, pool, n_parallel=3, callback=lambda r: True)
        except KeyError as error:
            result = error.lago_result
    assert sorted(result.x_iters) == sorted(finished) and len(finished) == 3 - (
        ending == "exception"
    )


def test_processes_and_a_worker_that_dies(tmp_path):
    options = {"jac": True, "args": tmp_path / "died", "checkpoint": tmp_path / "run.jsonl"}
    with ProcessPoolExecutor(2, fork) as pool, pytest.raises(BrokenExecutor) as caught:
        minimize(dies_once, pool, catch=Exception, **options)
    before = caught.value.lago_result
    with ProcessPoolExecutor(2, fork) as pool:
        result = minimize(dies_once, pool, **options)
    assert result.x_iters[: before.nfev] == before.x_iters and not result.failures
    assert result.fun < 1e-14


def test_a_killed_parallel_run_resumes_while_its_workers_live_on(tmp_path):
    path = tmp_path / "run.jsonl"

    def script():
        os.setpgid(0, 0)
        with ProcessPoolExecutor(2, fork) as pool:
            minimize(
                q,
                pool,
                checkpoint=path,
                callback=lambda r: r.nfev == 9 and os.kill(os.getpid(), signal.SIGKILL),
            )

    process = fork.Process(target=script)
    process.start()
    try:
        while process.exitcode is None:
            time.sleep(0.05)
        stored = load_result(path)
        with ThreadPoolExecutor(2) as pool:
            result = minimize(q, pool, checkpoint=path)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
    assert stored.nfev == 9 and result.x_iters[:9] == stored.x_iters and result.fun < 1e-14
    assert_no_repeats(result.x_iters)


def test_dask_with_a_dying_worker_and_a_resume_after_a_kill(tmp_path):
    marker, path = tmp_path / "died", tmp_path / "run.jsonl"
    script = f"""
import os, signal, sys
from distributed import Client, KilledWorker
from lago import lago_minimize

def func(x):
    if x[0] > 0.6 and not os.path.exists({str(marker)!r}):
        open({str(marker)!r}, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return sum((v - 0.3) ** 2 for v in x)

lago_minimize(
    func, {SQUARE}, n_calls=50, random_state=0, checkpoint={str(path)!r}, catch=KilledWorker,
    executor=Client(sys.argv[1]).get_executor(), n_parallel=2,
    callback=lambda r: r.nfev == 12 and os.kill(os.getpid(), signal.SIGKILL),
)
"""
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        killed = subprocess.run(
            [sys.executable, "-c", script, cluster.scheduler_address], timeout=120
        )
        stored = load_result(path)
        result = minimize(
            lambda x: sum((v - 0.3) ** 2 for v in x),
            client.get_executor(),
            jac=None,
            n_calls=50,
            checkpoint=path,
            catch=KilledWorker,
        )
    assert killed.returncode == -signal.SIGKILL and marker.exists() and stored.nfev == 12
    assert result.x_iters[:12] == stored.x_iters and result.fun < 1e-12
    assert_no_repeats(result.x_iters)


def test_an_executors_own_error_is_not_a_failed_evaluation():
    with (
        ProcessPoolExecutor(1, fork) as pool,
        pytest.raises(Exception, match=r"ickle|local") as caught,
    ):
        minimize(lambda x: 1.0, pool, catch=Exception)
    assert caught.value.lago_result.nfev == 0


def test_a_reused_buffer_is_copied_on_the_worker():
    buffer = np.zeros(2)

    def func(x):
        buffer[:] = q_gradient(x)
        return q(x), buffer

    def check(result):
        time.sleep(0.01)
        assert (result.jac == q_gradient(result.x)).all()

    with ThreadPoolExecutor(1) as pool:
        assert minimize(func, pool, jac=True, n_parallel=6, n_calls=12, callback=check).nfev == 12


def test_a_stop_cancels_what_has_not_started():
    with ThreadPoolExecutor(1) as pool:
        result = minimize(
            lambda x: time.sleep(0.2) or q(x), pool, n_parallel=10, callback=lambda r: True
        )
    assert result.nfev < 10
