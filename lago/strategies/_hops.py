"""Where to start a descent when the surrogate cannot say: by what the earlier descents found."""

import numpy as np

from lago._core.records import Array
from lago._core.run import Run
from lago.strategies._plateaus import idle_at_best, is_lifeless

_N_CANDIDATES = 20
# The deviation of a hop in a random direction, along each coordinate of the cube.
_RANDOM_HOP = 0.12
# An idle variable hops at least this far, since a plateau is wide.
_OFF_PLATEAU = 0.25
# So many of the nearest other minima give directions. One within this distance is the same.
_N_MINIMA, _SAME = 4, 0.03


def hops(run: Run, rng: np.random.Generator) -> Array:
    """Candidates, the best first. The kinds take turns, each for a kind of landscape."""
    task, best, turn = run.task, run.points[run.best], len(run.starts) + len(run.pending)
    if is_lifeless(run, run.best):
        return _far_from(run.points, run, rng)
    if turn % 2 and (idle := idle_at_best(run)).any():
        # A plateau, as of a rate that is too fast or too slow to matter: no slope leads off it.
        steps = rng.uniform(_OFF_PLATEAU, 1 - _OFF_PLATEAU, (_N_CANDIDATES, task.n_dims))
        return task.snap(np.where(idle, (best + steps) % 1, best))
    if turn % 3 == 0:
        # A funnel, as of atoms in a cluster: better minima lie beside good ones.
        steps = _RANDOM_HOP * rng.normal(size=(_N_CANDIDATES, task.n_dims))
        return task.snap(best + steps * task.continuous)
    if turn % 3 == 2 and len(ways := _ways_to_other_minima(run)):
        # Ripples in a few directions, which are those in which the minima differ.
        mixes = rng.normal(size=(_N_CANDIDATES, len(ways)))
        return task.snap(best + mixes / np.linalg.norm(mixes, axis=1, keepdims=True) @ ways)
    # A few wide basins: keep away from where descents have been.
    return _far_from(run.points[sorted(run.refined)] if run.refined else run.points, run, rng)


def _ways_to_other_minima(run: Run) -> Array:
    over = (lane for lane in run.lanes if lane.track.outlook or not lane.is_going)
    ends, best = run.points[[*run.ends, *(e.track.path[-1] for e in over)]], run.points[run.best]
    lengths = run.task.distance(ends, best)
    is_other = (lengths > _SAME) & (lengths < np.inf)
    return np.asarray((ends - best)[is_other][np.argsort(lengths[is_other])[:_N_MINIMA]])


def _far_from(visited: Array, run: Run, rng: np.random.Generator) -> Array:
    points = run.task.sample(_N_CANDIDATES, rng)
    # A product of the coordinates' gaps, unlike a distance, does not favour the corners.
    gaps = np.log(np.abs(points[:, None] - visited) + 0.01).sum(axis=2)
    return np.asarray(points[np.argsort(-gaps.min(axis=1))])
