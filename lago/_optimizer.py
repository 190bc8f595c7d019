"""Ask and tell."""

import copy
import math
import os
import warnings
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from attrs import evolve, frozen

from lago import _events as events
from lago import _options as options
from lago._checks import MAX_EVALUATIONS, LagoWarning, check_choice, check_count, check_number
from lago._composer import Composer, Halt
from lago._design import Design, read_design_size
from lago._journal import Entry, Journal
from lago._ledger import Call, read_value
from lago._records import Array
from lago._result import Result, Status, make_result
from lago._result_model import ModelSource, ResultModel
from lago._run import Run
from lago._sampling import random_open_point
from lago._search import Order, Search
from lago._space import Constraint, Point, Space, SpaceTask
from lago._threads import blas_threads

_LIES: dict[str | None, Callable[[Array], Any] | None] = {
    None: None,
    "cl_min": np.min,
    "cl_mean": np.mean,
    "cl_max": np.max,
}
# A point from `ask` that this many later results have overtaken is taken to be abandoned.
_OVERDUE = 50


@frozen
class Request:
    """Something to evaluate: the "value", "gradient" or "hessian" at `x`."""

    x: Point
    wants: str


class Optimizer:
    """LAGO for those who run the loop themselves, with `skopt.Optimizer`'s signatures.

    Arguments mean what they do in `lago_minimize`, except for these.

    Args:
        acq_func_kwargs: `xi`, `kappa`, and `eta` for "gp_hedge".
        acq_optimizer_kwargs: `n_points`, `n_restarts_optimizer` and `n_jobs`.
        avoid_duplicates: Must be true.
        jac: How gradients reach `tell`. None finds out from what is told. "on-request": when
            `wants_gradient` says so. True: with every value. False: never. "2-point" or
            "3-point": `ask` gives the probes.
        hess: Whether Hessians are told on request.
        n_calls: The budget; by default there is none.
        tol: The early stop. It ends `request`, but `ask` always answers.
    """

    def __init__(
        self,
        dimensions: Any,
        base_estimator: Any = None,
        n_random_starts: int | None = None,
        n_initial_points: int | None = None,
        initial_point_generator: Any = None,
        n_jobs: int | None = 1,
        acq_func: Any = None,
        acq_optimizer: str = "auto",
        random_state: Any = None,
        model_queue_size: int | None = None,
        space_constraint: Constraint | None = None,
        acq_func_kwargs: dict[str, Any] | None = None,
        acq_optimizer_kwargs: dict[str, Any] | None = None,
        avoid_duplicates: bool = True,
        *,
        jac: bool | Literal["on-request", "2-point", "3-point"] | None = None,
        hess: bool = False,
        gradient_cost: float | None = None,
        composer: str | Composer = "default",
        noise: float | str | None = None,
        n_calls: float | None = None,
        tol: float | None = None,
        x0: Any = None,
        y0: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.specs = {"args": options.plain_arguments(locals()), "function": "Optimizer"}
        check_choice("avoid_duplicates", avoid_duplicates, [True], "No point is evaluated twice.")
        check_choice("jac", jac, [None, False, True, "on-request", "2-point", "3-point"])
        check_choice("hess", hess, [False, True])
        gradient_cost = options.read_gradient_cost(gradient_cost, jac)
        space = Space(dimensions, bool(jac), space_constraint)
        if jac and not space.reals and space.n_columns:
            raise ValueError("`jac` has no use: `dimensions` has no Real dimension")
        if model_queue_size is not None:
            check_count("model_queue_size", model_queue_size)
        self._max_models = model_queue_size
        self._per_second = acq_func in ("EIps", "PIps")

        search_options = options.read_search_options(acq_optimizer, acq_optimizer_kwargs)
        self._n_jobs = options.read_n_jobs(search_options.pop("n_jobs", n_jobs))
        chosen = options.read_composer(composer, tol, hess)
        chosen = evolve(
            chosen,
            surrogate=options.read_surrogate(base_estimator, chosen, self._n_jobs),
            global_proposer=options.read_global_proposer(
                chosen.global_proposer, acq_func, acq_func_kwargs, search_options
            ),
        )
        task = SpaceTask(space.n_columns, noise=options.read_noise(noise), space=space)
        seed = options.read_seed(random_state)
        budget = math.inf
        if n_calls is not None:
            budget = check_number("n_calls", n_calls, 0, MAX_EVALUATIONS)
        points = [] if x0 is None else space.points(x0, "x0")[0]
        given = self._read_given(points, y0)
        design = Design(
            space,
            initial_point_generator,
            requested=read_design_size(n_initial_points, n_random_starts),
            per_dim=chosen.design_per_dim,
            value_cost=1 + gradient_cost * (jac is True),
            n_x0=len(points),
            n_given=len(given),
        )
        design.check_budget(budget)
        if space.constraints and not points and random_open_point(Run(task), np.random.default_rng(0)) is None:
            raise ValueError("`space_constraint` allows none of 100,000 random points; give `x0`")

        self._journal = None if checkpoint is None else Journal(checkpoint)
        try:
            recording = self._open_journal(space)
            first_budget = budget
            if recording is not None:
                seed = recording.seed if seed is None else seed
                first_budget = [*recording.settings("n_calls"), budget][0]
            # From NumPy's global state, so that `np.random.seed` fixes a run as in scikit-optimize.
            seed = int(np.random.randint(2**31 - 1)) if seed is None else seed  # noqa: NPY002
            self.rng = np.random.RandomState(seed % 2**32)
            initial = design.points(first_budget, seed)
            run = Run(task, seed=seed, n_initial=len(points) + design.size(first_budget), design=initial)
            self._search = Search(space, chosen, run, jac, gradient_cost)
            self._start(recording, budget, points, given)
        except BaseException:
            self.close()
            raise

    def _read_given(self, points: list[Point], y0: Any) -> list[Call]:
        check_count("len(x0)", len(points), 0, MAX_EVALUATIONS)
        if y0 is None:
            return []
        values = list(y0) if np.iterable(y0) else [y0]
        if self._per_second and len(points) == 1 and len(values) == 2:
            values = [values]
        if len(values) != len(points):
            raise ValueError("`x0` and `y0` should have the same length")
        return [self._call(x, y, "given", "`y0`") for x, y in zip(points, values, strict=True)]

    def _open_journal(self, space: Space) -> events.Recording | None:
        if self._journal is None or not (entries := self._journal.read()):
            return None
        return events.Recording(entries, self._journal.path, space)

    def _start(
        self, recording: events.Recording | None, budget: float, points: list[Point], given: list[Call]
    ) -> None:
        search = self._search
        self._source = ModelSource(search.composer.surrogate, search.evaluations, search.space.varying)
        self._models: list[ResultModel] = []
        self._modelled = 0
        self._halt: Halt | None = None
        self._answers: dict[tuple[int | None, str | None], list[Point]] = {}
        self._asked_at: dict[Order, int] = {}
        for x in [] if given else points:
            search.queue_initial(x)
        if recording is None:
            self._write(events.header(search.space, search.run.seed))
        else:
            with blas_threads(self._n_jobs, False):
                recording.play(search, in_step=True)
        # What was in flight when the last run ended goes out again first.
        self._orphans = list(search.pending)
        search.budget = budget
        self._write(events.start_event(search))
        stored = set(search.calls_at)
        for call in given:
            if search.key(call.x) not in stored:
                self._add_value(call, None)
        self._add_model()

    def _write(self, entry: Entry, durable: bool = True) -> None:
        if self._journal is not None:
            self._journal.append(entry, durable)

    def _next_order(self, may_stop: bool, lie: float | None) -> Order | None:
        search = self._search
        while self._orphans:
            order = self._orphans.pop(0)
            if order in search.pending:
                if search.budget_left >= 0:
                    return order
                self._withdraw(order)
        outcome = search.next_order(may_stop, lie)
        if isinstance(outcome, Halt):
            self._halt = outcome
            return None
        self._halt = None
        self._write(events.ask_event(search.space, outcome, lie), durable=False)
        return outcome

    def _withdraw(self, order: Order) -> None:
        self._search.withdraw(order)
        self._write(events.withdraw_event(self._search.space, order), durable=False)

    def request(self) -> Request | None:
        """A new thing to evaluate, allowing for all that are in flight.

        None means that there is nothing to do until another result is told. If none is
        outstanding, the run is over. Every request must be answered through `tell`.
        """
        with blas_threads(self._n_jobs, bool(self._search.pending)):
            order = self._next_order(may_stop=True, lie=None)
        return None if order is None else Request(list(order.x), order.wants)

    def ask(self, n_points: int | None = None, strategy: str | None = None) -> Any:
        """The next point, or a list of `n_points` of them.

        Points that were asked for and not yet told are allowed for. Asking again before a
        `tell` repeats the answer, except for single points of the initial design.

        Args:
            n_points: The size of a batch.
            strategy: The value assumed at pending points: by default the surrogate's own
                prediction, or a constant lie, "cl_min", "cl_mean" or "cl_max".
        """
        check_choice("strategy", strategy, _LIES)
        if n_points is not None and not (isinstance(n_points, int | np.integer) and 0 < n_points <= 1000):
            raise ValueError(f"`n_points` should be int > 0, and at most 1000; got {n_points!r}")
        run = self._search.run
        if (n_points, strategy) not in self._answers or (n_points is None and len(run.history) < run.n_initial):
            liar, known = _LIES[strategy], run.values[run.values < np.inf]
            lie = float(liar(known)) if liar and len(known) else None
            with blas_threads(self._n_jobs, bool(run.pending)):
                self._answers[n_points, strategy] = self._ask_batch(n_points or 1, lie)
        points = [list(x) for x in self._answers[n_points, strategy]]
        return points[0] if n_points is None else points

    def _ask_batch(self, size: int, lie: float | None) -> list[Point]:
        search, points = self._search, []
        while len(points) < size and (order := self._next_order(may_stop=False, lie=lie)):
            self._asked_at[order] = len(search.ledger.calls) + size
            points.append(order.x)
        if points:
            return points
        if self._halt is Halt.BUDGET:
            raise RuntimeError("The budget `n_calls` is spent, or in flight")
        # `BayesSearchCV` asks a fixed number of times, however small the space.
        warnings.warn(
            "No new point is left. The objective has been evaluated at this one before.",
            LagoWarning,
            stacklevel=3,
        )
        return [search.pending[0].x if search.pending else self.get_result().x] * size

    def wants_gradient(self, x: Any, y: Any = None) -> bool:
        """Whether the gradient at an asked point is worth its price.

        Pass the value `y` for an exact answer. Without it, a global point that turns out to be
        the best is asked for a second time, for its gradient alone.
        """
        (point,), _ = self._search.space.points(x, "x")
        return self._search.wants_gradient(point, None if y is None else self._call(point, y, "told", "`y`").value)

    def tell(self, x: Any, y: Any = None, fit: bool = True, *, grad: Any = None, hess: Any = None) -> Result:
        """Record one result or a batch, asked for or not, in any order.

        Args:
            x: A point, or a list of them.
            y: The value, or a list. NaN, an infinity or an exception object records a failure.
                Leave it out to add a derivative at a point that has its value.
            fit: Whether to add to `models`.
            grad: The gradient, or a list in which some may be None.
            hess: The Hessian, likewise.
        """
        points, several = self._search.space.points(x, "x")
        check_count("len(x)", len(points), 0, MAX_EVALUATIONS)
        if y is None and grad is None and hess is None:
            raise ValueError("`func` should return a scalar, but `y` is None")
        columns = {"y": y, "grad": grad, "hess": hess}
        for name, column in columns.items():
            if several and column is not None and not (np.iterable(column) and len(column) == len(points)):
                raise ValueError(f"`{name}` must have one entry for each of the {len(points)} points")
            columns[name] = [column] * len(points) if column is None or not several else list(column)
        self._answers.clear()
        self._halt = None
        problems = []
        for row in zip(points, *columns.values(), strict=True):
            # One bad entry must not cost the others.
            try:
                self._tell_one(*row)
            except (ValueError, OSError, Warning) as problem:
                problems.append(problem)
        if problems:
            raise problems[0]
        if fit:
            self._add_model()
        return self.get_result()

    def _call(self, x: Point, y: Any, kind: str, name: str) -> Call:
        seconds = None
        if self._per_second and isinstance(y, list | tuple | np.ndarray) and len(y) == 2:
            y, seconds = y[0], max(check_number("seconds", y[1]), 1e-9)
        elif self._per_second and kind != "given" and not isinstance(y, BaseException):
            raise TypeError(f"a per-second `acq_func` expects (value, seconds), got {y!r}")
        value, failure = read_value(y, name)
        return Call(x, value, kind, failure, seconds)

    def _tell_one(self, x: Point, y: Any, grad: Any, hess: Any) -> None:
        search = self._search
        known = search.calls_at.get(search.key(x))
        call = None if y is None else self._call(x, y, "told", "`y`")
        if call is None and known is None:
            raise ValueError(f"`y` is needed: {x} has no value yet")
        asked_gradient = search.find(x, "gradient") is not None
        if call and known and call.value == known.value and (asked_gradient or search.find(x, "hessian")):
            call = None
        try:
            gradient = self._read_derivative(grad, 1)
        except ValueError:
            if call is not None:
                self._add_value(call, None)
            raise
        if call is not None:
            self._add_value(call, None if asked_gradient else gradient)
        if asked_gradient or (call is None and gradient is not None):
            self._apply(events.derivative_event(search.space, "gradient", x, gradient), search.add_gradient, x, gradient)
        hessian = self._read_derivative(hess, 2)
        if hessian is None and search.find(x, "hessian"):
            raise ValueError(f"`hess` is needed at {x}")
        if hessian is not None:
            self._apply(events.derivative_event(search.space, "hessian", x, hessian), search.add_hessian, x, hessian)

    def _read_derivative(self, given: Any, order: int) -> Array | None:
        space = self._search.space
        if given is None:
            return None
        if order == 1 and (self._search.jac is False or not space.reals and space.n_columns):
            raise ValueError(
                "`grad` has no use with jac=False or without a Real dimension. A pair of integers "
                "is an Integer dimension, unless `jac` is given"
            )
        if isinstance(given, BaseException):
            given = np.full((len(space.axes),) * order, np.nan)
        return space.full_derivative(given, order, "jac" if order == 1 else "hess")

    def _add_value(self, call: Call, gradient: Array | None) -> None:
        search = self._search
        order = None if call.kind == "given" else search.find(call.x, "value")
        if order is not None:
            step = order.step
            call.kind, call.radius = step.kind, step.radius
            call.global_gain, call.local_gain = step.global_gain, step.local_gain
        self._apply(events.value_event(search.space, call, gradient), search.add_value, call, gradient)
        self._give_up_on_stale(call if order is None else None)

    def _apply(self, entry: Entry, take_in: Callable[..., None], *arguments: Any) -> None:
        """On disk first, and in memory even if that fails."""
        try:
            self._write(entry)
        finally:
            take_in(*arguments)

    def _give_up_on_stale(self, unasked: Call | None) -> None:
        """Callers of `ask` need not answer, and a local step must not wait for ever."""
        search = self._search
        self._asked_at = {o: n for o, n in self._asked_at.items() if o in search.pending}
        for order, asked_at in self._asked_at.items():
            # Told nearly what was asked: the point was rounded on its way.
            replaced = unasked and np.abs(search.space.encode(unasked.x) - order.step.x).max() < 0.01
            if replaced or len(search.ledger.calls) > asked_at + _OVERDUE:
                self._withdraw(order)

    def _add_model(self) -> None:
        run = self._search.run
        n_calls = len(self._search.ledger.calls)
        if n_calls > self._modelled and len(run.history) >= run.n_initial and run.kept:
            self._modelled = n_calls
            self._models.append(ResultModel(self._source, len(run.history), run.task.noise))
            if self._max_models is not None and len(self._models) > self._max_models:
                del self._models[0]

    def run(self, func: Callable[[Point], Any], n_iter: int = 1) -> Result:
        """Ask and tell `n_iter` times, or until nothing is left to ask.

        With `jac=True`, `func` returns the value and the gradient.
        """
        if self._search.jac == "on-request":
            raise ValueError("`run` cannot serve jac='on-request'; use jac=True or `lago_minimize`")
        for _ in range(check_count("n_iter", n_iter)):
            with blas_threads(self._n_jobs, bool(self._search.pending)):
                order = self._next_order(may_stop=False, lie=None)
            if order is None:
                break
            outcome = func(list(order.x))
            y, gradient = outcome if self._search.jac is True else (outcome, None)
            self.tell(order.x, y, grad=gradient)
        return self.get_result()

    def get_result(self) -> Result:
        """The result so far. Later steps do not change it."""
        over = self._halt not in (None, Halt.WAITING) and not self._search.pending
        return make_result(
            self._search,
            Status[self._halt.name] if over and self._halt else Status.UNFINISHED,
            models=self.models,
            random_state=self.rng,
            specs=self.specs | {"args": dict(self.specs["args"])},
        )

    def copy(self, random_state: Any = None) -> "Optimizer":
        """An independent optimiser in the same state, without the checkpoint.

        It goes on exactly as this one would, unless it is given a new `random_state`.
        """
        search = self._search
        shared = [*search.space.constraints, search.composer, search.active, *search.space.axes]
        twin = copy.deepcopy(self, {id(self._journal): None} | {id(item): item for item in shared})
        if (seed := options.read_seed(random_state)) is not None:
            twin._search.run = evolve(twin._search.run, seed=seed)
            twin.rng = np.random.RandomState(seed % 2**32)
        return twin

    def update_next(self) -> None:
        """Forget the points that were asked for and not told, so that `ask` thinks again."""
        for order in list(self._search.pending):
            self._withdraw(order)
        self._answers.clear()

    def close(self) -> None:
        """Release the checkpoint file, as leaving a `with` block does."""
        if self._journal is not None:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def state(self) -> Run:
        """The run as the strategies see it, in the unit cube."""
        return self._search.run

    @property
    def space(self) -> Any:
        """The `skopt.space.Space`, made of copies of the given dimensions."""
        return self._search.space.skopt

    @property
    def Xi(self) -> list[Point]:
        """The points told so far."""
        return [list(call.x) for call in self._search.ledger.calls]

    @property
    def yi(self) -> list[float]:
        """Their values."""
        return [call.value for call in self._search.ledger.calls]

    @property
    def models(self) -> list[Any]:
        """As in `Result`."""
        return list(self._models)
