"""Algorithm 1 of the paper, as a function from one state to the next. It evaluates nothing."""

from enum import Enum, auto
from typing import cast

import numpy as np
from attrs import evolve, fields

from lago._algorithm import asides, descent, evidence, lanes, opening
from lago._algorithm.composer import Composer
from lago._algorithm.modelling import conditioned, global_candidate
from lago._algorithm.transitions import candidate_step, is_busy, issue
from lago._core import contracts
from lago._core.records import EPSILON, Proposal
from lago._core.run import Run, spread
from lago._core.steps import Step


class Halt(Enum):
    """Why there is no next step."""

    WAITING = auto()
    BUDGET = auto()
    TOLERANCE = auto()
    CONVERGED = auto()
    EXHAUSTED = auto()
    UNBOUNDED = auto()
    MISS_CHANCE = auto()


def caught_up(composer: Composer, run: Run) -> Run:
    """The run with its last trials taken in, and its chance of a miss estimated anew."""
    return evidence.assessed(descent.all_advanced(composer, run))


def is_sure(composer: Composer, run: Run) -> bool:
    """Whether a run that has caught up is done, by `miss_chance`."""
    if composer._wants_one_descent:
        return bool(run.descents)
    return run.miss_chance <= composer.miss_chance


def propose(
    composer: Composer, run: Run, may_stop: bool, lie: float | None
) -> tuple[Step, Run] | Halt:
    """The next thing to evaluate, and the run with that step pending. See docs/method.md.

    The run must have `caught_up`.
    """
    if may_stop and is_sure(composer, run):
        return Halt.MISS_CHANCE
    rng, selector = np.random.default_rng([run.seed, run.n_steps]), composer.selector

    # Of several descents, the most promising has the turn. Spare workers help the one that leads.
    run = descent.with_turn(composer, run)
    if due := _due_at_once(composer, run):
        return issue(*due)
    is_single = composer._wants_one_descent and (run.starts or run.guess is not None)
    if may_stop and is_single and run.pending and not descent.is_ready(composer, run):
        return Halt.WAITING

    # 1. The initial design and the informed point, after any descent from the user's guess.
    step, run = opening.next_step(composer, run, rng, lie)
    if step or not run.informed:
        return issue(step, run) if step else _halt(run, explores=True)

    # 2 and 3. A region starts at a better point, and proposes.
    run = descent.recentred(composer, run)
    if step := descent.derivative_step(composer, run):
        return issue(step, run)
    local, global_ = run.local, None

    # 4. The global candidate, from a surrogate that is refitted now and then (6).
    if explores := selector.explores(run):
        run = conditioned(composer, run)
        global_ = global_candidate(composer, run, rng, lie)
    if global_ is None:
        return issue(*candidate_step(run, local, None)) if local else _halt(run, explores)
    run = _counting_quiet_steps(composer, run, global_)
    if may_stop and _is_quiet(composer, run):
        return Halt.TOLERANCE

    # 5. The choice between the two.
    chosen = selector.choose(local, global_, run) if local else global_
    contracts.check_choice(selector, chosen, local, global_)
    return issue(*candidate_step(run, chosen, global_))


def _due_at_once(composer: Composer, run: Run) -> tuple[Step, Run] | None:
    """A step of the only descent that is wanted, or an aside if no descent is ready for one."""
    if composer._wants_one_descent and not run.descents:
        if run.local:
            return candidate_step(run, run.local, None)
        if step := descent.derivative_step(composer, run):
            return step, run
    is_free = run.pending and not descent.is_ready(composer, run)
    return asides.next_aside(composer, run) if is_free else None


def wants_gradient(composer: Composer, run: Run) -> bool:
    """Whether `propose` would now ask for the gradient at the latest evaluation."""
    index = len(run.history) - 1
    if composer.gradient_everywhere:
        return not run.history[index].failed
    if owner := next((lane for lane in run.lanes if index in lane.track.trials[-1:]), None):
        run = lanes.turned_to(run, owner)
    else:
        is_guess = opening.index_of_guess(composer, run) == index
        if not is_guess and (not run.informed or composer.selector.next_centre(run) != index):
            return False
        run = evolve(run, region=None)
    return descent.missing_derivative(composer, run, index) == "gradient"


def _counting_quiet_steps(composer: Composer, run: Run, global_: Proposal) -> Run:
    initial = run.values[[e.kind != "local" and not e.failed for e in run.history]]
    scale = spread(initial[: max(run.n_initial, 3)])
    is_quiet = global_.gain < _threshold(composer, run, scale)
    return evolve(run, last_global=global_, quiet_steps=run.quiet_steps + 1 if is_quiet else 0)


def _is_quiet(composer: Composer, run: Run) -> bool:
    """The paper's early stop: its conditions S1 and S2."""
    if run.quiet_steps < (composer.patience or 15 * run.task.n_dims) or _defers(composer, run):
        return False
    # A wide box inflates the values' spread, which says nothing of what a descent may gain.
    least = _threshold(composer, run, 0.0)
    return not any(
        is_busy(view) or (view.local and view.gain_over_best(view.local) >= least)
        for view in lanes.by_promise(run)
    )


def _defers(composer: Composer, run: Run) -> bool:
    """Unless it was asked for, the paper's stop leaves a run to an estimate that is on its way."""
    usual = cast(float, fields(Composer).relative_tol.default)
    is_default = composer.absolute_tol == 0 and composer.relative_tol <= usual
    is_estimated = composer.miss_chance > 0 and composer.selector.keeps_descents
    return is_default and is_estimated and run.miss_chance < 0.5


def _threshold(composer: Composer, run: Run, scale: float) -> float:
    # Under a large offset, EI never falls below the rounding of the values.
    rounding = 4 * EPSILON * abs(run.target) * (composer.relative_tol > 0)
    return composer.absolute_tol + max(composer.relative_tol * scale, rounding)


def _halt(run: Run, explores: bool) -> Halt:
    if run.pending:
        return Halt.WAITING
    if explores:
        return Halt.EXHAUSTED
    return Halt.BUDGET if is_busy(run) else Halt.CONVERGED
