"""The paper's γ-comparison, and the default's reasons to overrule it."""

from attrs import field, frozen

from lago._core.checks import number
from lago._core.interfaces import Selector
from lago._core.outlook import is_at_rest, is_slow
from lago._core.records import Proposal
from lago._core.run import Run
from lago.strategies._plateaus import best_start, is_lifeless
from lago.strategies._restarts import cannot_win, has_room, has_stalled, next_start

# A descent keeps the turn until this many of its steps in a row have gone badly.
_MAX_FAILURES = 12
# The last of the budget, in local steps, goes to an unfinished region.
_RESERVE_STEPS = 10
# A descent that is stuck or slow is held to this share of the calls.
_SLOW_SHARE = 1 / 3


@frozen(kw_only=True)
class GammaSelector(Selector):
    """Goes global exactly when EI exceeds γ times the local gain, unless a descent has the turn.

    Attributes:
        gamma: The paper's γ. A larger one favours local steps.
        persist: Give a descent the turn while it makes progress, and at the end of the budget.
            Otherwise its last digits, whose gain is tiny, wait for EI to decay everywhere.
            Turn it off to let γ decide every step.
        other_basins: When global steps stall, descend from a good point far from any better
            one. That descent loses the turn once it cannot win. Where descents are cheap and
            `run.is_blind`, a single global step may lie between two of them. With `persist`, the
            descents stay alive side by side, and one that is slow gives way to others.
    """

    gamma: float = field(default=1.0, validator=number())
    persist: bool = True
    other_basins: bool = True

    @property
    def descends_first(self) -> bool:
        return self.persist

    @property
    def keeps_descents(self) -> bool:
        # A subclass may have been written for one descent at a time.
        return self.persist and self.other_basins and type(self) is GammaSelector

    def choose(self, local: Proposal, global_: Proposal, run: Run) -> Proposal:
        if self.other_basins and (is_lifeless(run, run.best) or self._gives_way(run)):
            return global_
        return global_ if global_.gain > self.gamma * run.gain_over_best(local) else local

    def explores(self, run: Run) -> bool:
        if not self.persist or run.local is None or run.region is None or cannot_win(run):
            return True
        reserve = _RESERVE_STEPS * (1 + run.task.gradient_cost)
        is_stuck = run.region.failures >= _MAX_FAILURES and run.budget_left > reserve
        is_owed = self.keeps_descents and 0 < _share_of(run) < _SLOW_SHARE
        return (is_stuck and not is_owed) or self._gives_way(run)

    def _gives_way(self, run: Run) -> bool:
        """The last digits and the proof are dear there, and wasted if a better minimum turns up."""
        if not self.keeps_descents or (share := _share_of(run)) < _SLOW_SHARE:
            return False
        can_wait = run.budget_left > 2 * share * run.history.costs.sum()
        return bool(can_wait and (is_slow(run) or is_at_rest(run)))

    def next_centre(self, run: Run) -> int | None:
        best = best_start(run) if self.other_basins else run.best
        if best not in run.refined:
            return best
        # A miss has a chance below 1 only if the noise lets descents converge.
        is_smooth = run.task.noise is None or run.miss_chance < 1
        if not (self.other_basins and is_smooth):
            return None
        if run.pending and self.keeps_descents:
            is_due = has_room(run)
        else:
            is_over = run.region and (run.region.ended or cannot_win(run) or self._gives_way(run))
            is_due = bool(is_over) and has_stalled(run)
        return next_start(run) if is_due else None


def _share_of(run: Run) -> float:
    """What the descent has had of all that is spent."""
    costs = run.history.costs
    return float(costs[list(run.track.trials)].sum() / costs.sum())
