"""The chance that a lower minimum has been missed, from where the descents have led."""

import numpy as np
from attrs import evolve
from scipy.spatial.distance import cdist

from lago._algorithm.endings import are_level
from lago._algorithm.lanes import record_of
from lago._core.outlook import nearness
from lago._core.records import Ending, Indices
from lago._core.run import Run
from lago._core.steps import Descent

# The odds of a miss before any evidence. Runs on the tuning problems suggest 2.3, but a run stops
# when its evidence happens to look best, and some kinds of problem are harder than the mean.
_PRIOR_ODDS = 10.0
# A surrogate that explains all it has seen still leaves this much room for what it has not.
_HUMILITY = 0.25
# These say nothing of where a start leads.
_SILENT = (Ending.FLAT, Ending.ROUGH, Ending.NO_GRADIENT, Ending.ABANDONED)


def all_descents(run: Run) -> list[Descent]:
    """In the order of their starts, with those that have not ended as they stand."""
    live = filter(None, (record_of(lane, run) for lane in run.lanes))
    by_number = {each.track.number: each for each in (*live, *run.dropped, *run.descents)}
    return [by_number[number] for number in sorted(by_number)]


def basins_of(descents: list[Descent], run: Run) -> Indices:
    """For each descent, the number of the basin that it leads to, or -1."""
    known = run.basins[1] if run.basins else {}
    return np.array([known.get(each.track.number, -1) for each in descents], dtype=np.intp)


def assessed(run: Run) -> Run:
    descents = all_descents(run)
    telling = [each for each in descents if each.report.ending not in _SILENT]
    basis = [(each.track.number, each.centre, each.report.ending) for each in telling]
    if run.basins is None or run.basins[0] != basis:
        run = evolve(run, basins=(basis, _basins(telling, run)))
    chance = _miss_chance(descents, run)
    return run if chance == run.miss_chance else evolve(run, miss_chance=chance)


def _miss_chance(descents: list[Descent], run: Run) -> float:
    """See docs/stopping.md."""
    basins = basins_of(descents, run)
    if (best := _best_basin(descents, basins, run)) < 0:
        return 1.0
    # Descents into a known basin finish first, so only those count that began before any open one.
    still_open = [lane for lane in run.lanes if lane.is_going]
    last = min((lane.track.number for lane in still_open if not lane.track.outlook), default=np.inf)
    weights = np.array([each.track.novelty * (each.track.number < last) for each in descents])

    # Good and Turing: basins that were seen once tell how often a start finds a new one.
    n_single = (np.bincount(basins[basins >= 0]) == 1).sum()
    new = (1 + n_single) / (1 + weights[basins >= 0].sum())
    # A lower basin tends to be about as wide as the best, and has escaped as often as that was hit.
    escaped = (1 + weights[basins == best].sum()) ** -2
    odds = _PRIOR_ODDS * new * escaped * (1 - run.insight + _HUMILITY)
    ends = run.points[[each.centre for each in descents]][:, ~run.task.continuous]
    unexplored = 1 - len(set(map(np.ndarray.tobytes, ends))) / run.task.n_choices
    return float(max(odds / (1 + odds), unexplored))


def _best_basin(descents: list[Descent], basins: Indices, run: Run) -> int:
    """That of the best point, if it is feasible and a descent has ended there. Otherwise -1.

    So it is before the design too: one descent from a guess says nothing of the rest of the box.
    """
    if not (run.descents and run.informed) or run.violations[best := run.best]:
        return -1
    pairs = list(zip(descents, basins.tolist(), strict=True))
    own = {basin for each, basin in pairs if best in each.track.visited}
    # With noise the lowest value is luck, unless a descent has converged at the noise.
    ended = {
        d for d in run.descents if run.task.noise is None or d.report.ending is Ending.CONVERGED
    }
    return max((basin for each, basin in pairs if basin in own and each in ended), default=-1)


def _basins(descents: list[Descent], run: Run) -> dict[int, int]:
    """Numbered from the lowest. Minima of the same value count as one, since neither is a miss."""
    if not descents:
        return {}
    merits, near = run.merits, nearness(run)
    descents = sorted(descents, key=lambda d: (not _is_minimum(d), merits[d.centre]))
    paths = [[*each.track.path, each.centre] for each in descents]
    owners = np.repeat(np.arange(len(paths)), list(map(len, paths)))
    ends = [d.centre if d.track.joined is None else d.track.joined for d in descents]
    # The discrete coordinates must agree.
    points = run.points * np.where(run.task.continuous, 1, 1e9)
    gaps = cdist(points[ends], points[np.concatenate(paths)])

    basins: list[int] = []
    n_basins = 0
    for i, (descent, n_earlier) in enumerate(
        zip(descents, owners.searchsorted(range(len(paths))), strict=True)
    ):
        like = None
        if i and _is_minimum(descent):
            like = i - 1 if are_level(descent, descents[i - 1], run) else None
        elif i and gaps[i, nearest := gaps[i, :n_earlier].argmin()] < near:
            like = owners[nearest]  # It leads where the path beside its end has led.
        basins.append(n_basins if like is None else basins[like])
        n_basins += like is None
    return {each.track.number: basin for each, basin in zip(descents, basins, strict=True)}


def _is_minimum(descent: Descent) -> bool:
    return descent.report.ending is Ending.CONVERGED
