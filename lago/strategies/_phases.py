"""Selectors that stay on one side, or switch once: the paper's baselines."""

from abc import abstractmethod

from attrs import field, frozen

from lago._core.checks import count, number
from lago._core.interfaces import Selector
from lago._core.records import Proposal
from lago._core.run import Run


class _Switch(Selector):
    """Global steps until `is_due`, then one descent from the best point, which ends the run."""

    @abstractmethod
    def is_due(self, run: Run) -> bool:
        """Whether the global phase is over."""

    def next_centre(self, run: Run) -> int | None:
        # An early stop that is drawing near must not come before the descent.
        return run.best if not run.starts and (self.is_due(run) or run.quiet_steps) else None

    def explores(self, run: Run) -> bool:
        return not run.starts

    def choose(self, local: Proposal, global_: Proposal, run: Run) -> Proposal:
        return local if run.starts else global_


@frozen
class GlobalOnly(Selector):
    """Plain Bayesian optimisation: no region is ever started."""

    def next_centre(self, run: Run) -> int | None:
        return None

    def choose(self, local: Proposal, global_: Proposal, run: Run) -> Proposal:
        return global_


@frozen
class LocalOnly(_Switch):
    """One descent from the best initial point."""

    def is_due(self, run: Run) -> bool:
        return True


@frozen(kw_only=True)
class SwitchOnEI(_Switch):
    """BO-LOCAL-ACQ: descend once `patience` global steps in a row had an EI below `threshold`."""

    threshold: float = field(default=1e-3, validator=number())
    patience: int = field(default=5, validator=count(1))

    def is_due(self, run: Run) -> bool:
        gains = [e.gain for e in run.history if e.kind == "global"][-self.patience :]
        return len(gains) == self.patience and max(gains) < self.threshold


@frozen(kw_only=True)
class SwitchOnBudget(_Switch):
    """BO-LOCAL-SPLIT: descend once `share` of the budget is spent. It needs a finite budget."""

    share: float = field(default=0.5, validator=number(0, 1))

    def is_due(self, run: Run) -> bool:
        if run.budget_left == float("inf"):
            raise ValueError("SwitchOnBudget needs a budget: give the Optimizer `n_calls`")
        return run.global_cost >= self.share * (run.global_cost + run.budget_left)
