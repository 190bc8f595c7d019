"""Limits BLAS threads while the optimiser computes: on its small matrices, more are slower.

The limit is process-wide, so it is not set while it could reach an objective in another thread.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from weakref import WeakKeyDictionary

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
# Each thread that has run an optimiser, with an event that is set unless it may hold the limit.
_lifted: WeakKeyDictionary[threading.Thread, threading.Event] = WeakKeyDictionary()
# In seconds. A strategy that holds the limit might itself be waiting for this thread.
_MAX_WAIT = 10


@contextmanager
def blas_threads(n_jobs: int, objective_is_running: bool) -> Iterator[None]:
    me = threading.current_thread()
    # Announced before looking, so that of two threads at least one sees the other.
    lifted = _lifted.setdefault(me, threading.Event())
    lifted.clear()
    try:
        others = [_lifted[t] for t in threading.enumerate() if t is not me and t in _lifted]
        if n_jobs < 0 or objective_is_running or others:
            lifted.set()
            for other in others:
                other.wait(_MAX_WAIT)
            yield
        else:
            with _controller().limit(limits=n_jobs, user_api="blas"):
                yield
    finally:
        lifted.set()
