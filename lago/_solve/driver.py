"""The loop that calls the objective, in this thread or through an executor."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from attrs import define, evolve, field

from lago._ask_tell.optimizer import Optimizer, Request
from lago._checkpoint.file import JournalError
from lago._core.records import Want
from lago._problem.arrays import as_floats
from lago._problem.constraints import Function
from lago._results.result import Result, Status, with_status
from lago._solve.parcels import Parcel, add_note
from lago._solve.progress import Progress
from lago._solve.task import Evaluate, Failure, WithConstraints, received, seal

# `wait` sleeps through a future that someone else cancels.
_POLL_SECONDS = 0.5


def _seal_all(args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(seal, args))


def _with_sealed_args(constraints: tuple[Function, ...]) -> tuple[Function, ...]:
    return tuple(evolve(c, args=_seal_all(c.args)) for c in constraints)


def _has_failed(outcome: Any, wants: Want) -> bool:
    answer = outcome[0] if wants == "value" and isinstance(outcome, list) else outcome
    with suppress(TypeError, ValueError, RuntimeError):
        return isinstance(answer, Failure) or not np.isfinite(as_floats(answer)).all()
    return False


def _is_about(path: str | os.PathLike[str], error: BaseException) -> bool:
    is_write = isinstance(error, OSError) and error.filename == str(Path(path).absolute())
    return is_write or isinstance(error, JournalError)


@define(kw_only=True)
class Driver:
    optimizer: Optimizer
    functions: dict[Want, Callable[..., Any]]
    args: tuple[Any, ...] = field(converter=_seal_all)
    constraints: tuple[Function, ...] = field(converter=_with_sealed_args)
    value_has_gradient: bool
    catch: tuple[type[BaseException], ...]
    executor: Executor | None
    n_parallel: int
    callbacks: list[Callable[[Result], Any]]
    stopped: bool = False
    interrupted: bool = False
    executor_shows_starts: bool = False
    in_flight: dict[Future[Any], Request] = field(factory=dict)

    def solve(self, progress: Progress | None, checkpoint: str | os.PathLike[str] | None) -> Result:
        """The result of the whole run. An exception that ends it carries the result so far."""
        self.callbacks = [progress.show, *self.callbacks] if progress else self.callbacks
        try:
            if self.optimizer.yi:
                self._notify(self.optimizer.get_result())
            self._run()
            result = self.optimizer.get_result()
            result = with_status(result, Status.CALLBACK) if self.stopped else result
        except BaseException as error:
            result = error.__dict__["lago_result"] = self.optimizer.get_result()
            also = ""
            if checkpoint is not None and not _is_about(checkpoint, error):
                also = f", and in {os.fspath(checkpoint)}"
            add_note(
                error,
                f"The {len(result.x_iters)} evaluations made so far are in this exception's "
                f"`lago_result`{also}.",
            )
            raise
        finally:
            if progress:
                progress.close(result)
        return result

    def _run(self) -> None:
        """Keep `n_parallel` evaluations going until the optimiser or a callback says stop."""
        try:
            while True:
                # Every result is told before the next point is chosen.
                for future in [future for future in self.in_flight if future.done()]:
                    if (result := self._collect(future)) is not None:
                        self._notify(result)
                has_room = len(self.in_flight) < self.n_parallel and not self.stopped
                if has_room and (request := self.optimizer.request()):
                    self._submit(request)
                elif self.in_flight:
                    self._wait()
                else:
                    return
        except BaseException as error:
            self.stopped, self.interrupted = True, not isinstance(error, Exception)
            self._salvage()
            raise

    def _submit(self, request: Request) -> None:
        function, is_value = self.functions[request.wants], request.wants == "value"
        x: Any = list(request.x)
        task = self.optimizer.state.task
        if task.loss and task.continuous.all() and all(isinstance(entry, Real) for entry in x):
            x = np.array(x, dtype=float)
        args = self.args
        if self.constraints:
            has_slopes = self.value_has_gradient or not is_value
            bare = tuple(evolve(c, args=()) for c in self.constraints)
            n_args = tuple(len(c.args) for c in self.constraints)
            function = WithConstraints(function, bare, n_args, is_value, has_slopes)
            args += tuple(a for c in self.constraints for a in c.args)
        job = Evaluate(function, x, self.catch, is_remote=self.executor is not None)
        if self.executor is not None:
            future = self.executor.submit(job, *args)
        else:
            future = Future()
            future.set_result(job(*args))
        self.in_flight[future] = request

    def _collect(self, future: Future[Any]) -> Result | None:
        """Tell a finished evaluation, and return the result if it was a value."""
        request = self.in_flight.pop(future)
        # An error of the executor's is the point's fault only if its very class is listed.
        error = future.exception()
        is_listed = type(error) in self.catch
        outcome = Failure.of(error) if error is not None and is_listed else future.result()
        if isinstance(outcome, Parcel):
            raise outcome.error
        if self._may_be_collateral(outcome, request.wants):
            return None  # It stays pending, so a resumed run evaluates it again.
        return self._tell(request, received(outcome))

    def _may_be_collateral(self, outcome: Any, wants: Want) -> bool:
        """The signal that ends a run also kills its simulators, through no fault of the point."""
        if self.interrupted and self.constraints and isinstance(outcome, list):
            parts = [_has_failed(part, "gradient") for part in outcome[1] or ()]
            return any(parts) or _has_failed(outcome[0], wants)
        if self.interrupted:
            return _has_failed(outcome, wants)
        return self.stopped and isinstance(outcome, Failure) and outcome.by_signal

    def _tell(self, request: Request, outcome: Any) -> Result | None:
        tell: Callable[..., Result] = self.optimizer.tell
        if self.constraints and not isinstance(outcome, BaseException):
            outcome, values, jacobians = outcome
            tell = partial(tell, constraints=values, constraint_jac=jacobians)
        if outcome is None and request.wants != "value":
            raise ValueError(f"`{'jac' if request.wants == 'gradient' else 'hess'}` returned None")
        if request.wants != "value":
            grad, hess = (outcome, None) if request.wants == "gradient" else (None, outcome)
            tell(request.x, grad=grad, hess=hess)
            return None
        if not self.value_has_gradient or isinstance(outcome, BaseException):
            return tell(request.x, outcome)
        if isinstance(outcome, list) and len(outcome) == 2:
            return tell(request.x, outcome[0], grad=outcome[1])
        result = tell(request.x, outcome)
        # A bare NaN is a fair way to fail.
        if len(result.x_iters) - 1 not in result.failures:
            pair = "residuals, Jacobian" if "residuals" in result else "value, gradient"
            raise ValueError(f"with jac=True, `func` must return ({pair}), got {outcome!r:.300}")
        return result

    def _notify(self, result: Result) -> None:
        """Every callback runs, and any of them can stop the run."""
        verdicts = [callback(result) for callback in self.callbacks]
        self.stopped = self.stopped or any(verdicts)

    def _wait(self) -> None:
        """For the next result. A run that is ending first cancels what has not started."""
        # Dask's futures never say that they are running, and accept `cancel` even then.
        self.executor_shows_starts |= any(future.running() for future in self.in_flight)
        if self.stopped and self.executor_shows_starts:
            self._cancel()
        wait(self.in_flight, _POLL_SECONDS, FIRST_COMPLETED)

    def _cancel(self) -> None:
        self.in_flight = {f: request for f, request in self.in_flight.items() if not f.cancel()}

    def _salvage(self) -> None:
        """Wait for the evaluations that have started. A second Ctrl-C skips this."""
        try:
            while self.in_flight:
                self._wait()
                for future in [future for future in self.in_flight if future.done()]:
                    has_raised = future.cancelled() or future.exception() is not None
                    with suppress(BaseException if has_raised else Exception):
                        self._collect(future)
        finally:
            self._cancel()
