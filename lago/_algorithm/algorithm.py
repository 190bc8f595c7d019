"""Algorithm 1 of the paper, as a function from one state to the next. It evaluates nothing."""

from enum import Enum, auto

import numpy as np
from attrs import evolve

from lago._algorithm import descent, opening
from lago._algorithm.composer import Composer
from lago._algorithm.modelling import conditioned, global_candidate
from lago._algorithm.transitions import candidate_step, is_busy, issue
from lago._core import contracts
from lago._core.records import EPSILON, Proposal
from lago._core.run import Run, Step, spread


class Halt(Enum):
    """Why there is no next step."""

    WAITING = auto()
    BUDGET = auto()
    TOLERANCE = auto()
    CONVERGED = auto()
    EXHAUSTED = auto()
    UNBOUNDED = auto()


def propose(
    composer: Composer, run: Run, may_stop: bool, lie: float | None
) -> tuple[Step, Run] | Halt:
    """The next thing to evaluate, and the run with that step pending. See docs/method.md."""
    rng, selector = np.random.default_rng([run.seed, run.n_steps]), composer.selector

    # 1. The initial design and the informed point, after any descent from the user's guess.
    step, run = opening.next_step(composer, run, rng, lie)
    if step or not run.informed:
        return issue(step, run) if step else _halt(run, explores=True)

    # 2 and 3. The region takes in its last trial, moves to a better point, and proposes.
    run = descent.recentred(composer, descent.advanced(composer, run))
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


def wants_gradient(composer: Composer, run: Run) -> bool:
    """Whether `propose` would now ask for the gradient at the latest evaluation."""
    index = len(run.history) - 1
    if composer.gradient_everywhere:
        return not run.history[index].failed
    if run.awaited != index:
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
    if run.quiet_steps < (composer.patience or 15 * run.task.n_dims) or is_busy(run):
        return False
    # A wide box inflates the values' spread, which says nothing of what a descent may gain.
    return run.local is None or run.gain_over_best(run.local) < _threshold(composer, run, 0.0)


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
