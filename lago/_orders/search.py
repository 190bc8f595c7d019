"""A run in the user's units: what to evaluate next, what came back, and the budget."""

import logging
from typing import Any

import numpy as np
from attrs import evolve

from lago._algorithm import algorithm, widening
from lago._algorithm.algorithm import Halt
from lago._algorithm.composer import Composer
from lago._algorithm.modelling import Ignorance
from lago._algorithm.transitions import (
    is_awaited,
    record,
    revised,
    settle,
    with_pending,
    withdraw,
    without_regions,
)
from lago._core.checks import warn
from lago._core.interfaces import GlobalProposer, Surrogate
from lago._core.precision import quietly
from lago._core.records import SKETCH_SIZE, Array, Evaluation, Finding, Flaw, Mask, Want
from lago._core.run import Run
from lago._core.steps import Step
from lago._orders.differences import SlantedStencil, Stencil
from lago._orders.gradients import Gradients, Source
from lago._orders.ledger import Call, Ledger
from lago._orders.order_book import Order, OrderBook
from lago._orders.outputs import as_slopes, let_go_of_residuals, outputs_of, rescaled
from lago._orders.rounding import MEMORY, Answers
from lago._orders.tolerances import with_limits
from lago._orders.window import Relocation, falls_without_end
from lago._problem.space import Point, Space, Window
from lago.local import (
    ConstrainedTrustRegion,
    DerivativeFreeTrustRegion,
    LeastSquaresTrustRegion,
    TrustRegion,
)

_logger = logging.getLogger("lago")
_NOT_SMOOTH = (
    "The objective is not smooth at small scales: it is probably noisy or stepped. The search "
    "goes on with a noise model"
)
_NOISE_ADVICE = "; pass noise='gaussian' to start with one."
# Each audit of a gradient reads the whole history, so only so many run between two orders.
_MAX_AUDITS = 100
_WITHOUT_GRADIENTS = {
    TrustRegion(): DerivativeFreeTrustRegion(),
    ConstrainedTrustRegion(): ConstrainedTrustRegion(uses_gradients=False),
    LeastSquaresTrustRegion(): LeastSquaresTrustRegion(uses_gradients=False),
}


def _is_same(one: object, other: object) -> bool:
    return one is other or (isinstance(one, float) and one == other)


class Search:
    """Turns the Composer's steps into orders, and results into its evaluations.

    A gradient may be a matrix, whose further rows are the slopes of the nonlinear constraints
    and then of a fit's residuals, as `slopes_of` gives them.
    """

    _latest: tuple[tuple[Run, Composer, float], Run] | None = None

    def __init__(
        self,
        space: Space,
        composer: Composer,
        run: Run,
        source: Source,
        gradient_cost: float,
        absolute_sigma: bool = False,
    ) -> None:
        self.space, self._run = space, run
        self._changes: dict[int, Evaluation] = {}  # To the history, not yet in `_run`
        self._answers, self._n_audits = Answers(), 0
        self.composer = self.active = composer  # As given, and as the gradients at hand allow
        self.ledger = Ledger(gradient_cost, source is Source.WITH_VALUE)
        self.ledger.absolute_sigma = absolute_sigma
        self.book, self.gradients = OrderBook(space), Gradients(source)
        self.evaluations: list[Evaluation] = []  # Only ever grows, so results can share it
        self.call_of: list[Call] = []  # For each of those
        self.calls_at: dict[bytes, Call] = {}
        self._use_gradients(source.is_promised)

    @property
    def run(self) -> Run:
        """Results are filed only when it is read, so that a batch copies the history once."""
        if self._changes:
            self._run, self._changes = revised(self._run, self._changes), {}
            self._run = with_limits(self._run, self.space, self.ledger.sizes or [])
        return self._run

    @run.setter
    def run(self, run: Run) -> None:
        self._run = run

    def _amend(self, index: int, cost: float, **derivatives: Any) -> None:
        old = self._changes.get(index) or self._run.history[index]
        self._changes[index] = evolve(old, cost=old.cost + cost, **derivatives)

    def _use_gradients(self, in_use: bool) -> None:
        """Choose the local method. A region made by another one starts afresh."""
        self.gradients.in_use, per_axis = in_use, self.gradients.source.probes_per_axis
        before, self.active = self.active.local_proposer, self.composer
        for default, fitted in () if in_use or per_axis else _WITHOUT_GRADIENTS.items():
            if self.composer.local_proposer == default:
                self.active = evolve(self.composer, local_proposer=fitted)
        n_probes = len(self.space.reals) * (per_axis or 1)
        price = self.ledger.price("gradient") if in_use else n_probes * self.ledger.price("value")
        task = evolve(self.run.task, gradient_cost=float(price), has_probes=not in_use)
        self.run = evolve(self.run, task=task)
        if self.run.starts and before != self.active.local_proposer:
            self.run = without_regions(self.run)

    def begin_sitting(self, budget: float) -> None:
        """The script starts, or starts again: perhaps with a `jac` that has been mended."""
        self.ledger.budget, gradients = budget, self.gradients
        if Flaw.WRONG in gradients.flaws and not self.run.is_gradient_wrong:
            self.gradients = Gradients(gradients.source, flaws=gradients.flaws - {Flaw.WRONG})
            self._use_gradients(gradients.source.is_promised)

    def use_global_proposer(self, proposer: GlobalProposer) -> None:
        self.composer = evolve(self.composer, global_proposer=proposer)
        self.active = evolve(self.active, global_proposer=proposer)
        self.run = evolve(self.run, last_global=None)

    def use_surrogate(self, surrogate: Surrogate) -> None:
        self.composer = evolve(self.composer, surrogate=surrogate)
        self.active = evolve(self.active, surrogate=surrogate)
        if (run := self.run).posterior is not None:
            # One surrogate cannot go on from another's posterior.
            self.run = evolve(run, posterior=Ignorance([run.values.min()]), conditioned_on=())

    @property
    def budget_left(self) -> float:
        """What is neither spent nor in flight."""
        return self.ledger.left(self.book.wants)

    @property
    def _is_guarded(self) -> bool:
        """Whether the local proposer is the default's descent, not the paper's or a plug-in's."""
        return getattr(self.composer.local_proposer, "_is_guarded", False)

    def known(self, x: Point) -> Call | None:
        return self.calls_at.get(self.space.key(x))

    def _known_for(self, step: Step, x: Point) -> tuple[Array, Call] | None:
        """The call at the step's point `x`, or the probe that it would be rounded to, and where."""
        if call := self.known(x):
            return step.x, call
        if (rounding := self._run.rounding) is not None:
            for call in self.ledger.calls:
                if call.index is None:
                    there = self.space.encode(call.x)
                    if (np.abs(there - step.x) <= rounding).all():
                        return there, call
        return None

    def queue_initial(self, points: list[Point]) -> None:
        taken = {*self.calls_at, *(order.key for order in self.book.queue + self.book.pending)}
        taken |= self._answers.moved
        for x in points:
            if (key := self.space.key(x)) not in taken:
                taken.add(key)
                self.book.add(x, Step(self.space.encode(x), "initial"))

    @quietly
    def next_order(self, may_stop: bool, lie: float | None = None) -> Order | Halt:
        """A new order, which is pending from now on."""
        book = self.book
        if may_stop and falls_without_end(self.run, self.space, self.call_of):
            return Halt.UNBOUNDED
        while not book.queue:
            if not self.ledger.affords(["value", *book.wants]):
                return Halt.BUDGET
            run, was_exact = self.caught_up(), self.run.task.noise is None
            outcome = algorithm.propose(self.active, run, may_stop, lie)
            if run.rounding is not None and outcome in (Halt.EXHAUSTED, Halt.WAITING):
                # The grid is a guess, so it must not be why nothing is left.
                outcome = algorithm.propose(self.active, evolve(run, rounding=None), may_stop, lie)
            if isinstance(outcome, Halt):
                return outcome
            step, self.run = outcome
            self._expand(step)
            if findings := self.run.findings:
                self._act_on(findings)
            if was_exact and self.run.task.noise is not None:
                warn(_NOT_SMOOTH + ("." if run.task.loss else _NOISE_ADVICE))
        if not self.ledger.affords([book.queue[0].wants, *book.wants]):
            return Halt.BUDGET
        book.pending.append(order := book.queue.pop(0))
        self._n_audits = 0
        if order.stencil is None and order.step not in self.run.pending:
            self.run = with_pending(self.run, order.step)
        return order

    @quietly
    def caught_up(self) -> Run:
        """The run with its last result taken in. A result and the next order share that work."""
        key = self.run, self.active, self.budget_left
        if self._latest is None or not all(map(_is_same, self._latest[0], key)):
            run = evolve(self.run, budget_left=self.budget_left)
            self._latest = key, algorithm.caught_up(self.active, run)
        return self._latest[1]

    @quietly
    def widen(self, window: Window) -> None:
        """Make the unit cube a window that covers this one too. All points move to their places."""
        run, book = self.caught_up(), self.book
        orders = book.pending + book.queue
        calls = list(zip(run.history, self.call_of, strict=True))
        move = Relocation(self.space, self.space.covering(window), calls, orders)
        # Probes that are out stay so, but a gradient is better asked for anew than mixed from two.
        book.queue = [order for order in book.queue if order.stencil is None]
        for order in orders:
            run = withdraw(run, order.stencil.step) if order.stencil else run
            order.step, order.stencil = move.step(order.step), None
        run = widening.widened(self.active, run, evolve(run.task, space=move.space), move)  # type: ignore[call-arg]
        self.space = book.space = move.space
        self.run = with_limits(run, self.space, self.ledger.sizes or [])
        self.evaluations = list(map(move.evaluation, self.evaluations))
        self._answers.forget()

    def _expand(self, step: Step) -> None:
        """Queue the orders that will answer `step`."""
        is_on_request = self.gradients.in_use and not self.ledger.value_has_gradient
        if step.index is None:
            if known := self._known_for(step, x := self.space.decode(step.x, step.position)):
                # A probe, or a point that the cube rounds differently: its value is known.
                self._record(step, *known)
            else:
                self.book.add(x, step)
        elif step.kind == "hessian" or is_on_request:
            self.book.add(self.call_of[step.index].x, step)
        else:
            self._queue_probes(step)

    def _queue_probes(self, step: Step) -> None:
        stencil = (SlantedStencil if self.space.polytope else Stencil)(
            step, self.run, self.gradients.source.probes_per_axis or 1
        )
        self._queue(stencil, stencil.points)

    def _queue(self, stencil: Stencil, points: list[Array]) -> None:
        for probe in map(stencil.step_to, points):
            if known := self._known_for(probe, x := self.space.decode(probe.x, probe.position)):
                stencil.add(probe, self._evaluation(*known))
            else:
                self.book.add(x, probe, stencil)
        if stencil.complete:
            self._finish(stencil, stencil.gradient())

    def _finish(self, stencil: Stencil, gradient: Array | None) -> None:
        self.book.queue = [order for order in self.book.queue if order.stencil is not stencil]
        if stencil.step in self.run.pending and stencil.step.index is not None:
            cost = len(stencil.answers) * self.ledger.price("value")
            slopes = as_slopes(gradient, self.call_of[stencil.step.index])
            self._amend(stencil.step.index, cost, **slopes)
            self.run = settle(self.run, stencil.step)

    def withdraw(self, order: Order) -> None:
        """Give up on a pending order. It may be made again."""
        self.book.pending.remove(order)
        if self.was_answered(order, 0):
            self._answers.moved.add(order.key)
        if order.stencil is not None:
            self.book.queue.insert(0, order)
        else:
            self.run = withdraw(self.run, order.step)

    def find(self, x: Point, wants: Want, on_grid: bool = False) -> Order | None:
        return self.book.find(x, wants, self._run.task, self._sources if on_grid else None)

    def _sources(self, asked: list[Point], told: Point) -> Mask:
        return self._answers.sources(self.space, self.ledger.calls, asked, told)

    def was_answered(self, order: Order, since: int) -> bool:
        """Whether a call from number `since` on was its answer, on a grid that showed later."""
        calls = self.ledger.calls
        if order.wants != "value":
            return False
        unasked = [
            call.x for call in calls[max(since, len(calls) - MEMORY) :] if call.kind == "told"
        ]
        if not unasked or not self._answers.is_habit(self.space, calls):
            return False
        return any(self._sources([order.x], x)[0] for x in unasked)

    @quietly
    def add_value(self, call: Call, gradient: Array | None) -> None:
        """Take in a call, with the gradient that came with it."""
        if window := self.space.room_for(call.x, sizes=1):
            self.widen(window)
        # The kind, which the journal holds, says whether it was taken for an answer.
        sources = None if call.kind in ("told", "given") else self._sources
        pending = [order.x for order in self.book.pending if order.wants == "value"]
        order = self.book.claim(call.x, "value", self._run.task, sources)
        x, key = self.space.encode(call.x), self.space.key(call.x)
        self.ledger.add(call, with_gradient=gradient is not None)
        self.calls_at[key] = call
        if call.residuals is not call.sketch:
            let_go_of_residuals(self.ledger.calls, self.space)
        _logger.debug("%s step to %s: %s", call.kind, call.x, call.failure or call.value)
        if order is None and key in self._answers.moved:
            # The ask's own answer has come after all, so the other point was unrelated.
            self._answers.forget()
            self._run = evolve(self._run, rounding=None)
        elif pending and call.kind != "given" and (order is None or order.key != key):
            self._answers.note(call.x, pending)
        if order:
            if order.key != key:
                self._answers.moved.add(order.key)
            rounding = self._answers.add(x if order.key == key else order.step.x, x)
            # Under noise a repeat is worth its price.
            self._run = evolve(
                self._run, rounding=rounding if self._run.task.noise is None else None
            )
        if call.kind != "probe":
            self._record(order.step if order else None, x, call)
        in_cube = None if gradient is None else self._accept_gradient(call, gradient, 0.0)
        if order and (stencil := order.stencil):
            stencil.add(order.step, self._evaluation(x, call))
            # A probe that brings its own gradient is close enough to lend it.
            if in_cube is not None:
                self._finish(stencil, in_cube)
            else:
                self._queue(stencil, stencil.replacements() if self._is_guarded else [])

    def _evaluation(self, x: Array, call: Call) -> Evaluation:
        kind = "told" if call.kind in ("given", "probe") else call.kind
        gain = call.local_gain if kind == "local" else call.global_gain
        cost, position = self.ledger.price("value"), self.space.position(call.x, x)
        plain = Evaluation(x, call.value, kind=kind, cost=cost, gain=gain, seconds=call.seconds)
        outputs = outputs_of(call, self.space)
        return evolve(plain, position=position, outputs=outputs, residuals=call.sketch)

    def _record(self, step: Step | None, x: Array, call: Call) -> None:
        evaluation = self._evaluation(x, call)
        if is_awaited(self._run, step):
            run = record(self.run, step, evaluation)
            self.run = with_limits(run, self.space, self.ledger.sizes or [])
        else:
            self._run = settle(self._run, step) if step else self._run
            self._changes[len(self.call_of)] = evaluation
        # Results share these, and their models need no residuals.
        self.evaluations.append(evolve(evaluation, residuals=None))
        self.call_of.append(call)
        call.index = len(self.call_of) - 1

    @quietly
    def add_gradient(self, x: Point, gradient: Array | None) -> None:
        """Take in the gradient at an evaluated point; None if the user declines to give it."""
        order = self.book.claim(x, "gradient", self._run.task)
        if gradient is None:
            assert order is not None
            self.run = withdraw(self.run, order.step)
            self._use_gradients(False)
            return
        self.ledger.njev += 1
        call = self._call_for(x, order)
        in_cube = self._accept_gradient(call, gradient, self.ledger.price("gradient"))
        if order is not None and in_cube is None and self.gradients.in_use:
            self._queue_probes(order.step)
        elif order is not None:
            self.run = settle(self.run, order.step)

    def _call_for(self, x: Point, order: Order | None) -> Call:
        """The call that a derivative belongs to, which matters if `x` was told twice."""
        index = order.step.index if order else None
        return self.calls_at[self.space.key(x)] if index is None else self.call_of[index]

    def _accept_gradient(self, call: Call, gradient: Array, cost: float) -> Array | None:
        """Store a gradient if it is any good, and return it in the cube's units."""
        in_cube = rescaled(self.space.gradient_in_cube(call.x, gradient.T).T, call, self._run)
        gradients = self.gradients
        if (
            call.failure
            or (Flaw.WRONG in gradients.flaws and not self._run.is_gradient_wrong)
            or not np.isfinite(np.atleast_2d(in_cube)[0]).all()
        ):
            return None
        call.gradient = None if self._run.is_gradient_wrong else np.atleast_2d(gradient)[0].copy()
        if call.sketch is not None and len(call.sketch) == SKETCH_SIZE:
            call.root = gradient[-len(call.x) :] * self._run.gradient_factor
        # A journal may hold gradients that this run has no means to ask for.
        if not gradients.in_use and gradients.source.may_be_told:
            self._use_gradients(True)
        if call.index is not None:
            self._amend(call.index, cost, **as_slopes(in_cube, call))
            # The default's descent puts the slopes to a direct test instead.
            self._n_audits += 1
            is_due = not self._is_guarded and self._n_audits <= _MAX_AUDITS
            if is_due and gradients.contradicted(self.run, call.index):
                self._act_on((Finding(0, Flaw.WRONG),))
                return None
        return in_cube

    def _act_on(self, findings: tuple[Finding, ...]) -> None:
        self.run, gradients = evolve(self.run, findings=()), self.gradients
        if not gradients.in_use:
            return
        if any(finding.output == 0 and finding.flaw is Flaw.WRONG for finding in findings):
            self._drop_gradients()
        for message in gradients.news(findings, self.space.limits, self.ledger.sizes or []):
            warn(message)

    def _drop_gradients(self) -> None:
        """All slopes, unless the constraints' Jacobians still make a request worth its price."""
        run = evolve(self.run, descents=(), dropped=())
        for call in self.ledger.calls:
            call.gradient = call.root = None
        if any(e.jacobian is not None and np.isfinite(e.jacobian).any() for e in run.history):
            self.run = evolve(run, is_gradient_wrong=True)
            return
        unknown: Any = dict.fromkeys(["gradient", "hessian", "jacobian", "residual_jacobian"])
        history = tuple(evolve(e, **unknown) for e in run.history)
        run = evolve(run, history=history, requested=frozenset(), fitted_at=0)
        self.run = without_regions(evolve(run, is_gradient_wrong=False))
        self._use_gradients(False)

    @quietly
    def add_hessian(self, x: Point, hessian: Array) -> None:
        order = self.book.claim(x, "hessian", self._run.task)
        call = self._call_for(x, order)
        self.ledger.nhev += 1
        if call.index is not None and np.isfinite(hessian).all():
            gradient = self.gradient_at(call)
            gradient = np.zeros(len(x)) if gradient is None else gradient
            in_cube = self.space.hessian_in_cube(x, gradient, hessian)
            self._amend(call.index, 0.0, hessian=in_cube)
        if order is not None:
            self.run = settle(self.run, order.step)

    def gradient_at(self, call: Call) -> Array | None:
        """In the user's units: the one they gave, or else the one from probes."""
        if call.gradient is not None or call.index is None or self._run.is_gradient_wrong:
            return call.gradient
        in_cube = (self._changes.get(call.index) or self._run.history[call.index]).gradient
        return None if in_cube is None else self.space.gradient_from_cube(call.x, in_cube)

    @quietly
    def wants_gradient(self, x: Point, call: Call | None) -> bool:
        if self.ledger.value_has_gradient or self.find(x, "gradient"):
            return True
        if not self.gradients.in_use:
            # Whoever asks has one, and the first that is told says so.
            is_trusted = Flaw.WRONG not in self.gradients.flaws
            return self.gradients.source is Source.UNKNOWN and is_trusted
        order = self.find(x, "value", on_grid=True)
        kind = order.step.purpose if order else "told"
        # Under constraints the value alone does not tell.
        if call is None or self.space.limits:
            return self.active.gradient_everywhere or kind == "local"
        evaluation = self._evaluation(self.space.encode(x), evolve(call, kind=kind))
        run = record(self.run, order.step if order else None, evaluation)
        return algorithm.wants_gradient(self.active, evolve(run, budget_left=self.budget_left))
