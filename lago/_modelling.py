"""Keeps a run's posterior in step with its data."""

import logging

import numpy as np
from attrs import evolve

from lago import _contracts as contracts
from lago._interfaces import Surrogate
from lago._posterior import Posterior
from lago._records import Array, Evaluation
from lago._run import Run

_logger = logging.getLogger("lago")
_NUMERICAL_TROUBLE = (np.linalg.LinAlgError, ArithmeticError)


class Ignorance(Posterior):
    """Stands in until the surrogate's first fit succeeds."""

    def __init__(self, values: list[float]) -> None:
        self.level, self.spread = min(values), min(max(values) - min(values), 1e300)

    def predict(self, points: Array) -> tuple[Array, Array]:
        return np.full(len(points), self.level), np.full(len(points), self.spread)


def conditioned(surrogate: Surrogate, run: Run, refit: bool) -> Run:
    """`run` with a posterior on the kept evaluations, or the last good one."""
    data = tuple(run.history[i] for i in run.kept)
    previous = None if isinstance(run.posterior, Ignorance) else run.posterior
    if data == run.conditioned_on and run.posterior is not None:
        return run
    try:
        if refit or previous is None:
            run = evolve(run, fitted_at=len(run.history))
            posterior = surrogate.fit(data, run.task, previous)
            contracts.check_posterior(surrogate, posterior, data[-1].x)
        else:
            posterior = surrogate.condition(data, run.task, previous)
    except _NUMERICAL_TROUBLE as error:
        _logger.info("Keeping the last good surrogate after %r", error)
        posterior = previous or Ignorance([e.value for e in data])
    return evolve(run, posterior=posterior, conditioned_on=data)


def with_stand_ins(surrogate: Surrogate, run: Run, lie: float | None) -> Posterior:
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
    try:
        return surrogate.condition(data, run.task, run.posterior)
    except _NUMERICAL_TROUBLE:
        return run.posterior
