"""Keeps a run's posterior in step with its data, and asks it for the global candidate."""

import logging
import math

import numpy as np
from attrs import evolve

from lago._algorithm.composer import Composer
from lago._algorithm.feasibility import chance_from
from lago._core import contracts
from lago._core.interfaces import Surrogate
from lago._core.posterior import Posterior
from lago._core.records import Array, Evaluation, Proposal
from lago._core.run import Run

_logger = logging.getLogger("lago")
_NUMERICAL_TROUBLE = (np.linalg.LinAlgError, ArithmeticError)


class Ignorance(Posterior):
    """Stands in until the surrogate's first fit succeeds."""

    def __init__(self, values: list[float]) -> None:
        self.level, self.spread = min(values), min(max(values) - min(values), 1e300)

    def predict(self, points: Array) -> tuple[Array, Array]:
        return np.full(len(points), self.level), np.full(len(points), self.spread)


def conditioned(composer: Composer, run: Run) -> Run:
    """`run` with a posterior on the kept evaluations, or the last good one."""
    surrogate, data = composer.surrogate, tuple(run.history[i] for i in run.kept)
    period = max(composer.refit_interval, composer.refit_growth * run.fitted_at)
    previous = None if isinstance(run.posterior, Ignorance) else run.posterior
    if data == run.conditioned_on and run.posterior is not None:
        return run
    seen = _believed(data, run)
    try:
        if refit := len(run.history) - run.fitted_at >= period or previous is None:
            run = evolve(run, fitted_at=len(run.history))
            posterior = surrogate.fit(seen, run.task, previous)
            contracts.check_posterior(surrogate, posterior, data[-1].x)
            run = evolve(run, insight=_insight(posterior, run.task.n_dims))
        else:
            assert previous is not None
            posterior = surrogate.condition(seen, run.task, previous)
        run = evolve(run, chance=chance_from(data, run, refit))
    except _NUMERICAL_TROUBLE as error:
        _logger.info("Keeping the last good surrogate after %r", error)
        posterior = previous or Ignorance([e.value for e in data])
    return evolve(run, posterior=posterior, conditioned_on=data)


def _believed(data: tuple[Evaluation, ...], run: Run) -> tuple[Evaluation, ...]:
    """Without their derivatives, if the gradient has been found wrong."""
    if not run.is_gradient_wrong:
        return data
    return tuple(evolve(e, gradient=None, hessian=None) for e in data)


def _insight(posterior: Posterior, n_dims: int) -> float:
    mean, std = posterior.predict(np.random.default_rng(0).random((50, n_dims)))
    explained, left = float(mean.std()), float(np.median(std))
    return (explained / math.hypot(explained, left)) ** 2 if 0 < explained < np.inf else 0.0


def global_candidate(
    composer: Composer, run: Run, rng: np.random.Generator, lie: float | None, first: bool = False
) -> Proposal | None:
    proposer = composer.global_proposer
    posterior = _with_stand_ins(composer.surrogate, run, lie)
    proposal = (proposer.propose_first if first else proposer.propose)(posterior, run, rng)
    if proposal is not None:
        contracts.check_global(proposer, proposal, run)
        x = run.task.snap(proposal.x[None])[0]
        if run.is_open(x):
            return evolve(proposal, x=x)
    # That neither side has found anything does not prove that nothing is left.
    anywhere = None if first or run.local else run.random_open_point(rng)
    if anywhere is None:
        return None
    gain = posterior.expected_improvement(anywhere[None], run.target)
    return Proposal(anywhere, float((gain * np.exp(run.log_chance(anywhere[None])))[0]))


def _with_stand_ins(surrogate: Surrogate, run: Run, lie: float | None) -> Posterior:
    """The posterior as if the pending and the failed points had values.

    Each gets its own predicted value, which removes the uncertainty there and leaves the mean
    alone, but never one below the best. `lie`, if given, is used for the pending ones instead.
    """
    assert run.posterior is not None
    pending = [step.x for step in run.pending if step.index is None]
    points = np.array([*run.points[run.values == np.inf], *pending])
    if len(points) == 0 or isinstance(run.posterior, Ignorance):
        return run.posterior
    known = run.values[run.values < np.inf]
    values = np.clip(run.posterior.unwarp(run.posterior.mean(points)), known.min(), known.max())
    if lie is not None and pending:
        values[-len(pending) :] = lie
    data = (*run.conditioned_on, *map(Evaluation, points, values))
    data = _believed(data, run)
    try:
        return surrogate.condition(data, run.task, run.posterior)
    except _NUMERICAL_TROUBLE:
        return run.posterior
