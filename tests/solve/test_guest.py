"""The user's exceptions, futures and process come through unchanged."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import attrs
import numpy as np
import pytest
from distributed import Client
from support import SQUARE

from lago import lago_minimize


@dataclass(frozen=True)
class FrozenError(Exception):
    code: int


@attrs.frozen
class SlottedError(Exception):
    code: int


class HoldingError(Exception):
    def __init__(self, code):
        super().__init__("the mesh is inverted")
        self.code, self.retry, self.lock = code, lambda: None, threading.Lock()


class KeywordError(Exception):
    def __init__(self, *, code):
        super().__init__(f"solver said {code}")
        self.code = code


def raising(kind, x):
    raise kind(code=3)


EXECUTORS = {
    "none": nullcontext,
    "threads": partial(ThreadPoolExecutor, 1),
    "processes": partial(ProcessPoolExecutor, 1, multiprocessing.get_context("fork")),
}


@pytest.mark.parametrize("kind", [FrozenError, SlottedError, HoldingError, KeywordError])
@pytest.mark.parametrize("executor", EXECUTORS)
def test_an_exception_arrives_as_itself(kind, executor):
    with EXECUTORS[executor]() as pool:
        try:
            lago_minimize(partial(raising, kind), SQUARE, executor=pool)
        except kind as error:
            found = type(error), error.code, error.lago_result.nfev, error.__notes__[-1][:17]
    assert found == (kind, 3, 0, "The 0 evaluations")


def test_dask_resolves_futures_in_a_constraints_arguments():
    settings = {"processes": False, "dashboard_address": None, "protocol": "inproc://"}
    with Client(n_workers=1, **settings) as client:
        args = client.scatter(np.ones(2)), "name", (abs, -1)

        def slack(x, top, name, pair):
            return top[0] - x[0] if (name, pair) == ("name", (abs, -1)) else np.nan

        options = {"constraints": {"type": "ineq", "fun": slack, "args": args}, "n_calls": 15}
        result = lago_minimize(
            lambda x: -x[0], [(0.0, 2.0)], executor=client.get_executor(), **options
        )
    assert result.x == pytest.approx([1.0])


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_importing_leaves_freed_memory_free():
    script = """
import numpy as np, lago

def pages():
    return int(open("/proc/self/statm").read().split()[1])

before, fields = pages(), [np.ones(2_000_000) for _ in range(20)]
last = fields[-1]
del fields
print((pages() - before) * 4096 / last.nbytes)
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) < 4
