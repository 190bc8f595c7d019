"""Limits BLAS threads while the optimiser computes: on its small matrices, more are slower."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def blas_threads(n_jobs: int, objective_is_running: bool) -> AbstractContextManager[Any]:
    # The limit is process-wide, so it would reach an objective in another thread.
    if n_jobs < 0 or objective_is_running:
        return nullcontext()
    limiter: AbstractContextManager[Any] = _controller().limit(limits=n_jobs, user_api="blas")
    return limiter
