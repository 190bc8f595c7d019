"""GP-Hedge: a portfolio of global proposers."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, field, frozen
from attrs.validators import deep_iterable, min_len
from scipy.special import softmax

from lago._core.checks import instance, number
from lago._core.interfaces import GlobalProposer
from lago._core.posterior import Posterior
from lago._core.records import Proposal
from lago._core.run import Run


@frozen
class Hedge(GlobalProposer):
    """Draws one of several proposers' candidates, favouring those whose past ones look good.

    Attributes:
        proposers: The portfolio. The first one also picks the informed point.
        eta: How strongly the record counts; 0 draws evenly.
    """

    proposers: Sequence[GlobalProposer] = field(
        validator=deep_iterable(instance(GlobalProposer), min_len(1))
    )
    eta: float = field(default=1.0, validator=number())

    @property
    def handles_constraints(self) -> bool:
        return all(proposer.handles_constraints for proposer in self.proposers)

    def propose_first(
        self, posterior: Posterior, run: Run, rng: np.random.Generator
    ) -> Proposal | None:
        return self.proposers[0].propose_first(posterior, run, rng)

    def propose(self, posterior: Posterior, run: Run, rng: np.random.Generator) -> Proposal | None:
        rewards, before = np.zeros(len(self.proposers)), [None] * len(self.proposers)
        if run.last_global is not None and run.last_global.memory is not None:
            rewards, before = run.last_global.memory
            # Over the values' range, so that the objective's scale does not matter.
            scale = np.ptp(run.values[run.values < np.inf]) or 1.0
            means = posterior.mean(np.array([nominee.x for nominee in before]))
            rewards = rewards - (means - means.min()) / scale
        nominees = []
        for proposer, last in zip(self.proposers, before, strict=True):
            nominee = proposer.propose(posterior, evolve(run, last_global=last), rng)
            if nominee is None:
                return None
            nominees.append(nominee)
        drawn = rng.choice(len(nominees), p=softmax(self.eta * rewards))
        return evolve(nominees[drawn], memory=(rewards, nominees))
