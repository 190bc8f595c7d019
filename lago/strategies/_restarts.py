"""When a descent is dropped, when another is due, and which evaluated point it starts from."""

from itertools import takewhile

import numpy as np
from scipy.spatial.distance import cdist

from lago._core.run import Run

# A descent is joining a known basin once it is this near a better point, in a cube of up to five
# dimensions, and has come so far that this share of its first distance is left.
_JOINING_DISTANCE = 0.05
_JOINING_SHARE = 0.3
# Gains shrink from step to step, so this many times the next one is more than is left to gain.
_GAINS_LEFT = 30
# Global steps have stalled once they have cost this share of the last descent, and two steps of it.
_IDLE_SHARE = 0.3
# Under constraints a global step seldom beats a minimum on their edge, and this stands for those.
_CONSTRAINED_IDLE = 3
_SHORT_DESCENT = 10  # Steps
# Every so many starts, only the very best points count: the better basin may be a ripple away.
_GREEDY_START = 3
# The fewest and the most points that count as good.
_N_GOOD = (3, 40)
# A model does nothing where, over this distance, its residuals change by less than that share of
# their size and of their change elsewhere.
# So many evaluations for each variable may go to finding a place where it does.
_APART, _FAINT, _SEARCH_FOR_LIFE = 0.2, 0.1, 15


def trusts_descents_alone(run: Run) -> bool:
    """Whether descents are cheap and the surrogate is poor, so global steps only start them."""
    task = run.task
    is_cheap = task.loss is not None or 2 * task.gradient_cost < task.continuous.sum()
    is_plain = task.noise is None and task.limits is None
    return bool(is_cheap and is_plain and (run.is_blind or is_lifeless(run, run.best)))


def is_lifeless(run: Run, index: int) -> bool:
    """Whether a fit's model does nothing at a point, as with a peak outside the data."""
    point, n = run.history[index], len(run.history)
    has_time = n < min(_SEARCH_FOR_LIFE * run.task.n_dims, run.budget_left)
    if point.residuals is None or run.task.limits or not has_time:
        return False
    others = [e for e in run.history if e.kind != "local"]
    if point.residual_jacobian is None:
        far = [e.residuals for e in others if np.linalg.norm(e.x - point.x) > _APART]
        changes = [np.linalg.norm(r - point.residuals) for r in far if r is not None]
    else:
        slopes = [e.residual_jacobian for e in (point, *others) if e.residual_jacobian is not None]
        changes = [_APART * np.linalg.norm(jacobian) for jacobian in slopes]
    own = changes[0] if point.residual_jacobian is not None else min(changes, default=np.inf)
    # A weak signal is weak everywhere, and no reason to look elsewhere.
    size = np.linalg.norm(point.residuals)
    return bool(own < _FAINT * np.clip(max(changes, default=0), _FAINT**2 * size, size))


def best_start(run: Run) -> int | None:
    """The best point at which a descent has something to go by."""
    if not is_lifeless(run, run.best):
        return run.best
    ranked = np.argsort(run.values)[: np.isfinite(run.values).sum()].tolist()
    return next((index for index in ranked if not is_lifeless(run, index)), None)


def cannot_win(run: Run) -> bool:
    """Whether a descent levels off too high, joins a known basin, or switches a model off."""
    if run.local is None or run.region is None:
        return False
    centre, before = run.region.centre, slice(run.started_at)
    if centre.residuals is not None and is_lifeless(run, run.index_of(centre)):
        return True
    better = run.scores[before] < run.region.merit
    if not better.any():
        return False
    rivals = run.points[before][better]
    at_start, now = (
        run.task.distance(rivals, x).min() for x in (run.points[run.starts[-1]], centre.x)
    )
    near = _JOINING_DISTANCE * max(1, run.task.n_dims / 5) ** 0.5
    if now < min(near, _JOINING_SHARE * at_start):
        return True
    gains = [e.gain for e in run.history[run.started_at :] if e.kind == "local"]
    is_rival = run.starts[-1] in run.ends
    is_too_high = _GAINS_LEFT * run.local.gain < run.region.merit - run.target
    # A first Hessian that no surrogate chose may be far too high, and the gains still growing.
    is_rising = trusts_descents_alone(run) and run.local.gain > max(gains[-2:], default=0)
    return len(gains) >= 2 and is_too_high and not (is_rising or is_rival)


def has_stalled(run: Run) -> bool:
    """Whether the last descent is over, exploring since has failed, and another is affordable."""
    if run.region is None or not (run.region.ended or cannot_win(run)):
        return False
    task, since = run.task, run.history[run.started_at :]
    descent = task.gradient_cost + sum(e.cost for e in since if e.kind == "local")
    idle = sum(e.cost for e in takewhile(lambda e: e.kind != "local", reversed(since)))
    # A surrogate that is sure of having found the minimum is on its way to the early stop.
    price = task.n_dims if run.quiet_steps else 1 if task.loss else 1 + task.gradient_cost
    least = _CONSTRAINED_IDLE if task.limits else 2 * min(price, task.n_dims)
    patience, needed = max(least, _IDLE_SHARE * descent), 2 * descent
    if trusts_descents_alone(run):
        patience = max(1, 2 * run.insight * patience * run.is_blind)
        # Even a part of a descent is then worth more than global steps.
        needed = min(needed, _SHORT_DESCENT * (1 + task.gradient_cost))
    return idle >= patience and run.budget_left >= needed


def next_start(run: Run) -> int | None:
    # A fit's last calls are better spent on showing its rivals than on yet another search.
    is_winding_down = run.quiet_steps or 3 * run.budget_left < len(run.history)
    if run.task.loss and is_winding_down and (rival := _unfinished_rival(run)) is not None:
        return rival
    unseen = [i for i in np.argsort(run.merits).tolist() if i not in run.refined]
    unseen = [i for i in unseen if not (run.history[i].failed or is_lifeless(run, i))]
    if trusts_descents_alone(run):
        return max(unseen, default=None)
    return _loneliest_good_point(run, unseen)


def _unfinished_rival(run: Run) -> int | None:
    """The lowest point at which a descent was dropped, unless it is near a lower one."""
    finished = {*run.starts, *(descent.centre for descent in run.descents)}
    for index in sorted(set(run.ends) - finished, key=run.merits.item):
        lower = run.points[run.merits < run.merits[index]]
        if (run.task.distance(lower, run.points[index]) > _JOINING_DISTANCE).all():
            return index
    return None


def _loneliest_good_point(run: Run, unseen: list[int]) -> int | None:
    """Nearest-better clustering: a point far from all better ones is likely in its own basin."""
    values = run.merits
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
