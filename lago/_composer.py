"""Algorithm 1 of the paper, as a function from one state to the next. It evaluates nothing."""

from enum import Enum, auto
from typing import Any

import numpy as np
from attrs import evolve, field, frozen
from attrs.validators import instance_of

from lago import _contracts as contracts
from lago._checks import count, number
from lago._interfaces import DataFilter, GlobalProposer, LocalProposer, Selector, Surrogate
from lago._modelling import conditioned, with_point, with_stand_ins
from lago._records import Evaluation, Proposal, Region
from lago._run import Run, Step
from lago._sampling import random_open_point
from lago.local import TrustRegion
from lago.strategies import AcquisitionSearch, GammaSelector, LengthscaleFilter
from lago.surrogates import GaussianProcess

# A region whose candidates are ruled out this often in a row has nowhere left to go.
_MAX_RULED_OUT = 60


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
        refit_interval: Hyperparameters are refitted after this many evaluations, at least,
        refit_growth: and once the history has grown by this fraction.
        gradient_everywhere: Pay for a gradient at every point, as LAGO-grad does.
        absolute_tol: The early stop's threshold is this,
        relative_tol: plus this times the gap between the best and the median initial value.
        patience: How many global candidates in a row must promise less than the threshold.
    """

    surrogate: Surrogate = field(default=GaussianProcess(), validator=instance_of(Surrogate))
    global_proposer: GlobalProposer = field(
        default=AcquisitionSearch(), validator=instance_of(GlobalProposer)
    )
    local_proposer: LocalProposer = field(
        default=TrustRegion(), validator=instance_of(LocalProposer)
    )
    selector: Selector = field(default=GammaSelector(), validator=instance_of(Selector))
    data_filter: DataFilter = field(default=LengthscaleFilter(), validator=instance_of(DataFilter))
    design_per_dim: int = field(default=3, validator=count(1))
    refit_interval: int = field(default=1, validator=count(1))
    refit_growth: float = field(default=0.15, validator=number())
    gradient_everywhere: bool = False
    absolute_tol: float = field(default=0.0, validator=number())
    relative_tol: float = field(default=1e-14, validator=number())
    patience: int = field(default=20, validator=count(1))


def propose(
    composer: Composer, run: Run, may_stop: bool = True, lie: float | None = None
) -> tuple[Step, Run] | Halt:
    """The next thing to evaluate, and the run with that step pending."""
    rng = np.random.default_rng([run.seed, run.n_steps])
    if composer.gradient_everywhere:
        for index, evaluation in enumerate(run.history):
            if evaluation.gradient is None and _may_request(run, index, "gradient"):
                return _issue(run, Step(evaluation.x, "gradient", index))

    in_design = len(run.history) + len(run.pending) < run.n_initial
    if in_design or not run.kept or 2 * len(run.history) < run.n_initial:
        return _design_step(run, rng)

    if not run.informed:
        run = evolve(_conditioned(composer, run), informed=True)
        first = _global_candidate(composer, run, rng, lie, first=True)
        if first is not None:
            return _issue(run, Step(first.x, "informed"))

    run = _advance_region(composer, run)
    if run.awaited is None or run.best not in run.refined:
        run = _recentre(composer, run)
    if run.awaited is not None:
        kind = _missing(composer, run, run.awaited)
        if kind is not None and _may_request(run, run.awaited, kind):
            return _issue(run, Step(run.history[run.awaited].x, kind, run.awaited))

    local, busy = run.local, _region_is_busy(run)
    if not composer.selector.explores(run):
        if local is None:
            return Halt.WAITING if run.pending else Halt.BUDGET if busy else Halt.CONVERGED
        return _issue_candidate(run, local, None)

    run = _conditioned(composer, run)
    global_ = _global_candidate(composer, run, rng, lie)
    if global_ is None:
        if local is None:
            return Halt.WAITING if run.pending else Halt.EXHAUSTED
        return _issue_candidate(run, local, None)

    threshold = _threshold(composer, run)
    quiet_steps = run.quiet_steps + 1 if global_.gain < threshold else 0
    run = evolve(run, last_global=global_, quiet_steps=quiet_steps)
    local_is_quiet = not busy and (local is None or run.gain_over_best(local) < threshold)
    if may_stop and quiet_steps >= composer.patience and local_is_quiet:  # S1 and S2
        return Halt.TOLERANCE

    if local is None:
        return _issue_candidate(run, global_, global_)
    chosen = composer.selector.choose(local, global_, run)
    contracts.check_choice(composer.selector, chosen, local, global_)
    return _issue_candidate(run, chosen, global_)


def record(run: Run, step: Step | None, evaluation: Evaluation) -> Run:
    """The run after a value arrives: for `step`, or unasked."""
    index = len(run.history)
    # A late result for a region that has since moved is plain data.
    is_trial = step is not None and step in run.pending and _is_current_trial(step, run)
    run = evolve(settle(run, step), history=(*run.history, evaluation))
    if is_trial:
        return evolve(run, awaited=index, refined=run.refined | {index})
    return evolve(run, kept=with_point(run, index))


def amend(run: Run, index: int, cost: float, **derivatives: Any) -> Run:
    """The run with a gradient or a Hessian added to an evaluation."""
    old = run.history[index]
    new = evolve(old, cost=old.cost + cost, **derivatives)
    return evolve(run, history=(*run.history[:index], new, *run.history[index + 1 :]))


def settle(run: Run, step: Step | None) -> Run:
    """The run with `step` answered."""
    return evolve(run, pending=tuple(other for other in run.pending if other is not step))


def withdraw(run: Run, step: Step) -> Run:
    """The run with `step` unanswered, and free to be made again."""
    return evolve(settle(run, step), requested=run.requested - {(step.index, step.kind)})


def without_region(run: Run) -> Run:
    """The run with its best point up for a new region."""
    kept = run.kept if run.awaited is None else with_point(run, run.awaited)
    refined = run.refined - {run.best}
    return evolve(run, region=None, local=None, awaited=None, refined=refined, kept=kept)


def wants_gradient(composer: Composer, run: Run) -> bool:
    """Whether `propose` would now ask for the gradient at the latest evaluation."""
    index = len(run.history) - 1
    if composer.gradient_everywhere:
        return not run.history[index].failed
    if run.awaited != index:
        if not run.informed or composer.selector.next_centre(run) != index:
            return False
        run = evolve(run, region=None)
    return _missing(composer, run, index) == "gradient"


def _issue(run: Run, step: Step) -> tuple[Step, Run]:
    if step.index is not None:
        run = evolve(run, requested=run.requested | {(step.index, step.kind)})
    return step, evolve(run, pending=(*run.pending, step), n_steps=run.n_steps + 1)


def _issue_candidate(run: Run, chosen: Proposal, global_: Proposal | None) -> tuple[Step, Run]:
    is_local = chosen is run.local
    step = Step(
        chosen.x,
        "local" if is_local else "global",
        region_number=len(run.starts),
        global_gain=np.nan if global_ is None else global_.gain,
        local_gain=np.nan if run.local is None else run.local.gain,
        radius=np.nan if run.region is None else run.region.radius,
    )
    return _issue(evolve(run, local=None) if is_local else run, step)


def _design_step(run: Run, rng: np.random.Generator) -> tuple[Step, Run] | Halt:
    for position, x in enumerate(run.design):
        if run.is_open(x):
            return _issue(evolve(run, design=run.design[position + 1 :]), Step(x, "initial"))
    extra = random_open_point(run, rng)
    if extra is None:
        return Halt.WAITING if run.pending else Halt.EXHAUSTED
    return _issue(run, Step(extra, "initial"))


def _conditioned(composer: Composer, run: Run) -> Run:
    period = max(composer.refit_interval, composer.refit_growth * run.fitted_at)
    return conditioned(composer.surrogate, run, refit=len(run.history) - run.fitted_at >= period)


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
    if first or run.local is not None:
        return None
    # Neither side has anything, which does not prove that nothing is left.
    anywhere = random_open_point(run, rng)
    if anywhere is None:
        return None
    gain = posterior.expected_improvement(anywhere[None], run.values.min())[0]
    return Proposal(anywhere, float(gain))


def _threshold(composer: Composer, run: Run) -> float:
    initial = run.values[run.values < np.inf][: max(run.n_initial, 3)]
    return composer.absolute_tol + composer.relative_tol * float(np.median(initial) - initial.min())


def _may_request(run: Run, index: int, kind: str) -> bool:
    """Once only, and only if the budget leaves a value to use it on."""
    price = run.task.gradient_cost if kind == "gradient" else 0.0
    fresh = (index, kind) not in run.requested and not run.history[index].failed
    return fresh and price + 1 <= run.budget_left


def _missing(composer: Composer, run: Run, index: int) -> str | None:
    """The next derivative that the region needs at a point, and may still get."""
    proposer, evaluation = composer.local_proposer, run.history[index]
    if evaluation.failed:
        return None
    if run.region is not None and not proposer.wants_derivatives(run.region, evaluation):
        return None
    lacking = {
        "gradient": proposer.needs_gradient and evaluation.gradient is None,
        "hessian": proposer.needs_hessian and evaluation.hessian is None,
    }
    answered = run.requested - {(step.index, step.kind) for step in run.pending}
    return next((k for k in lacking if lacking[k] and (index, k) not in answered), None)


def _is_current_trial(step: Step, run: Run) -> bool:
    return step.kind == "local" and step.region_number == len(run.starts) and run.region is not None


def _region_is_busy(run: Run) -> bool:
    return run.awaited is not None or any(_is_current_trial(step, run) for step in run.pending)


def _recentre(composer: Composer, run: Run) -> Run:
    index = composer.selector.next_centre(run) if run.task.continuous.any() else None
    if index is None:
        return run
    contracts.check_centre(composer.selector, index, run)
    run = without_region(run) if run.awaited is not None else evolve(run, region=None, local=None)
    run = evolve(
        run,
        awaited=index,
        starts=(*run.starts, index),
        started_at=len(run.history),
        refined=run.refined | {index},
        kept=with_point(run, index),
        quiet_steps=0 if index == run.best else run.quiet_steps,
    )
    return _advance_region(composer, run)


def _advance_region(composer: Composer, run: Run) -> Run:
    """Start or update the region if the evaluation it awaits is complete, and let it propose."""
    if run.awaited is not None and not _missing(composer, run, run.awaited):
        take_in = _start_region if run.region is None else _update_region
        run = evolve(take_in(composer, run, run.awaited), awaited=None)
    region = run.region
    if region is None or region.ended or run.local is not None or _region_is_busy(run):
        return run

    proposer = composer.local_proposer
    for _ in range(_MAX_RULED_OUT):
        proposal = None if region.ended else proposer.propose(region, run.task)
        if proposal is None:
            break
        contracts.check_local(proposer, proposal, region, run.task)
        x = run.task.snap(proposal.x[None])[0]
        if run.is_open(x):
            return evolve(run, region=region, local=evolve(proposal, x=x))
        region = proposer.update(region, Evaluation(x, np.inf), run.task)
    return evolve(run, region=_ended(region, run))


def _ended(region: Region, run: Run) -> Region:
    assert run.posterior is not None
    radius = min(region.radius, float(np.min(run.posterior.lengthscale)) / 2)
    return evolve(region, ended=True, radius=radius)


def _start_region(composer: Composer, run: Run, index: int) -> Run:
    proposer, centre = composer.local_proposer, run.history[index]
    if proposer.needs_gradient and centre.gradient is None:
        return evolve(run, region=Region(centre, 0.0, ended=True))
    run = _conditioned(composer, run)
    assert run.posterior is not None
    region = proposer.start(centre, run.posterior, run)
    contracts.check_region(proposer, region, centre)
    return evolve(run, region=region)


def _update_region(composer: Composer, run: Run, index: int) -> Run:
    assert run.region is not None and run.posterior is not None
    trial, data_filter = run.history[index], composer.data_filter
    region = composer.local_proposer.update(run.region, trial, run.task)
    contracts.check_region(composer.local_proposer, region, run.region.centre, trial)
    run = evolve(run, region=_ended(region, run) if region.ended else region)
    if region.rough and run.task.noise is None:
        run = evolve(run, task=evolve(run.task, noise="gaussian"), fitted_at=0)
    if trial.failed or (region.centre is not trial and not data_filter.sees_rejected):
        return run

    kept = np.array(with_point(run, index))
    centre = int(run.task.distance(run.points[kept], region.centre.x).argmin())
    keep = data_filter.select(run.points[kept], centre, run.posterior.lengthscale, run.task)
    contracts.check_selection(data_filter, keep, len(kept), centre)
    return evolve(run, kept=tuple(kept[keep].tolist()))
