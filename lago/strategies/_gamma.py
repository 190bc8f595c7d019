"""The paper's γ-comparison, and the default's reasons to overrule it."""

from itertools import takewhile

import numpy as np
from attrs import field, frozen
from scipy.spatial.distance import cdist

from lago._core.checks import number
from lago._core.interfaces import Selector
from lago._core.records import Proposal
from lago._core.run import Run

# A descent keeps the turn until this many of its steps in a row have gone badly.
_MAX_FAILURES = 12
# The last of the budget, in local steps, goes to an unfinished region.
_RESERVE_STEPS = 10
# A descent is joining a known basin once it is this near a better point, in the cube, and has
# come so far that this share of its first distance is left.
_JOINING_DISTANCE = 0.05
_JOINING_SHARE = 0.3
# Gains shrink from step to step, so this many times the next one is more than is left to gain.
_GAINS_LEFT = 30
# Global steps have stalled once they have cost this share of the last descent, and 2·d.
_IDLE_SHARE = 0.3
# Under constraints a global step seldom beats a minimum on their edge, and this stands for 2·d.
_CONSTRAINED_IDLE = 3
# Every so many starts, only the very best points count: the better basin may be a ripple away.
_GREEDY_START = 3
# The fewest and the most points that count as good.
_N_GOOD = (3, 40)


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
    better = run.scores[before] < run.region.merit
    if not better.any():
        return False
    rivals = run.points[before][better]
    at_start, now = (
        run.task.distance(rivals, x).min() for x in (run.points[run.starts[-1]], centre.x)
    )
    if now < min(_JOINING_DISTANCE, _JOINING_SHARE * at_start):
        return True
    steps = sum(e.kind == "local" for e in run.history[run.started_at :])
    return steps >= 2 and _GAINS_LEFT * run.local.gain < run.region.merit - run.target


def _has_stalled(run: Run) -> bool:
    """Whether the last descent is over, exploring since has failed, and another is affordable."""
    if run.region is None or not (run.region.ended or _cannot_win(run)):
        return False
    since = run.history[run.started_at :]
    descent = run.task.gradient_cost + sum(e.cost for e in since if e.kind == "local")
    idle = sum(e.cost for e in takewhile(lambda e: e.kind != "local", reversed(since)))
    least = _CONSTRAINED_IDLE if run.task.limits else 2 * run.task.n_dims
    patience = max(least, _IDLE_SHARE * descent)
    return idle >= patience and run.budget_left >= 2 * descent


def _loneliest_good_point(run: Run) -> int | None:
    """Nearest-better clustering: a point far from all better ones is likely in its own basin."""
    values = run.merits
    unseen = [int(i) for i in np.argsort(values) if i not in run.refined and values[i] < np.inf]
    if run.task.limits and unseen and len(run.starts) % _GREEDY_START == 2:
        # Merit mostly tells how near a point is to the limits, not how good its basin is.
        visited = run.points[sorted(run.refined)]
        return unseen[int(cdist(run.points[unseen], visited).min(axis=1).argmax())]
    is_greedy = len(run.starts) % _GREEDY_START == 0
    good = unseen[: np.clip(0 if is_greedy else len(unseen) // 2, *_N_GOOD)]
    distances = cdist(run.points[good], run.points)
    gaps = np.where(values < values[good, None], distances, np.inf).min(axis=1)
    scores = np.where(gaps < np.inf, gaps / np.sqrt(np.arange(1, len(good) + 1)), -1.0)
    return good[scores.argmax()] if (scores >= 0).any() else None
