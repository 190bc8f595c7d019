"""Ask and tell."""

import copy
import math
import os
from collections import deque
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
from attrs import evolve, frozen
from skopt.utils import cook_estimator, has_gradients

from lago._algorithm.algorithm import Halt
from lago._algorithm.composer import Composer
from lago._ask_tell import options
from lago._ask_tell.intake import OF_RESIDUALS, Intake, hopeless_entries, read_call, read_start
from lago._ask_tell.threads import blas_threads
from lago._checkpoint.recorder import Recorder
from lago._core.checks import MAX_EVALUATIONS, check_choice, check_count, warn
from lago._core.interfaces import GlobalProposer
from lago._core.records import Array, Want
from lago._core.run import Run
from lago._orders.gradients import Source
from lago._orders.order_book import Order
from lago._orders.search import Search
from lago._problem.constraints import ConstraintTol, read_constraints
from lago._problem.design import ENDLESS, Design, read_design_size
from lago._problem.first_window import with_first_window
from lago._problem.labelled import check_rows
from lago._problem.residuals import read_loss
from lago._problem.sides import either_reading
from lago._problem.space import Constraint, Point, Space, SpaceTask
from lago._results.result import Result, Status, make_result
from lago._results.result_model import ModelSource, ResultModel
from lago.strategies._acquisition_search import default_candidates
from lago.surrogates import Regressor

_LIES: dict[str | None, Callable[[Array], Any] | None] = {
    None: None,
    "cl_min": np.min,
    "cl_mean": np.mean,
    "cl_max": np.max,
}
_PER_SECOND = ("EIps", "PIps")
# A point from `ask` that this many later results have overtaken is taken to be abandoned.
_OVERDUE = 50


@frozen
class Request:
    """Something to evaluate: the "value", "gradient" or "hessian" at `x`."""

    x: Point
    wants: Want


class Optimizer:
    """LAGO for those who run the loop themselves, with `skopt.Optimizer`'s signatures.

    Arguments mean what they do in `lago_minimize`, except for these.

    Args:
        acq_func_kwargs: `xi`, `kappa`, and `eta` for "gp_hedge". This and `acq_func` are also
            attributes, which may be changed during a run.
        acq_optimizer_kwargs: `n_points`, `n_restarts_optimizer` and `n_jobs`. This, `acq_optimizer`
            and `n_points` are such attributes too.
        avoid_duplicates: Must be true.
        jac: How gradients reach `tell`. None finds out from what is told. "on-request": when
            `wants_gradient` says so. True: with every value. False: never. "2-point" or
            "3-point": `ask` gives the probes.
        hess: Whether Hessians are told on request.
        constraints: Of a nonlinear one only the limits count, since its values are told.
        n_calls: The budget; by default there is none.
        tol: Like `miss_chance`, it ends `request`, but `ask` always answers.
        least_squares: Whether this is a fit. `tell` then takes the residuals as `y` and their
            Jacobian as `grad`, and `loss`, `f_scale` and `absolute_sigma` are those of a fit.
    """

    _n_resumed = 0  # The calls that came from the checkpoint or with `y0`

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
        constraints: Any = None,
        constraint_tol: ConstraintTol = None,
        least_squares: bool = False,
        loss: str = "linear",
        f_scale: float = 1.0,
        miss_chance: float | None = None,
        absolute_sigma: bool = False,
    ) -> None:
        self.specs: dict[str, Any] = {"args": options.plain_arguments(locals())}
        self.specs["function"] = "Optimizer"
        check_choice("avoid_duplicates", avoid_duplicates, [True], "No point is evaluated twice.")
        if model_queue_size is not None:
            check_count("model_queue_size", model_queue_size)
        source, gradient_cost = options.read_gradients(jac, gradient_cost)
        fit, per_second = (
            read_loss(least_squares, loss, f_scale, absolute_sigma),
            acq_func in _PER_SECOND,
        )
        if fit and (per_second or hess):
            raise ValueError("least_squares=True takes neither `hess` nor a per-second `acq_func`")
        space = Space(either_reading(dimensions, x0, bool(fit)), bool(jac or fit), space_constraint)
        space.loss = fit
        if jac and not space.reals and space.n_columns:
            raise ValueError("`jac` has no use: `dimensions` has no Real dimension")
        if miss_chance and not space.reals:
            warn("`miss_chance` has no effect: it counts descents, which need a Real dimension.")
        limits = read_constraints(constraints, constraint_tol, len(space.axes))
        space = with_first_window(space, x0, limits)
        space.constrain(limits)

        fields = options.read_search_options(acq_optimizer, acq_optimizer_kwargs)
        self._n_jobs = options.read_n_jobs(fields.pop("n_jobs", n_jobs))
        chosen = options.for_outputs(
            options.read_composer(composer, tol, miss_chance, hess), space.limits, fit
        )
        self.acq_func, self.acq_func_kwargs = acq_func, acq_func_kwargs
        self._proposer_for = partial(options.read_global_proposer, chosen.global_proposer, fields)
        surrogate = options.read_surrogate(base_estimator, chosen, self._n_jobs, space.varying)
        chosen = evolve(chosen, surrogate=surrogate, global_proposer=self._read_acquisition())

        task = SpaceTask(space.n_columns, noise=options.read_noise(noise), space=space, loss=fit)
        seed, budget = options.read_seed(random_state), options.read_budget(n_calls)
        points, given = read_start(space, x0, y0, per_second)
        size = read_design_size(n_initial_points, n_random_starts)
        has_slopes = source is Source.WITH_VALUE
        sizing = size, chosen.design_per_dim, 1 + gradient_cost * has_slopes
        # A fit's residuals give its slopes for about one call a step.
        price = gradient_cost if source.is_promised else 1.0 if fit else math.inf
        slopes = has_slopes, price if task.noise is None else math.inf
        design = Design(space, initial_point_generator, *sizing, points, len(given), *slopes)
        design.check(task, budget)

        search_for = partial(
            Search,
            space,
            chosen,
            source=source,
            gradient_cost=gradient_cost,
            absolute_sigma=absolute_sigma,
        )
        with blas_threads(self._n_jobs, objective_is_running=False):
            self._recorder = Recorder.open(
                checkpoint, search_for, design, task, seed, budget, given
            )
        self._begin(per_second, model_queue_size, len(given))

    def _begin(self, per_second: bool, model_queue_size: int | None, n_given: int) -> None:
        self._search = search = self._recorder.search
        self.rng = np.random.RandomState(search.run.seed % 2**32)
        self._intake = Intake(self._recorder, per_second)
        surrogate = search.composer.surrogate
        self._source = ModelSource(surrogate, search.evaluations, search.space.varying)
        self._models: deque[ResultModel] = deque(maxlen=model_queue_size)
        self._modelled, self._was_told = max(n_given - 1, 0), False
        n_initial = self._recorder.n_initial
        self.n_initial_points_ = math.inf if n_initial == ENDLESS else n_initial
        self._halt: Halt | None = None
        self._answers: dict[tuple[int | None, str | None], list[Point]] = {}
        self._asked_at: dict[Order, int] = {}
        self._n_resumed = len(search.ledger.calls)
        self._add_models(each=True)

    def _read_acquisition(self) -> GlobalProposer:
        proposer = self._proposer_for(self.acq_func, self.acq_func_kwargs)
        self._acquisition = (self.acq_func, copy.copy(self.acq_func_kwargs))
        return proposer

    @cached_property
    def _sent_at(self) -> dict[Order, int]:
        """For each pending order, the number of calls that came before it."""
        return {}

    @cached_property
    def _search_options(self) -> tuple[str, dict[str, Any], int]:
        """`acq_optimizer`, `acq_optimizer_kwargs` and `n_points`, as they are in force."""
        proposer, fields = self._proposer_for.args
        surrogate = self._search.composer.surrogate
        is_smooth = not isinstance(surrogate, Regressor) or has_gradients(surrogate.estimator)
        climbs = is_smooth and fields.get("n_climbs", getattr(proposer, "n_climbs", 1))
        n_points = fields.get("n_candidates", getattr(proposer, "n_candidates", None))
        return (
            "lbfgs" if climbs else "sampling",
            dict(self.specs["args"].get("acq_optimizer_kwargs") or {}),
            n_points or default_candidates(self._search.space.n_columns),
        )

    def _follow_search_options(self) -> None:
        now = self.acq_optimizer, dict(self.acq_optimizer_kwargs or {}), self.n_points
        if now == (before := self._search_options):
            return
        given = now[1] | ({"n_points": now[2]} if now[2] != before[2] else {})
        fields = options.read_search_options(now[0], {"n_points": now[2]} | given)
        self._n_jobs = options.read_n_jobs(fields.pop("n_jobs", self._n_jobs))
        proposer = self._proposer_for.args[0]
        self._proposer_for = partial(options.read_global_proposer, proposer, fields)
        self._search.use_global_proposer(self._read_acquisition())
        self.n_points = fields.get("n_candidates", now[2])
        if "n_points" in now[1]:
            self.acq_optimizer_kwargs = now[1] | {"n_points": self.n_points}
        self._search_options = now[0], dict(self.acq_optimizer_kwargs or {}), self.n_points

    def _next_order(self, may_stop: bool, lie: float | None = None) -> Order | None:
        if complaint := hopeless_entries(self._search.ledger.calls, self._n_resumed):
            # A constraint may well be defined in just a small part of the box.
            if may_stop and OF_RESIDUALS in complaint:
                raise ValueError(complaint)
            warn(complaint)
            self._n_resumed = MAX_EVALUATIONS  # Once is enough.
        self._follow_search_options()
        if self._acquisition != (self.acq_func, self.acq_func_kwargs):
            self._search.use_global_proposer(self._read_acquisition())
        outcome = self._recorder.next_order(may_stop, lie)
        self._halt = outcome if isinstance(outcome, Halt) else None
        if isinstance(outcome, Halt):
            return None
        self._sent_at[outcome] = len(self._search.ledger.calls)
        return outcome

    def request(self) -> Request | None:
        """A new thing to evaluate, allowing for all that are in flight.

        None means that there is nothing to do until another result is told. If none is
        outstanding, the run is over. Every request must be answered through `tell`.
        """
        with blas_threads(self._n_jobs, bool(self._search.book.pending)):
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
        is_size = isinstance(n_points, int | np.integer) and 0 < n_points <= 1000
        if n_points is not None and not is_size:
            raise ValueError(f"`n_points` should be int > 0, and at most 1000; got {n_points!r}")
        run = self._search.run
        is_single_initial = n_points is None and len(run.history) < run.n_initial
        if (n_points, strategy) not in self._answers or is_single_initial:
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
            orphans = self._recorder.leave_orphans_pending()
            self._asked_at |= dict.fromkeys(orphans, len(search.ledger.calls))
            self._sent_at |= dict.fromkeys(orphans, 0)
        points: list[Point] = []
        while len(points) < size and (order := self._next_order(may_stop=False, lie=lie)):
            self._asked_at[order] = len(search.ledger.calls) + size
            points.append(order.x)
        if 0 < len(points) < size:
            warn(f"Only {len(points)} of the {size} points can be asked for now.")
        if points:
            return points
        if self._halt is Halt.BUDGET:
            raise RuntimeError("The budget `n_calls` is spent, or in flight")
        # `BayesSearchCV` asks a fixed number of times, however small the space.
        warn("No new point is left. The objective has been evaluated at this one before.")
        return [search.book.pending[0].x if search.book.pending else self.get_result().x] * size

    def wants_gradient(self, x: Any, y: Any = None) -> bool:
        """Whether the gradient at an asked point is worth its price.

        Pass the value `y` for an exact answer. Without it, a global point that turns out to be
        the best is asked for a second time, for its gradient alone.
        """
        (point,), _ = self._points(x)
        per_second, loss = self._intake.per_second, self._search.space.loss
        call = None if y is None else read_call(point, y, "told", per_second, loss)
        return self._search.wants_gradient(point, call)

    def tell(
        self,
        x: Any,
        y: Any = None,
        fit: bool = True,
        *,
        grad: Any = None,
        hess: Any = None,
        constraints: Any = None,
        constraint_jac: Any = None,
    ) -> Result:
        """Record one result or a batch, asked for or not, in any order.

        Args:
            x: A point, or a list of them.
            y: The value, or a list. NaN, an infinity or an exception object records a failure.
                Leave it out to add a derivative at a point that has its value.
            fit: Whether to add to `models`.
            grad: The gradient, or a list in which some may be None.
            hess: The Hessian, likewise.
            constraints: The values of the nonlinear constraints, with an entry for each; one
                constraint's may come bare. For a batch, a list of these.
            constraint_jac: Their Jacobians likewise, beside `grad`, and None for one without.
        """
        points, several = self._points(x)
        if several:
            check_rows(x=x, y=y, grad=grad, hess=hess, constraints=constraints)
        self._was_told = True
        check_count("len(x)", len(points), 0, MAX_EVALUATIONS)
        self._answers.clear()
        self._halt = None
        outputs = {"constraints": constraints, "constraint_jac": constraint_jac}
        self._intake.tell(points, several, y=y, grad=grad, hess=hess, **outputs)
        self._give_up_on_overdue()
        if fit:
            self._add_models(each=False)
        return self.get_result()

    def _points(self, x: Any) -> tuple[list[Point], bool]:
        asked = [order.x for order in self._search.book.pending]
        return self._search.space.points(x, "x", asked, self._is_answer)

    def _is_answer(self, x: Point) -> bool:
        """A known point counts too, since its derivatives may follow."""
        return bool(self._search.known(x) or self._search.find(x, "value", on_grid=True))

    def _give_up_on_overdue(self) -> None:
        """Callers of `ask` need not answer, and a local step must not wait for ever."""
        search = self._search
        self._asked_at = {o: n for o, n in self._asked_at.items() if o in search.book.pending}
        for order, asked_at in self._asked_at.items():
            if len(search.ledger.calls) > asked_at + _OVERDUE:
                self._recorder.withdraw(order)
        pending = set(search.book.pending)
        self._sent_at = {o: n for o, n in self._sent_at.items() if o in pending}
        for order, sent_at in self._sent_at.items():
            if search.was_answered(order, sent_at):
                self._recorder.withdraw(order)

    def _add_models(self, each: bool) -> None:
        """One for the evaluations that have none yet, or one for each of them."""
        run = self._search.run
        sizes = range(max(self._modelled + 1, run.n_initial), len(run.history) + 1)
        lowest = np.minimum.accumulate(run.values)
        for size in sizes if each else sizes[-1:]:
            if lowest[size - 1] < np.inf:
                self._modelled = size
                self._models.append(ResultModel(self._source, size, run.task.noise))

    def _follow_window(self) -> None:
        """The models take points of `space`, so they start afresh when its window moves."""
        if self._source.evaluations is not self._search.evaluations:
            self._source = evolve(self._source, evaluations=self._search.evaluations)
            moved = (model.on(self._source) for model in self._models)
            self._models = deque(moved, self._models.maxlen)

    def run(self, func: Callable[[Point], Any], n_iter: int = 1) -> Result:
        """Ask and tell `n_iter` times, or until nothing is left to ask.

        With `jac=True`, `func` returns the value and the gradient.
        """
        if self._search.gradients.source is Source.ON_REQUEST:
            raise ValueError("`run` cannot serve jac='on-request'; use jac=True or `lago_minimize`")
        if self._search.space.limits and self._search.space.limits.nonlinear:
            raise ValueError("`run` cannot serve nonlinear `constraints`; use `lago_minimize`")
        for _ in range(check_count("n_iter", n_iter)):
            if (x := self._next_to_run()) is None:
                break
            outcome = func(copy.copy(x))
            y, gradient = outcome if self._search.ledger.value_has_gradient else (outcome, None)
            # A subclass's `tell` may have scikit-optimize's signature.
            extra: dict[str, Any] = {} if gradient is None else {"grad": gradient}
            self.tell(x, y, **extra)
        return self.get_result()

    def _next_to_run(self) -> Any:
        """None if nothing is left, where `ask` would raise or repeat a point."""
        if getattr(self.ask, "__func__", None) is Optimizer.ask:
            with blas_threads(self._n_jobs, bool(self._search.book.pending)):
                order = self._next_order(may_stop=False)
            return None if order is None else order.x
        if self._search.ledger.left([]) < self._search.ledger.price("value"):
            self._halt = Halt.BUDGET
            return None
        try:
            x = self.ask()
        except RuntimeError:
            if self._halt is not Halt.BUDGET:
                raise
            return None
        return None if self._halt and self._search.known(self._points(x)[0][0]) else x

    def get_result(self) -> Result:
        """The result so far. Later steps do not change it."""
        over = self._halt not in (None, Halt.WAITING) and not self._search.book.pending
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
        shared: list[Any] = [search.composer, search.active, self._proposer_for]
        shared += [*search.space.constraints, *search.space.axes]
        memo = {id(self._recorder.journal): None} | {id(item): item for item in shared}
        twin = copy.deepcopy(self, memo)
        if (seed := options.read_seed(random_state)) is not None:
            twin._search.run = evolve(twin._search.run, seed=seed)
            twin.rng = np.random.RandomState(seed % 2**32)
        return twin

    def update_next(self) -> None:
        """Forget the points that were asked for and not told, so that `ask` thinks again."""
        for order in list(self._search.book.pending):
            self._recorder.withdraw(order)
        self._answers.clear()

    def close(self) -> None:
        """Release the checkpoint file, as leaving a `with` block does."""
        self._recorder.close()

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
    def base_estimator_(self) -> Any:
        """An unfitted copy of the given regressor, or else scikit-optimize's GP for this space."""
        surrogate = self._search.composer.surrogate
        if isinstance(surrogate, Regressor):
            return surrogate.estimator
        return cook_estimator("GP", space=copy.deepcopy(self.space.dimensions), random_state=0)

    @base_estimator_.setter
    def base_estimator_(self, estimator: Any) -> None:
        search = self._search
        surrogate = options.read_surrogate(
            estimator, Composer(), self._n_jobs, search.space.varying
        )
        search.use_surrogate(surrogate)
        self._source = evolve(self._source, surrogate=surrogate)

    @cached_property
    def acq_optimizer(self) -> str:
        """Either "lbfgs" or "sampling"."""
        return self._search_options[0]

    @cached_property
    def acq_optimizer_kwargs(self) -> dict[str, Any]:
        """A copy of the argument."""
        return dict(self._search_options[1])

    @cached_property
    def n_points(self) -> int:
        """How many candidates a global step draws."""
        return self._search_options[2]

    @property
    def Xi(self) -> list[Point]:
        """A copy of the points told so far."""
        return [list(call.x) for call in self._search.ledger.calls]

    @property
    def yi(self) -> list[float]:
        """Their values."""
        return [call.value for call in self._search.ledger.calls]

    @property
    def models(self) -> list[Any]:
        """As in `Result`."""
        self._follow_window()
        return list(self._models)
