"""The paper's γ-comparison."""

import numpy as np
from attrs import field, frozen

from lago._checks import number
from lago._interfaces import Selector
from lago._records import Proposal
from lago._run import Run
import os
X=lambda n,v: float(os.environ.get(n,v))


@frozen(kw_only=True)
class GammaSelector(Selector):
    gamma: float = field(default=1.0, validator=number())
    persist: bool = True
    share: float = field(default=0.35, validator=number(0, 1))
    other_basins: bool = True

    def choose(self, local: Proposal, global_: Proposal, run: Run) -> Proposal:
        return global_ if global_.gain > self.gamma * run.gain_over_best(local) else local

    def _hopeless(self, run):
        if run.local is None: return True
        gap = run.region.centre.value - run.values.min()
        steps = sum(e.kind == "local" for e in run.history[run.starts[-1]:])
        recent = 0
        for e in reversed(run.history):
            if e.kind != "local": break
            recent += 1
        if X("HOP",30) * run.local.gain < gap and recent >= X("HS",2): return True
        if gap > 0:
            d = run.task.distance(run.points, run.region.centre.x)
            if (d[run.values < run.region.centre.value] < X("NEAR",0.05)).any(): return True
        return run.history[-1].kind != "local" and gap > 0 and len(run.history) > run.started_at

    def explores(self, run: Run) -> bool:
        if run.local is None or run.region is None:
            return True
        if not self.persist and not self.share: return True
        if self._hopeless(run): return True
        if self.persist and run.region.failures <= X("PF",2):
            if X("PAUSE",0) and run.region.centre.value <= run.values.min():
                first = run.history[run.starts[-1]].value
                v = np.median(run.values[:run.n_initial]) - run.values.min()
                if run.local.gain < X("PAUSE",0)*v:
                    since = run.history[run.started_at:]
                    lc = sum(e.cost for e in since if e.kind=="local"); gc = sum(e.cost for e in since if e.kind!="local")
                    return gc < X("PS",0.3)*lc and not any(e.kind=="local" for e in since[1+min([i for i,e in enumerate(since) if e.kind!="local"],default=10**6):])
            return False
        return run.local_cost >= self.share * (run.local_cost + run.global_cost)

    def next_centre(self, run: Run) -> int | None:
        if run.best not in run.refined:
            return run.best
        if not self.other_basins or run.task.noise is not None or run.region is None:
            return None
        if run.region.centre.value <= run.values.min() and not run.region.ended: return None
        since = run.history[run.started_at:]
        if not since or since[-1].kind == "local": return None
        lc = sum(e.cost for e in since if e.kind=="local") + run.task.gradient_cost
        gc = sum(e.cost for e in since if e.kind!="local")
        if gc < X("ST",1.0)*lc or gc < X("SD",2)*run.task.n_dims: return None
        P, v = run.points, run.values
        order = np.argsort(v)
        cand = [i for i in order if i not in run.refined and v[i] < np.inf]
        cand = cand[:max(3,int(len(cand)*X("TOP",0.5)))]
        best=None
        for i in cand[:60]:
            better = np.flatnonzero(v < v[i])
            if not len(better): continue
            d = run.task.distance(P[better], P[i])
            mode = X("BM",0)
            if mode==0:
                near = better[np.argsort(d)[:3]]
                t = np.array([.1,.3,.5,.7])[:,None,None]
                m = run.posterior.mean(np.vstack([P[i][None],(P[i] + t*(P[near]-P[i])).reshape(-1,P.shape[1])]))
                if d.min()>X("BD",0.05) and (m[1:].reshape(4,-1).max(axis=0) > m[0]).all(): return int(i)
            elif mode==1:
                if d.min() > X("BD",0.15)*np.sqrt(run.task.n_dims): return int(i)
            else:
                sc = d.min()/ (1+cand.index(i))**X("BP",0.25)
                if best is None or sc>best[0]: best=(sc,int(i))
        return best and best[1]
