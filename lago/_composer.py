"""Algorithm 1 of the paper, as a function from one state to the next. It evaluates nothing."""

from enum import Enum, auto

import numpy as np
from attrs import evolve, field, frozen
from attrs.validators import optional

from lago import _contracts as contracts
from lago._checks import count, instance, number
from lago._descent import (
    advance,
    missing_derivative,
    recentre,
    recentred,
    start,
    with_live_region_judged,
)
from lago._interfaces import DataFilter, GlobalProposer, LocalProposer, Selector, Surrogate
from lago._modelling import Ignorance, conditioned, with_stand_ins
from lago._records import EPSILON, Proposal
from lago._run import Run, Step, spread
from lago._transitions import is_busy, issue, may_request, random_open_point
from lago.local import TrustRegion
from lago.strategies import AcquisitionSearch, GammaSelector, LengthscaleFilter
from lago.surrogates import GaussianProcess

_ROUNDING = 4 * EPSILON


class Halt(Enum):
    """Why there is no next step."""

    WAITING = auto()
    BUDGET = auto()
    TOLERANCE = auto()
    CONVERGED = auto()
    EXHAUSTED = auto()


@frozen(kw_only=True)
class Composer:
    """Five strategies, and the settings of the loop that joins them.

    Attributes:
        surrogate: Models the objective.
        global_proposer: Proposes outside the trust region.
        local_proposer: Proposes inside it.
        selector: Chooses between the two.
        data_filter: Decides what the surrogate sees.
        design_per_dim: The initial design has this many points per dimension.
        refit_interval: The fewest evaluations between two fits of the hyperparameters.
        refit_growth: The least fraction by which the history grows between them.
        gradient_everywhere: Pay for a gradient at every point, as LAGO-grad does.
        absolute_tol: The early stop's threshold, in the objective's units.
        relative_tol: Adds this times the gap from the best to the median initial value, and
            unless it is 0, at least the rounding error of the best value.
        patience: How many global candidates in a row must promise less than the threshold; by
            default 15 per dimension.
    """

    surrogate: Surrogate = field(default=GaussianProcess(), validator=instance(Surrogate))
    global_proposer: GlobalProposer = field(
        default=AcquisitionSearch(), validator=instance(GlobalProposer)
    )
    local_proposer: LocalProposer = field(default=TrustRegion(), validator=instance(LocalProposer))
    selector: Selector = field(default=GammaSelector(), validator=instance(Selector))
    data_filter: DataFilter = field(default=LengthscaleFilter(), validator=instance(DataFilter))
    design_per_dim: int = field(default=3, validator=count(1))
    refit_interval: int = field(default=1, validator=count(1))
    refit_growth: float = field(default=0.2, validator=number())
    gradient_everywhere: bool = False
    absolute_tol: float = field(default=0.0, validator=number())
    relative_tol: float = field(default=1e-14, validator=number())
    patience: int | None = field(default=None, validator=optional(count(1)))


def propose(
    composer: Composer, run: Run, may_stop: bool, lie: float | None
) -> tuple[Step, Run] | Halt:
    """The next thing to evaluate, and the run with that step pending."""
    rng = np.random.default_rng([run.seed, run.n_steps])
    if composer.gradient_everywhere:
        for index, evaluation in enumerate(run.history):
            if evaluation.gradient is None and may_request(run, index, "gradient"):
                return issue(run, Step(evaluation.x, "gradient", index))

    if run.guess is not None:
        run = _following_guess(composer, run)
        if run.guess is not None and (step := _descent_step(composer, run)):
            return step

    # The initial design, which goes on until enough of it is back and something has worked.
    n_known = sum(e.kind != "local" or not composer.selector.descends_first for e in run.history)
    n_pending = sum(step.kind != "local" and step.index is None for step in run.pending)
    if n_known + n_pending < run.n_initial or 2 * n_known < run.n_initial or not run.kept:
        if designed := _design_step(run, rng):
            return designed
        run = evolve(run, n_initial=n_known)
    if not run.kept or run.task.n_dims == 0:
        return _halt(run, explores=True)

    if not run.informed:
        run = evolve(_conditioned(composer, run), informed=True)
        if first := _global_candidate(composer, evolve(run, region=None), rng, lie, first=True):
            return issue(run, Step(first.x, "informed"))

    # The region takes in its last trial, moves to a better point, and proposes.
    run = _with_local_candidate(composer, run)
    if run.guess is None and (run.awaited is None or run.best not in run.refined):
        run = _with_local_candidate(composer, recentre(composer.selector, run))
    if step := _derivative_step(composer, run):
        return step
    local = run.local

    explores = composer.selector.explores(run)
    global_ = None
    if explores:
        run = _conditioned(composer, run)
        global_ = _global_candidate(composer, run, rng, lie)
    if global_ is None:
        return _issue_candidate(run, local, None) if local else _halt(run, explores)

    # The early stop: S1, then S2.
    threshold = _threshold(composer, run)
    quiet_steps = run.quiet_steps + 1 if global_.gain < threshold else 0
    run = evolve(run, last_global=global_, quiet_steps=quiet_steps)
    # A wide box inflates the values' spread, which says nothing of what a descent may gain.
    floor = _threshold(composer, run, relative=False)
    local_is_quiet = not is_busy(run) and (local is None or run.gain_over_best(local) < floor)
    patience = composer.patience or 15 * run.task.n_dims
    if may_stop and quiet_steps >= patience and local_is_quiet:
        return Halt.TOLERANCE

    if local is None:
        return _issue_candidate(run, global_, global_)
    chosen = composer.selector.choose(local, global_, run)
    contracts.check_choice(composer.selector, chosen, local, global_)
    return _issue_candidate(run, chosen, global_)


def concluded(composer: Composer, run: Run, stopped_early: bool) -> Run:
    """The run with its region brought up to date, and judged if the early stop came first."""
    if run.region is None and run.awaited is None:
        return run
    run = _with_local_candidate(composer, run)
    return with_live_region_judged(run) if stopped_early else run


def wants_gradient(composer: Composer, run: Run) -> bool:
    """Whether `propose` would now ask for the gradient at the latest evaluation."""
    index = len(run.history) - 1
    if composer.gradient_everywhere:
        return not run.history[index].failed
    if run.awaited != index:
        is_guess = _index_of_guess(composer, run) == index
        if not is_guess and (not run.informed or composer.selector.next_centre(run) != index):
            return False
        run = evolve(run, region=None)
    return missing_derivative(composer.local_proposer, run, index) == "gradient"


def _index_of_guess(composer: Composer, run: Run) -> int | None:
    """Of the user's starting point, if it has its value and is to be descended from first."""
    if run.guess is None or not run.history or not run.task.continuous.any():
        return None
    if not (composer.selector.descends_first and composer.local_proposer.needs_gradient):
        return None
    found = np.flatnonzero((run.points == run.guess).all(axis=1) & (run.values < np.inf))
    return int(found[0]) if len(found) else None


def _following_guess(composer: Composer, run: Run) -> Run:
    """The run with the descent from the user's guess one step further, or without a guess."""
    index = _index_of_guess(composer, run)
    # A journal that could not be followed step by step may hold that descent already.
    if index is None or (not run.starts and any(e.kind == "local" for e in run.history)):
        is_pending = any((step.x == run.guess).all() for step in run.pending)
        return run if is_pending else evolve(run, guess=None)
    run = _with_local_candidate(composer, run)
    if run.region is None and run.awaited is None:
        # Once the gradient has been rescaled, the descent goes on from where it had come to.
        lowest = min(run.refined | {index, run.best if run.starts else index}, key=run.values.item)
        run = _with_local_candidate(composer, recentred(run, lowest))
    if run.region is None:
        return run
    # At a degenerate minimum of 0 the digits never run out, and must not hold up the design.
    negligible = EPSILON * (run.values[index] - run.region.centre.value)
    is_polishing = (
        abs(run.region.centre.value) < negligible and len(run.history) > 2 * run.n_initial
    )
    return evolve(run, guess=None) if run.region.ended or is_polishing else run


def _descent_step(composer: Composer, run: Run) -> tuple[Step, Run] | None:
    if run.local is not None:
        return _issue_candidate(run, run.local, None)
    return _derivative_step(composer, run)


def _derivative_step(composer: Composer, run: Run) -> tuple[Step, Run] | None:
    if run.awaited is None:
        return None
    wanted = missing_derivative(composer.local_proposer, run, run.awaited)
    if wanted and may_request(run, run.awaited, wanted):
        return issue(run, Step(run.history[run.awaited].x, wanted, run.awaited))
    return None


def _design_step(run: Run, rng: np.random.Generator) -> tuple[Step, Run] | None:
    for position, x in enumerate(run.design):
        if run.is_open(x):
            return issue(evolve(run, design=run.design[position + 1 :]), Step(x, "initial"))
    extra = random_open_point(run, rng)
    return None if extra is None else issue(run, Step(extra, "initial"))


def _conditioned(composer: Composer, run: Run) -> Run:
    period = max(composer.refit_interval, composer.refit_growth * run.fitted_at)
    return conditioned(composer.surrogate, run, refit=len(run.history) - run.fitted_at >= period)


def _with_local_candidate(composer: Composer, run: Run) -> Run:
    proposer = composer.local_proposer
    if (
        run.region is None
        and run.awaited is not None
        and not missing_derivative(proposer, run, run.awaited)
    ):
        # Before the design, a surrogate would have a single point to go by.
        blank = evolve(run, posterior=Ignorance([run.history[run.awaited].value]))
        run = start(proposer, _conditioned(composer, run) if run.informed else blank)
    return advance(proposer, composer.data_filter, run)


def _global_candidate(
    composer: Composer, run: Run, rng: np.random.Generator, lie: float | None, first: bool = False
) -> Proposal | None:
    proposer = composer.global_proposer
    posterior = with_stand_ins(composer.surrogate, run, lie)
    proposal = (proposer.propose_first if first else proposer.propose)(posterior, run, rng)
    if proposal is not None:
        contracts.check_global(proposer, proposal, run)
        x = run.task.snap(proposal.x[None])[0]
        if run.is_open(x):
            return evolve(proposal, x=x)
    # That neither side has found anything does not prove that nothing is left.
    anywhere = None if first or run.local else random_open_point(run, rng)
    if anywhere is None:
        return None
    gain = posterior.expected_improvement(anywhere[None], run.values.min())[0]
    return Proposal(anywhere, float(gain))


def _threshold(composer: Composer, run: Run, relative: bool = True) -> float:
    usable = [e.kind != "local" and not e.failed for e in run.history]
    initial = run.values[usable][: max(run.n_initial, 3)]
    # Under a large offset, EI never falls below the rounding of the values.
    rounding = _ROUNDING * abs(float(run.values.min())) * (composer.relative_tol > 0)
    return composer.absolute_tol + max(relative * composer.relative_tol * spread(initial), rounding)


def _halt(run: Run, explores: bool) -> Halt:
    if run.pending:
        return Halt.WAITING
    if explores:
        return Halt.EXHAUSTED
    return Halt.BUDGET if is_busy(run) else Halt.CONVERGED


def _issue_candidate(run: Run, chosen: Proposal, global_: Proposal | None) -> tuple[Step, Run]:
    is_local = chosen is run.local
    step = Step(
        chosen.x,
        "local" if is_local else "global",
        region_number=len(run.starts),
        global_gain=np.nan if global_ is None else global_.gain,
        local_gain=np.nan if run.local is None else run.local.gain,
        radius=np.nan if run.region is None else run.region.radius,
        position=chosen.position if is_local else None,
    )
    return issue(evolve(run, local=None) if is_local else run, step)
