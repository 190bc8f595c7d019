"""When a descent is dropped, when another is due, and which evaluated point it starts from."""

import numpy as np
from scipy.spatial.distance import cdist

from lago._core.outlook import prospect
from lago._core.records import Ending
from lago._core.run import Run
from lago.strategies._plateaus import idle_at_best, is_lifeless

# Global steps have stalled once they have cost this share of the last descent, and two steps of it.
_IDLE_SHARE = 0.3
# Under constraints a global step seldom beats a minimum on their edge, and this stands for those.
_CONSTRAINED_IDLE = 3
# With many workers, global steps keep this share of them, if the surrogate has full insight.
_GLOBAL_SHARE = 0.25
_NEARLY_SURE = 0.1
_SHORT_DESCENT = 10  # Steps
# Under constraints, every so many starts are as far from the others as can be.
_FAR_START = 3
# The fewest and the most points that count as good.
_N_GOOD = (3, 40)


def trusts_descents_alone(run: Run) -> bool:
    """Whether descents are cheap and the surrogate is poor, so global steps only start them."""
    task = run.task
    is_cheap = task.loss is not None or 2 * task.gradient_cost < task.continuous.sum()
    is_plain = task.noise is None and task.limits is None
    if not (is_cheap and is_plain):
        return False
    return bool(run.is_blind or is_lifeless(run, run.best) or idle_at_best(run).any())


def cannot_win(run: Run) -> bool:
    """Whether a descent levels off too high, joins a known basin, or switches a model off."""
    if run.local is None or run.region is None:
        return False
    centre = run.region.centre
    if centre.residuals is not None and is_lifeless(run, run.index_of(centre)):
        return True
    if run.track.outlook is Ending.JOINED:
        return True
    # A fit's last calls are better spent on showing its rivals than on yet another search.
    is_winding_down = run.miss_chance < 0.03 or 3 * run.budget_left < len(run.history)
    if prospect(run) >= 0 or (run.task.loss and is_winding_down):
        return False
    # A first Hessian that no surrogate chose may be far too high, and the gains still growing.
    gains = [run.history[index].gain for index in run.track.trials[-2:]]
    return not (trusts_descents_alone(run) and run.local.gain > max(gains))


def has_room(run: Run) -> bool:
    """Whether global steps have their share of the workers, so that a free one may descend."""
    n_global = sum(step.index is None and step.kind != "local" for step in run.pending)
    needed = _SHORT_DESCENT * (1 + run.task.gradient_cost) * len(run.regions)
    has_share = n_global >= _GLOBAL_SHARE * run.insight**2 * len(run.pending)
    return has_share and run.budget_left >= needed


def has_stalled(run: Run) -> bool:
    """Whether exploring since the last descent has failed, and another is affordable."""
    task, since = run.task, slice(run.latest_start, None)
    descent = task.gradient_cost + run.history.costs[list(run.track.trials)].sum()
    idle = run.history.costs[since] @ ~run.history.is_local[since]
    price = 1 if task.loss else 1 + task.gradient_cost
    least = _CONSTRAINED_IDLE if task.limits else 2 * min(price, task.n_dims)
    patience = max(least, _IDLE_SHARE * descent)
    # Most descents are dropped early, so even a part of one is worth starting.
    needed = min(2 * descent, _SHORT_DESCENT * (1 + task.gradient_cost))
    if trusts_descents_alone(run):
        patience = max(1, 2 * run.insight * patience * run.is_blind)
    # Only descents lower the chance of a miss much, and once it is low, that is all that is left.
    patience *= 1 if run.miss_chance > _NEARLY_SURE else 1 / 4
    return bool(idle >= patience and run.budget_left >= needed)


def next_start(run: Run) -> int | None:
    unseen = [i for i in np.argsort(run.merits).tolist() if i not in run.refined]
    unseen = [i for i in unseen if not (run.history[i].failed or is_lifeless(run, i))]
    if trusts_descents_alone(run):
        return max(unseen, default=None)
    return _loneliest_good_point(run, unseen)


def _loneliest_good_point(run: Run, unseen: list[int]) -> int | None:
    """Nearest-better clustering: a point far from all better ones is likely in its own basin."""
    values = run.merits
    if run.task.limits and unseen and len(run.starts) % _FAR_START == 2:
        # Merit mostly tells how near a point is to the limits, not how good its basin is.
        visited = run.points[sorted(run.refined)]
        return unseen[int(cdist(run.points[unseen], visited).min(axis=1).argmax())]
    good = unseen[: np.clip(len(unseen) // 2, *_N_GOOD)]
    distances = cdist(run.points[good], run.points)
    gaps = np.where(values < values[good, None], distances, np.inf).min(axis=1)
    scores = np.where(gaps < np.inf, gaps / np.sqrt(np.arange(1, len(good) + 1)), -1.0)
    return good[scores.argmax()] if (scores >= 0).any() else None
