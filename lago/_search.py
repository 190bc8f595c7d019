"""A run in the user's units: what to evaluate next, what came back, and the budget."""

import logging
import math
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from attrs import evolve, frozen

from lago import _composer
from lago._checks import LagoWarning
from lago._composer import Composer, Halt
from lago._differences import Stencil
from lago._gradient_check import Miss, is_wrong, miss_at
from lago._interfaces import GlobalProposer
from lago._ledger import Call, Ledger
from lago._records import Array, Evaluation, Flaw
from lago._run import Run, Step
from lago._space import ROUNDING, Point, Space
from lago._transitions import amend, record, settle, withdraw, without_region
from lago.local import DerivativeFreeTrustRegion, TrustRegion

_logger = logging.getLogger("lago")
_PROBES_PER_AXIS = {"2-point": 1, "3-point": 2}
_FLAWS = {
    Flaw.SCALED: (
        "The scale of `jac` looks off: it is about {size:.3g} times the slope of the values. "
        "The search goes on with it rescaled."
    ),
    Flaw.INEXACT: (
        "`jac` is inexact: near a minimum it disagrees with the values. If they come from a "
        "solver, tighten its tolerance. The search keeps using `jac`, and finishes each descent "
        "on values alone."
    ),
}
_P = ParamSpec("_P")
_R = TypeVar("_R")


def _quietly(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """An objective may return 1e308. What overflows from it is checked where it matters."""

    @wraps(method)
    def quiet(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return method(*args, **kwargs)

    return quiet


@frozen(eq=False)
class Order:
    """A step in the user's units. `key` tells its point from all others."""

    x: Point
    key: bytes
    step: Step
    stencil: Stencil | None = None

    @property
    def wants(self) -> str:
        return "value" if self.step.index is None else self.step.kind


class Search:
    """Turns the Composer's steps into orders, and results into its evaluations.

    `jac` says where gradients come from: "on-request", True (with each value), "2-point",
    "3-point", False (nowhere), or None (on request, once one has been seen).
    """

    flaws_told: frozenset[Flaw] = frozenset()

    def __init__(
        self, space: Space, composer: Composer, run: Run, jac: Any, gradient_cost: float
    ) -> None:
        self.space, self.composer, self.run, self.jac = space, composer, run, jac
        self.ledger = Ledger(gradient_cost)
        self.budget = math.inf
        self.queue: list[Order] = []  # Ready to go out
        self.pending: list[Order] = []
        self.evaluations: list[Evaluation] = []  # Only ever grows, so results can share it
        self.call_of: list[Call] = []  # For each of those
        self.calls_at: dict[bytes, Call] = {}
        self.misses: list[Miss] = []
        self.jac_is_wrong = False
        self.active = composer
        self._use_jac(jac is True or jac == "on-request")

    def _use_jac(self, usable: bool) -> None:
        """Choose the local method. A region made by another one starts afresh."""
        self.jac_is_usable = usable
        before, self.active = self.active, self.composer
        differences = self.jac in _PROBES_PER_AXIS
        if not usable and not differences and self.composer.local_proposer == TrustRegion():
            self.active = evolve(self.composer, local_proposer=DerivativeFreeTrustRegion())
        price: float = (
            self.space.continuous.sum() * _PROBES_PER_AXIS.get(self.jac, 1) * self._price("value")
        )
        if usable:
            price = self._price("gradient")
        run = evolve(
            self.run, task=evolve(self.run.task, gradient_cost=float(price), has_probes=not usable)
        )
        if run.starts and before.local_proposer != self.active.local_proposer:
            run = without_region(run)
        self.run = run

    def begin_sitting(self, budget: float) -> None:
        """The script starts, or starts again: perhaps with a `jac` that has been mended."""
        self.budget = budget
        if self.jac_is_wrong:
            self.jac_is_wrong, self.misses = False, []
            self._use_jac(self.jac is True or self.jac == "on-request")

    def use_global_proposer(self, proposer: GlobalProposer) -> None:
        self.composer = evolve(self.composer, global_proposer=proposer)
        self.active = evolve(self.active, global_proposer=proposer)
        self.run = evolve(self.run, last_global=None)

    def _price(self, wants: str) -> float:
        if wants == "value":
            return 1 + self.ledger.gradient_cost * (self.jac is True)
        return self.ledger.gradient_cost * (wants == "gradient" and self.jac is not True)

    @property
    def budget_left(self) -> float:
        """What is neither spent nor in flight."""
        return self.budget - self.ledger.cost - sum(self._price(o.wants) for o in self.pending)

    def key(self, x: Point) -> bytes:
        # The cube cannot tell apart all the reals that the user can.
        reals = [float(x[i]) + 0.0 for i in self.space.reals]
        return self.space.encode(x).tobytes() + np.array(reals).tobytes()

    def _affords(self, wants: str) -> bool:
        """By the ledger's own sum, so that rounding cannot overshoot the budget."""
        wanted = [wants, *(order.wants for order in self.pending)]
        values = wanted.count("value")
        gradients = values if self.jac is True else wanted.count("gradient")
        ledger = self.ledger
        return (
            ledger.nfev + values + ledger.gradient_cost * (ledger.njev + gradients) <= self.budget
        )

    def queue_initial(self, points: list[Point]) -> None:
        taken = {*self.calls_at, *(order.key for order in self.queue + self.pending)}
        for x in points:
            if (key := self.key(x)) not in taken:
                taken.add(key)
                self.queue.append(Order(x, key, Step(self.space.encode(x), "initial")))

    @_quietly
    def next_order(self, may_stop: bool, lie: float | None = None) -> Order | Halt:
        """A new order, which is pending from now on."""
        while not self.queue:
            if not self._affords("value"):
                return Halt.BUDGET
            run = evolve(self.run, budget_left=self.budget_left)
            outcome = _composer.propose(self.active, run, may_stop, lie)
            if isinstance(outcome, Halt):
                return outcome
            step, self.run = outcome
            self._expand(step)
            self._act_on_flaw()
            if run.task.noise is None and self.run.task.noise is not None:
                _warn(
                    "The objective is not smooth at small scales: it is probably noisy or "
                    "stepped. The search goes on with a noise model; pass noise='gaussian' to "
                    "start with one."
                )
        if not self._affords(self.queue[0].wants):
            return Halt.BUDGET
        order = self.queue.pop(0)
        self.pending.append(order)
        if order.stencil is None and order.step not in self.run.pending:
            self.run = evolve(self.run, pending=(*self.run.pending, order.step))
        return order

    @_quietly
    def final_run(self, stopped_early: bool) -> Run:
        """The run with its last result taken in, as no further step will do."""
        return _composer.concluded(self.active, self.run, stopped_early)

    def _expand(self, step: Step) -> None:
        """Queue the orders that will answer `step`."""
        if step.index is None:
            x = self.space.decode(step.x, step.position)
            if (key := self.key(x)) in self.calls_at:
                # A probe, or a point that the cube rounds differently: its value is known.
                self._record(step, step.x, self.calls_at[key])
            else:
                self.queue.append(Order(x, key, step))
        elif step.kind == "hessian" or (self.jac_is_usable and self.jac is not True):
            x = self.call_of[step.index].x
            self.queue.append(Order(x, self.key(x), step))
        else:
            self._queue_probes(step)

    def _queue_probes(self, step: Step) -> None:
        stencil = Stencil(step, self.run, _PROBES_PER_AXIS.get(self.jac, 1))
        for probe in map(stencil.step_to, stencil.points):
            x = self.space.decode(probe.x, probe.position)
            if (key := self.key(x)) in self.calls_at:
                stencil.add(probe, self._evaluation(probe.x, self.calls_at[key]))
            else:
                self.queue.append(Order(x, key, probe, stencil))
        if stencil.complete:
            self._finish(stencil, stencil.gradient())

    def _finish(self, stencil: Stencil, gradient: Array | None) -> None:
        self.queue = [order for order in self.queue if order.stencil is not stencil]
        if stencil.step in self.run.pending and stencil.step.index is not None:
            cost = len(stencil.answers) * self._price("value")
            self.run = amend(self.run, stencil.step.index, cost, gradient=gradient)
            self.run = settle(self.run, stencil.step)

    def withdraw(self, order: Order) -> None:
        """Give up on a pending order. It may be made again."""
        self.pending.remove(order)
        if order.stencil is not None:
            self.queue.insert(0, order)
        else:
            self.run = withdraw(self.run, order.step)

    def find(self, x: Point, wants: str) -> Order | None:
        """The order that a result at `x` answers."""
        orders = [order for order in self.pending + self.queue if order.wants == wants]
        if not orders:
            return None
        key = self.key(x)
        exact = next((order for order in orders if order.key == key), None)
        near = [order for order in orders if order in self.pending]
        if exact or wants != "value" or not near:
            return exact
        gaps = self.run.task.distance(np.array([o.step.x for o in near]), self.space.encode(x))
        return near[gaps.argmin()] if gaps.min() < ROUNDING else None

    def _claim(self, x: Point, wants: str) -> Order | None:
        order = self.find(x, wants)
        if order is not None:
            (self.pending if order in self.pending else self.queue).remove(order)
        return order

    @_quietly
    def add_value(self, call: Call, gradient: Array | None) -> None:
        """Take in a call, with the gradient that came with it."""
        self.ledger.add(call, with_gradient=gradient is not None)
        self.calls_at[self.key(call.x)] = call
        _logger.debug("%s step to %s: %s", call.kind, call.x, call.failure or call.value)
        order = self._claim(call.x, "value")
        if call.kind != "probe":
            self._record(order.step if order else None, self.space.encode(call.x), call)
        in_cube = None if gradient is None else self._accept_gradient(call, gradient, 0.0)
        if order is not None and order.stencil is not None:
            order.stencil.add(order.step, self._evaluation(self.space.encode(call.x), call))
            # A probe that brings its own gradient is close enough to lend it.
            if in_cube is not None or order.stencil.complete:
                self._finish(
                    order.stencil, order.stencil.gradient() if in_cube is None else in_cube
                )

    def _evaluation(self, x: Array, call: Call) -> Evaluation:
        kind = "told" if call.kind in ("given", "probe") else call.kind
        gain = call.local_gain if kind == "local" else call.global_gain
        cost = self._price("value")
        position = self.space.position(call.x, x)
        return Evaluation(
            x, call.value, kind=kind, cost=cost, gain=gain, seconds=call.seconds, position=position
        )

    def _record(self, step: Step | None, x: Array, call: Call) -> None:
        self.run = record(self.run, step, self._evaluation(x, call))
        self.evaluations.append(self.run.history[-1])
        self.call_of.append(call)
        call.index = len(self.call_of) - 1

    @_quietly
    def add_gradient(self, x: Point, gradient: Array | None) -> None:
        """Take in the gradient at an evaluated point; None if the user declines to give it."""
        order = self._claim(x, "gradient")
        if gradient is None:
            assert order is not None
            self.run = withdraw(self.run, order.step)
            self._use_jac(False)
            return
        self.ledger.njev += 1
        in_cube = self._accept_gradient(self._call_for(x, order), gradient, self._price("gradient"))
        if order is not None and in_cube is None and self.jac_is_usable:
            self._queue_probes(order.step)
        elif order is not None:
            self.run = settle(self.run, order.step)

    def _call_for(self, x: Point, order: Order | None) -> Call:
        """The call that a derivative belongs to, which matters if `x` was told twice."""
        index = order.step.index if order else None
        return self.calls_at[self.key(x)] if index is None else self.call_of[index]

    def _accept_gradient(self, call: Call, gradient: Array, cost: float) -> Array | None:
        """Store a gradient if it is any good, and return it in the cube's units."""
        in_cube = self.space.gradient_in_cube(call.x, gradient) * self.run.gradient_factor
        if call.failure or self.jac_is_wrong or not np.isfinite(in_cube).all():
            return None
        call.gradient = gradient
        # A journal may hold gradients that this run has no means to ask for.
        if not self.jac_is_usable and self.jac in (None, True, "on-request"):
            self._use_jac(True)
        if call.index is not None:
            self.run = amend(self.run, call.index, cost, gradient=in_cube)
            # The default region puts the gradient to a direct test.
            local = self.active.local_proposer
            is_audited = isinstance(local, TrustRegion) and (local.thrifty or local.guard_curvature)
            if (
                not is_audited
                and self.run.task.noise is None
                and (miss := miss_at(self.run, call.index))
            ):
                self.misses.append(miss)
                if is_wrong(self.misses):
                    self._distrust_jac()
                    return None
        return in_cube

    def _act_on_flaw(self) -> None:
        flaw, self.run = self.run.flaw, evolve(self.run, flaw=None)
        if flaw is None or not self.jac_is_usable:
            return
        if flaw is Flaw.WRONG:
            self._distrust_jac()
        elif flaw not in self.flaws_told:
            self.flaws_told |= {flaw}
            _warn(_FLAWS[flaw].format(size=1 / self.run.gradient_factor))

    def _distrust_jac(self) -> None:
        self.jac_is_wrong = True
        for call in self.ledger.calls:
            call.gradient = None
        history = tuple(evolve(e, gradient=None, hessian=None) for e in self.run.history)
        run = evolve(self.run, history=history, requested=frozenset(), fitted_at=0, descents=())
        self.run = without_region(run)
        self._use_jac(False)
        _warn(
            "The values contradict the gradient, so `jac` is probably wrong: check its sign and "
            "the order of its components. The search goes on without it."
        )

    @_quietly
    def add_hessian(self, x: Point, hessian: Array) -> None:
        order = self._claim(x, "hessian")
        call = self._call_for(x, order)
        self.ledger.nhev += 1
        if call.index is not None and np.isfinite(hessian).all():
            gradient = self.gradient_at(call)
            gradient = np.zeros(len(x)) if gradient is None else gradient
            in_cube = self.space.hessian_in_cube(x, gradient, hessian)
            self.run = amend(self.run, call.index, 0.0, hessian=in_cube)
        if order is not None:
            self.run = settle(self.run, order.step)

    def gradient_at(self, call: Call) -> Array | None:
        """In the user's units: the one they gave, or else the one from probes."""
        if call.gradient is not None or call.index is None:
            return call.gradient
        in_cube = self.run.history[call.index].gradient
        return None if in_cube is None else self.space.gradient_from_cube(call.x, in_cube)

    @_quietly
    def wants_gradient(self, x: Point, value: float | None) -> bool:
        if self.jac is True or self.find(x, "gradient"):
            return True
        if not self.jac_is_usable:
            # Whoever asks has one, and the first that is told says so.
            return self.jac is None and not self.jac_is_wrong
        order = self.find(x, "value")
        if value is None:
            return self.active.gradient_everywhere or (
                order is not None and order.step.kind == "local"
            )
        call = Call(x, value, order.step.kind if order else "told")
        evaluation = self._evaluation(self.space.encode(x), call)
        run = record(self.run, order.step if order else None, evaluation)
        return _composer.wants_gradient(self.active, evolve(run, budget_left=self.budget_left))


def _warn(message: str) -> None:
    warnings.warn(message, LagoWarning, stacklevel=4)
