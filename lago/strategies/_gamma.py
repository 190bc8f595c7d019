"""The paper's γ-comparison, and the default's reasons to overrule it."""

from itertools import takewhile

import numpy as np
from attrs import field, frozen
from scipy.spatial.distance import cdist

from lago._checks import number
from lago._interfaces import Selector
from lago._records import Proposal
from lago._run import Run

# A descent keeps the turn until this many of its steps in a row have gone badly.
_MAX_FAILURES = 12
# The last of the budget, in local steps, goes to an unfinished region.
_RESERVE_STEPS = 10


@frozen(kw_only=True)
class GammaSelector(Selector):
    """Goes global exactly when EI exceeds γ times the local gain, unless a descent has the turn.

    Attributes:
        gamma: The paper's γ. A larger one favours local steps.
        persist: Give a descent the turn while it makes progress, and at the end of the budget.
            Otherwise its last digits, whose gain is tiny, wait for EI to decay everywhere.
            Turn it off to let γ decide every step.
        other_basins: When global steps stall, descend from a good point far from any better
            one. That descent loses the turn once it cannot win.
    """

    gamma: float = field(default=1.0, validator=number())
    persist: bool = True
    other_basins: bool = True

    @property
    def descends_first(self) -> bool:
        return self.persist

    def choose(self, local: Proposal, global_: Proposal, run: Run) -> Proposal:
        return global_ if global_.gain > self.gamma * run.gain_over_best(local) else local

    def explores(self, run: Run) -> bool:
        if not self.persist or run.local is None or run.region is None or _cannot_win(run):
            return True
        reserve = _RESERVE_STEPS * (1 + run.task.gradient_cost)
        return run.region.failures >= _MAX_FAILURES and run.budget_left > reserve

    def next_centre(self, run: Run) -> int | None:
        if run.best not in run.refined:
            return run.best
        if self.other_basins and run.task.noise is None and _has_stalled(run):
            return _loneliest_good_point(run)
        return None


def _cannot_win(run: Run) -> bool:
    """Whether a descent in another basin is levelling off too high, or joining a known one."""
    if run.local is None or run.region is None:
        return False
    centre, before = run.region.centre, slice(run.started_at)
    better = run.values[before] < centre.value
    if not better.any():
        return False
    rivals = run.points[before][better]
    at_start, now = (
        run.task.distance(rivals, x).min() for x in (run.points[run.starts[-1]], centre.x)
    )
    if now < min(0.05, 0.3 * at_start):
        return True
    steps = sum(e.kind == "local" for e in run.history[run.started_at :])
    return steps >= 2 and 30 * run.local.gain < centre.value - run.values.min()


def _has_stalled(run: Run) -> bool:
    """Whether the last descent is over, exploring since has failed, and another is affordable."""
    if run.region is None or not (run.region.ended or _cannot_win(run)):
        return False
    since = run.history[run.started_at :]
    descent = run.task.gradient_cost + sum(e.cost for e in since if e.kind == "local")
    idle = sum(e.cost for e in takewhile(lambda e: e.kind != "local", reversed(since)))
    return idle >= max(2 * run.task.n_dims, 0.3 * descent) and run.budget_left >= 2 * descent


def _loneliest_good_point(run: Run) -> int | None:
    """Nearest-better clustering: a point far from all better ones is likely in its own basin."""
    values = run.values
    unseen = [int(i) for i in np.argsort(values) if i not in run.refined and values[i] < np.inf]
    # Every third time, only the very best: the better basin may be a ripple away.
    n_good = 3 if len(run.starts) % 3 == 0 else min(max(3, len(unseen) // 2), 40)
    good = unseen[:n_good]
    distances = cdist(run.points[good], run.points)
    gaps = np.where(values < values[good, None], distances, np.inf).min(axis=1)
    scores = np.where(gaps < np.inf, gaps / np.sqrt(np.arange(1, len(good) + 1)), -1.0)
    return good[scores.argmax()] if (scores >= 0).any() else None
