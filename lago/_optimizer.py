"""Ask and tell."""

import copy
import math
import os
import warnings
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from attrs import evolve, frozen

from lago import _options as options
from lago._checks import MAX_EVALUATIONS, LagoWarning, check_choice, check_count, check_number
from lago._composer import Composer, Halt
from lago._design import Design, read_design_size
from lago._events import Recording
from lago._intake import Intake, read_call, read_given
from lago._journal import Journal
from lago._journaled import JournaledSearch
from lago._records import Array
from lago._result import Result, Status, make_result
from lago._result_model import ModelSource, ResultModel
from lago._run import Run
from lago._search import Order, Search
from lago._space import Constraint, Point, Space, SpaceTask
from lago._threads import blas_threads
from lago._transitions import random_open_point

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
        acq_func_kwargs: `xi`, `kappa`, and `eta` for "gp_hedge". This and `acq_func` are also
            attributes, which may be changed during a run.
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
        arguments = options.plain_arguments(locals())
        self.specs: dict[str, Any] = {"args": arguments, "function": "Optimizer"}
        check_choice("avoid_duplicates", avoid_duplicates, [True], "No point is evaluated twice.")
        check_choice("jac", jac, [None, False, True, "on-request", "2-point", "3-point"])
        check_choice("hess", hess, [False, True])
        gradient_cost = options.read_gradient_cost(gradient_cost, jac)
        space = Space(dimensions, bool(jac), space_constraint)
        if jac and not space.reals and space.n_columns:
            raise ValueError("`jac` has no use: `dimensions` has no Real dimension")
        if model_queue_size is not None:
            check_count("model_queue_size", model_queue_size)
        per_second = acq_func in ("EIps", "PIps")

        search_options = options.read_search_options(acq_optimizer, acq_optimizer_kwargs)
        self._n_jobs = options.read_n_jobs(search_options.pop("n_jobs", n_jobs))
        chosen = options.read_composer(composer, tol, hess)
        self.acq_func, self.acq_func_kwargs = acq_func, acq_func_kwargs
        self._acquisition = (acq_func, copy.copy(acq_func_kwargs))
        self._proposer_for = partial(
            options.read_global_proposer, chosen.global_proposer, search_options
        )
        surrogate = options.read_surrogate(base_estimator, chosen, self._n_jobs, space.varying)
        chosen = evolve(
            chosen, surrogate=surrogate, global_proposer=self._proposer_for(*self._acquisition)
        )
        task = SpaceTask(space.n_columns, noise=options.read_noise(noise), space=space)
        seed = options.read_seed(random_state)
        budget = math.inf
        if n_calls is not None:
            budget = check_number("n_calls", n_calls, 0, MAX_EVALUATIONS)
        points = [] if x0 is None else space.points(x0, "x0")[0]
        check_count("len(x0)", len(points), 0, MAX_EVALUATIONS)
        given = read_given(points, y0, per_second)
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
        if (
            space.constraints
            and not points
            and random_open_point(Run(task), np.random.default_rng(0)) is None
        ):
            raise ValueError("`space_constraint` allows none of many random points; give `x0`")

        self._journal = None if checkpoint is None else Journal(checkpoint)
        try:
            recording, first_budget = None, budget
            if self._journal is not None and (entries := self._journal.read()):
                recording = Recording(entries, self._journal.path, space)
                seed = recording.seed if seed is None else seed
                first_budget = [*recording.settings("n_calls"), budget][0]
            # From NumPy's global state, so that `np.random.seed` fixes a run as in scikit-optimize.
            seed = int(np.random.randint(2**31 - 1)) if seed is None else seed  # noqa: NPY002
            n_initial = len(points) + design.size(first_budget)
            run = Run(
                task,
                seed=seed,
                n_initial=n_initial,
                design=design.points(first_budget, seed),
                guess=space.encode(points[0]) if len(points) == 1 else None,
            )
            self._search = Search(space, chosen, run, jac, gradient_cost)
            self._journaled = JournaledSearch(self._search, self._journal)
            with blas_threads(self._n_jobs, objective_is_running=False):
                self._journaled.begin(recording, budget, points, given)
        except BaseException:
            self.close()
            raise
        self.rng = np.random.RandomState(seed % 2**32)
        self._intake = Intake(self._journaled, per_second)
        self._source = ModelSource(chosen.surrogate, self._search.evaluations, space.varying)
        self._models: deque[ResultModel] = deque(maxlen=model_queue_size)
        self._modelled = max(len(given) - 1, 0)
        self._was_told = False
        self.n_initial_points_ = n_initial
        self._halt: Halt | None = None
        self._answers: dict[tuple[int | None, str | None], list[Point]] = {}
        self._asked_at: dict[Order, int] = {}
        self._add_models(each=True)

    def _next_order(self, may_stop: bool, lie: float | None = None) -> Order | None:
        if self._acquisition != (self.acq_func, self.acq_func_kwargs):
            self._search.use_global_proposer(
                self._proposer_for(self.acq_func, self.acq_func_kwargs)
            )
            self._acquisition = (self.acq_func, copy.copy(self.acq_func_kwargs))
        outcome = self._journaled.next_order(may_stop, lie)
        self._halt = outcome if isinstance(outcome, Halt) else None
        return None if isinstance(outcome, Halt) else outcome

    def request(self) -> Request | None:
        """A new thing to evaluate, allowing for all that are in flight.

        None means that there is nothing to do until another result is told. If none is
        outstanding, the run is over. Every request must be answered through `tell`.
        """
        with blas_threads(self._n_jobs, bool(self._search.pending)):
            order = self._next_order(may_stop=True)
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
        if n_points is not None and not (
            isinstance(n_points, int | np.integer) and 0 < n_points <= 1000
        ):
            raise ValueError(f"`n_points` should be int > 0, and at most 1000; got {n_points!r}")
        run = self._search.run
        if (n_points, strategy) not in self._answers or (
            n_points is None and len(run.history) < run.n_initial
        ):
            liar, known = _LIES[strategy], run.values[run.values < np.inf]
            lie = float(liar(known)) if liar and len(known) else None
            with blas_threads(self._n_jobs, bool(run.pending)):
                self._answers[n_points, strategy] = self._ask_batch(n_points or 1, lie)
        points = [list(x) for x in self._answers[n_points, strategy]]
        return points[0] if n_points is None else points

    def _ask_batch(self, size: int, lie: float | None) -> list[Point]:
        search = self._search
        if self._was_told:
            # As within one process, a tell moves `ask` on from what it gave before.
            orphans = self._journaled.leave_orphans_pending()
            self._asked_at |= dict.fromkeys(orphans, len(search.ledger.calls))
        points: list[Point] = []
        while len(points) < size and (order := self._next_order(may_stop=False, lie=lie)):
            self._asked_at[order] = len(search.ledger.calls) + size
            points.append(order.x)
        if 0 < len(points) < size:
            message = f"Only {len(points)} of the {size} points can be asked for now."
            warnings.warn(message, LagoWarning, stacklevel=3)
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
        (point,), _ = self._points(x)
        value = None if y is None else read_call(point, y, "told", self._intake.per_second).value
        return self._search.wants_gradient(point, value)

    def tell(
        self, x: Any, y: Any = None, fit: bool = True, *, grad: Any = None, hess: Any = None
    ) -> Result:
        """Record one result or a batch, asked for or not, in any order.

        Args:
            x: A point, or a list of them.
            y: The value, or a list. NaN, an infinity or an exception object records a failure.
                Leave it out to add a derivative at a point that has its value.
            fit: Whether to add to `models`.
            grad: The gradient, or a list in which some may be None.
            hess: The Hessian, likewise.
        """
        points, several = self._points(x)
        self._was_told = True
        check_count("len(x)", len(points), 0, MAX_EVALUATIONS)
        self._answers.clear()
        self._halt = None
        self._intake.tell(points, several, y=y, grad=grad, hess=hess)
        self._give_up_on_overdue()
        if fit:
            self._add_models(each=False)
        return self.get_result()

    def _points(self, x: Any) -> tuple[list[Point], bool]:
        return self._search.space.points(x, "x", [order.x for order in self._search.pending])

    def _give_up_on_overdue(self) -> None:
        """Callers of `ask` need not answer, and a local step must not wait for ever."""
        search = self._search
        self._asked_at = {o: n for o, n in self._asked_at.items() if o in search.pending}
        for order, asked_at in self._asked_at.items():
            if len(search.ledger.calls) > asked_at + _OVERDUE:
                self._journaled.withdraw(order)

    def _add_models(self, each: bool) -> None:
        """One for the evaluations that have none yet, or one for each of them."""
        run = self._search.run
        sizes = range(max(self._modelled + 1, run.n_initial), len(run.history) + 1)
        for size in sizes if each else sizes[-1:]:
            if run.values[:size].min() < np.inf:
                self._modelled = size
                self._models.append(ResultModel(self._source, size, run.task.noise))

    def run(self, func: Callable[[Point], Any], n_iter: int = 1) -> Result:
        """Ask and tell `n_iter` times, or until nothing is left to ask.

        With `jac=True`, `func` returns the value and the gradient.
        """
        if self._search.jac == "on-request":
            raise ValueError("`run` cannot serve jac='on-request'; use jac=True or `lago_minimize`")
        for _ in range(check_count("n_iter", n_iter)):
            with blas_threads(self._n_jobs, bool(self._search.pending)):
                order = self._next_order(may_stop=False)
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
        shared = [
            *search.space.constraints,
            search.composer,
            search.active,
            self._proposer_for,
            *search.space.axes,
        ]
        twin = copy.deepcopy(self, {id(self._journal): None} | {id(item): item for item in shared})
        if (seed := options.read_seed(random_state)) is not None:
            twin._search.run = evolve(twin._search.run, seed=seed)
            twin.rng = np.random.RandomState(seed % 2**32)
        return twin

    def update_next(self) -> None:
        """Forget the points that were asked for and not told, so that `ask` thinks again."""
        for order in list(self._search.pending):
            self._journaled.withdraw(order)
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
    def composer(self) -> Composer:
        """The composer at work, after the options and the want of a gradient have had their say."""
        return self._search.active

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
