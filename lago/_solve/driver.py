"""The loop that calls the objective, in this thread or through an executor."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, as_completed, wait
from contextlib import suppress
from typing import Any

import numpy as np
from attrs import define, field

from lago._ask_tell.optimizer import Optimizer, Request
from lago._core.records import Want
from lago._orders.result import Result, Status, with_status
from lago._solve.progress import Progress


def _evaluate(
    function: Callable[..., Any], catch: tuple[type[BaseException], ...], *arguments: Any
) -> Any:
    """Runs on the worker, which alone can tell the objective's errors from the executor's."""
    try:
        outcome = function(*arguments)
    except catch as error:
        return error
    return _detached(outcome)


def _detached(outcome: Any) -> Any:
    """The objective may reuse its buffer before this result is collected."""
    if isinstance(outcome, tuple | list):
        return [_detached(part) for part in outcome]
    return outcome.copy() if isinstance(outcome, np.ndarray) else outcome


@define(kw_only=True)
class Driver:
    optimizer: Optimizer
    functions: dict[Want, Callable[..., Any]]
    args: tuple[Any, ...]
    value_has_gradient: bool
    catch: tuple[type[BaseException], ...]
    executor: Executor | None
    n_parallel: int
    callbacks: list[Callable[[Result], Any]]
    stopped: bool = False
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
            also = "" if checkpoint is None else f", and in {os.fspath(checkpoint)}"
            error.add_note(
                f"The {len(result.x_iters)} evaluations made so far are in this exception's "
                f"`lago_result`{also}."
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
                if self.stopped:
                    self._cancel_unstarted()
                has_room = len(self.in_flight) < self.n_parallel and not self.stopped
                if has_room and (request := self.optimizer.request()):
                    self._submit(request)
                elif self.in_flight:
                    wait(self.in_flight, return_when=FIRST_COMPLETED)
                else:
                    return
        except BaseException:
            self._salvage()
            raise

    def _submit(self, request: Request) -> None:
        function, arguments = self.functions[request.wants], (list(request.x), *self.args)
        if self.executor is not None:
            future = self.executor.submit(_evaluate, function, self.catch, *arguments)
        else:
            future = Future()
            future.set_result(_evaluate(function, self.catch, *arguments))
        self.in_flight[future] = request

    def _collect(self, future: Future[Any]) -> Result | None:
        """Tell a finished evaluation, and return the result if it was a value."""
        request = self.in_flight.pop(future)
        # An error of the executor's is the point's fault only if its very class is listed.
        outcome = future.exception() if type(future.exception()) in self.catch else future.result()
        if outcome is None and request.wants != "value":
            raise ValueError(f"`{'jac' if request.wants == 'gradient' else 'hess'}` returned None")
        if request.wants != "value":
            grad, hess = (outcome, None) if request.wants == "gradient" else (None, outcome)
            self.optimizer.tell(request.x, grad=grad, hess=hess)
            return None
        if not self.value_has_gradient or isinstance(outcome, BaseException):
            return self.optimizer.tell(request.x, outcome)
        if isinstance(outcome, list) and len(outcome) == 2:
            return self.optimizer.tell(request.x, outcome[0], grad=outcome[1])
        result = self.optimizer.tell(request.x, outcome)
        # A bare NaN is a fair way to fail.
        if len(result.x_iters) - 1 not in result.failures:
            raise ValueError(
                f"with jac=True, `func` must return (value, gradient), got {outcome!r}"
            )
        return result

    def _notify(self, result: Result) -> None:
        """Every callback runs, and any of them can stop the run."""
        verdicts = [callback(result) for callback in self.callbacks]
        self.stopped = self.stopped or any(verdicts)

    def _cancel_unstarted(self) -> None:
        self.in_flight = {f: request for f, request in self.in_flight.items() if not f.cancel()}

    def _salvage(self) -> None:
        """Wait for the evaluations that have started. A second Ctrl-C skips this."""
        self._cancel_unstarted()
        for future in as_completed(list(self.in_flight)):
            with suppress(BaseException if future.exception() else Exception):
                self._collect(future)
