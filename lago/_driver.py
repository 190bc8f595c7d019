"""The loop that calls the objective, in this thread or through an executor."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, as_completed, wait
from contextlib import suppress
from typing import Any

from attrs import define, field

from lago._optimizer import Optimizer, Request
from lago._result import Result


@define(kw_only=True)
class Driver:
    optimizer: Optimizer
    functions: dict[str, Callable[..., Any]]  # By what a request wants
    args: tuple[Any, ...]
    value_has_gradient: bool
    catch: tuple[type[BaseException], ...]
    executor: Executor | None
    n_parallel: int
    callbacks: list[Callable[[Result], Any]]
    stopped: bool = False
    in_flight: dict[Future[Any], Request] = field(factory=dict)

    def run(self) -> None:
        """Keep `n_parallel` evaluations going until the optimiser or a callback says stop."""
        try:
            while True:
                # Every result is told before the next point is chosen.
                for future in [future for future in self.in_flight if future.done()]:
                    self._report(self._collect(future))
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
        function = self.functions[request.wants]
        if self.executor is not None:
            future = self.executor.submit(function, list(request.x), *self.args)
        else:
            future = Future()
            try:
                future.set_result(function(list(request.x), *self.args))
            except self.catch as error:
                future.set_exception(error)
        self.in_flight[future] = request

    def _collect(self, future: Future[Any]) -> Result | None:
        """Tell a finished evaluation, and return the result if it was a value."""
        request = self.in_flight.pop(future)
        try:
            outcome = future.result()
        except BrokenExecutor:
            # It fails every evaluation in flight, whichever was to blame.
            raise
        except self.catch as error:
            outcome = error
        if outcome is None and request.wants != "value":
            raise ValueError(f"`{'jac' if request.wants == 'gradient' else 'hess'}` returned None")
        if request.wants != "value":
            name = "grad" if request.wants == "gradient" else "hess"
            self.optimizer.tell(request.x, **{name: outcome})
            return None
        if not self.value_has_gradient or isinstance(outcome, BaseException):
            return self.optimizer.tell(request.x, outcome)
        if isinstance(outcome, tuple | list) and len(outcome) == 2:
            return self.optimizer.tell(request.x, outcome[0], grad=outcome[1])
        result = self.optimizer.tell(request.x, outcome)
        # A bare NaN is a fair way to fail.
        if len(result.x_iters) - 1 not in result.failures:
            raise ValueError(
                f"with jac=True, `func` must return (value, gradient), got {outcome!r}"
            )
        return result

    def _report(self, result: Result | None) -> None:
        if result is not None:
            self.notify(result)

    def notify(self, result: Result) -> None:
        """Every callback runs, and any of them can stop the run."""
        verdicts = [callback(result) for callback in self.callbacks]
        self.stopped = self.stopped or any(verdicts)

    def _salvage(self) -> None:
        """Wait for the evaluations that have started. A second Ctrl-C skips this."""
        running = [future for future in self.in_flight if not future.cancel()]
        for future in as_completed(running):
            if future.exception() is None or isinstance(future.exception(), self.catch):
                with suppress(Exception):
                    self._collect(future)
