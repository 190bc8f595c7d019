"""Where to start a descent when the surrogate cannot say: by what the earlier descents found."""

import numpy as np, os
PAT=os.environ.get("PAT","012"); SP=int(os.environ.get("SP",0))

from lago._core.records import Array
from lago._core.run import Run
from lago.strategies._plateaus import idle_at_best, is_lifeless

_N_CANDIDATES = 20
# The deviation of a hop in a random direction, along each coordinate of the cube.
_RANDOM_HOP = 0.12
# So many of the nearest other minima give directions. One within this distance is the same.
_N_MINIMA, _SAME = 4, 0.03


def hops(run: Run, rng: np.random.Generator) -> Array:
    """Candidates, the best first. Three kinds take turns, each for a kind of landscape."""
    task, best = run.task, run.points[run.best]
    is_lost = is_lifeless(run, run.best)
    turn = 1 if is_lost else int((PAT if task.loss is None else "012")[(len(run.starts) + len(run.pending)) % len(PAT if task.loss is None else "012")])
    ends = np.vstack([best, run.points[[*run.ends, *(lane.track.path[-1] for lane in run.lanes if lane.track.outlook or (lane.region and lane.region.ended))]]])
    lengths = task.distance(ends, best)
    is_other = (lengths > _SAME) & (lengths < np.inf)
    ways = (ends - best)[is_other][np.argsort(lengths[is_other])[:_N_MINIMA]]
    if not is_lost and (len(run.starts) + len(run.pending)) % 2 and (idle := idle_at_best(run)).any():
        # A plateau, as of a rate that is too fast or too slow to matter: no slope leads off it.
        return task.snap(np.where(idle, task.sample(_N_CANDIDATES, rng), best))
    if turn == 0:
        # A funnel, as of atoms in a cluster: better minima lie beside good ones.
        steps = _RANDOM_HOP * rng.normal(size=(_N_CANDIDATES, task.n_dims))
        return task.snap(best + steps * task.continuous)
    if turn == 2 and len(ways) and SP:
        idx=[*run.ends, *(lane.track.path[-1] for lane in run.lanes if lane.track.outlook or (lane.region and lane.region.ended))]
        low=[]
        for i in sorted(idx,key=run.merits.item):
            if len(low)<=_N_MINIMA and all(_SAME<np.linalg.norm(run.points[i]-x) for x in [best,*low]): low.append(run.points[i])
        ways=np.array(low[:SP])-best
        mixes = rng.normal(size=(_N_CANDIDATES, len(ways)))
        mixes = mixes / np.linalg.norm(mixes, axis=1, keepdims=True)*rng.uniform(.7,1.4,(_N_CANDIDATES,1))
        pts=task.snap(best+mixes@ways)
        from scipy.spatial.distance import cdist
        gaps=cdist(pts,run.points).min(axis=1)/np.linalg.norm(pts-best,axis=1)**.7
        return pts[np.argsort(-gaps)]
    if turn == 2 and len(ways):
        # Ripples in a few directions, which are those in which the minima differ.
        mixes = rng.normal(size=(_N_CANDIDATES, len(ways)))
        return task.snap(best + mixes / np.linalg.norm(mixes, axis=1, keepdims=True) @ ways)
    # A few wide basins: keep away from where descents have been.
    points = task.sample(_N_CANDIDATES, rng)
    visited = run.points if is_lost or not run.refined else run.points[sorted(run.refined)]
    # A product of the coordinates' gaps, unlike a distance, does not favour the corners.
    gaps = np.log(np.abs(points[:, None] - visited) + 0.01).sum(axis=2)
    return np.asarray(points[np.argsort(-gaps.min(axis=1))])
