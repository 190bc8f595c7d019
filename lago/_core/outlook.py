"""Where a descent that has not ended is going, once that is plain."""

import numpy as np
from scipy.spatial.distance import pdist

from lago._core.records import Ending, has_curvatures
from lago._core.run import Run

# A descent is joining a known basin once it is this near a better point, in a cube of up to five
# dimensions, and has come so far that this share of its first distance is left.
_JOINING_DISTANCE, _JOINING_SHARE = 0.05, 0.3
# Gains shrink from step to step, so this many times the next one is more than is left to gain.
_GAINS_LEFT = 30
# Along a curved valley they do not. Below this chance of a miss, that doubt is the larger one.
_DOUBT = 0.3
# Values that differ by less than this share of their spread may belong to one flat valley.
_DISTINCT = 1e-6
# A descent is slow if its latest steps gained less than this share of the value at a steady rate.
# It has come to rest if so few of them gained less than that share, and the next promises no more.
_LITTLE, _FEW, _NOTHING = 0.05, 4, 1e-5


def nearness(run: Run) -> float:
    """Points within this distance are taken to be in one basin. Minima may show it to be less."""
    usual = _JOINING_DISTANCE * max(1, run.task.n_dims / 5) ** 0.5
    minima = [each.centre for each in run.descents if each.report.ending is Ending.CONVERGED]
    if len(minima) < 2:
        return float(usual)
    differ = pdist(run.values[minima, None]) > _DISTINCT * run.spread
    return float(np.min(pdist(run.points[minima])[differ] / 2, initial=usual))


def joins(run: Run) -> int | None:
    """The index of the better point, not its own, that the descent has come to."""
    assert run.region is not None
    is_better = run.scores < run.region.merit
    is_better[list(run.track.visited)] = False
    if not len(better := np.flatnonzero(is_better)):
        return None
    at_start, now = (
        run.task.distance(run.points[better], x)
        for x in (run.points[run.track.path[0]], run.region.centre.x)
    )
    is_near = now.min() < _JOINING_SHARE * at_start.min() and now.min() < nearness(run)
    return int(better[now.argmin()]) if is_near else None


def prospect(run: Run) -> float:
    """The most that the descent may yet gain on the best value. Below 0 it cannot win."""
    assert run.region is not None
    if run.local is None or len(run.track.trials) < 2 or run.violations[run.best]:
        return np.inf
    left = _GAINS_LEFT * run.local.gain * max(1, _DOUBT / run.miss_chance)
    return left - (run.region.merit - run.target) * (run.best not in run.track.trials)


def is_slow(run: Run) -> bool:
    """Whether the descent has gone on for long, and neither gains much nor draws to a close."""
    if run.region is None:
        return False
    c, centre = int(run.task.continuous.sum()), run.region.centre
    # So many steps teach a descent its curvatures, and so many values stand for one step.
    n_learning = c * (not has_curvatures(centre))
    n_values = 1 + c // 2 * (centre.gradient is None)
    gain, late, size = _latest_gains(run, (20 + 2 * n_learning) * n_values)
    return gain < _LITTLE * size and late > 0.1 * gain


def is_at_rest(run: Run) -> bool:
    """Whether a descent that knows its curvatures, and so should have ended, no longer gains.

    It is on a plateau, or has a long proof before it.
    """
    if run.region is None or run.local is None or run.task.has_probes:
        return False
    gain, _, size = _latest_gains(run, _FEW)
    return has_curvatures(run.region.centre) and max(gain, run.local.gain) < _NOTHING * size


def _latest_gains(run: Run, n: int) -> tuple[float, float, float]:
    """Of the last n trials, and of the later half of them; and the size to measure them by."""
    track, path = run.track, np.array(run.track.path)
    if len(track.trials) - track.n_asides < 2 * n:
        return np.inf, np.inf, 1.0
    first, early, middle, last = (
        run.values[path[path <= index][-1]]
        for index in (path[0], track.trials[-n], track.trials[-n // 2], track.trials[-1])
    )
    size = min(abs(last), abs(first - last)) + 1e-300
    return abs(early - last), abs(middle - last), size
