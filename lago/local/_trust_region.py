"""The trust region of the paper's Algorithm 2, with any curvature update."""

from collections.abc import Callable

import numpy as np
from attrs import evolve, field, frozen
from attrs.validators import is_callable

from lago._interfaces import LocalProposer
from lago._posterior import Posterior
from lago._records import Array, Evaluation, Proposal, Region, Task
from lago._run import Run
from lago.local._curvature import sr1
from lago.local._quadratic import (
    EPSILON,
    QuadraticRegion,
    first_hessian,
    first_radius,
    max_radius,
    spread_of,
)
import os
X=lambda n,v: float(os.environ.get(n,v))

_ACCEPT = 5e-4
_POOR = 0.1
_GOOD = 0.75

@frozen(eq=False, kw_only=True)
class R(QuadraticRegion):
    trail: tuple = ()
    skipped: int = 0

@frozen(kw_only=True)
class TrustRegion(LocalProposer):
    curvature: Callable[[Array, Array, Array], Array] = field(default=sr1, validator=is_callable())
    thrifty: bool = True

    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        assert centre.gradient is not None
        H = first_hessian(posterior, centre.x)
        if self.thrifty and X("ABS",0):
            w,V=np.linalg.eigh(H); H=V*abs(w)@V.T
        return R(
            centre,
            first_radius(posterior, run.task)*(X("R0",1) if self.thrifty else 1),
            gradient=centre.gradient,
            hessian=H,
            noise=posterior.noise,
            spread=spread_of(run),
        )

    def propose(self, region: Region, task: Task) -> Proposal | None:
        assert isinstance(region, QuadraticRegion)
        if self.thrifty and X("ABSP",0):
            w,V=np.linalg.eigh(region.hessian); r2=evolve(region,hessian=V*abs(w)@V.T)
            p=r2.candidate(task)
            return p
        return region.candidate(task)

    def wants_derivatives(self, region: Region, trial: Evaluation) -> bool:
        assert isinstance(region, QuadraticRegion)
        return not self.thrifty or region.ratio(trial) > _ACCEPT or region.failures >= 3

    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        assert isinstance(region, QuadraticRegion)
        ratio = region.ratio(trial)
        s = trial.x - region.centre.x
        L = float(np.linalg.norm(s))
        acc = ratio > _ACCEPT and trial.gradient is not None
        H = region.hessian
        radius = region.radius
        trail = region.trail
        if not self.thrifty:
            if trial.gradient is not None: H = self.curvature(H, s, trial.gradient - region.gradient)
            if ratio > _GOOD and L > 0.8 * radius: radius = min(2*radius, max_radius(task))
            elif ratio < _POOR: radius /= 2
        else:
            c = trial if acc else region.centre
            if trial.gradient is not None:
                trail = (*trail, region.centre if acc else trial)[-int(X("MEM",1)):]
                for o in trail:
                    t = o.x - c.x; y = o.gradient - c.gradient
                    th = 6*(o.value-c.value) - 3*(o.gradient+c.gradient)@t
                    if X("CUB",1) and abs(th) > 1e4*EPSILON*abs(c.value):
                        lim = X("CL",0.5)*abs(y@t)
                        th = np.clip(th, -lim, lim)
                        u = y if X("CUB",1)==2 else t
                        if u@t: y = y + th*u/(u@t)
                    Hn = self.curvature(H, t, y)
                    if X("PD",0) and y@t>0 and np.linalg.eigvalsh(Hn)[0]<0:
                        from lago.local._curvature import damped_bfgs
                        Hn = damped_bfgs(H,t,y)
                    H = Hn
            elif X("VO",0) and not trial.failed and L>0:
                ex = 2*(trial.value - region.centre.value + region.gain(trial.x))
                H = H + min(ex, X("VO",0)*abs(region.gradient@s))*np.outer(s,s)/L**4
            if ratio < _POOR:
                slope = region.gradient@s
                ex = trial.value - region.centre.value - slope
                radius = L*float(np.clip(-slope/(2*ex) if ex>0 else .5, X("SH",0.1), X("SX",0.5)))
                if acc: radius = L*X("SA",0.5)
                if trial.failed: radius=L*.3
            elif ratio > X("GD",_GOOD):
                radius = min(max(X("GR",2)*L, radius*X("DK",1)), max_radius(task))
            else:
                radius = max(L, radius*X("DK",1))
        roughness = region.roughness(trial) if self.thrifty else None
        if roughness is not None:
            return evolve(region, centre=trial if ratio > _ACCEPT else region.centre, radius=0.0, ended=True, rough=region.matters(roughness))
        poor = ratio < _POOR
        return evolve(region, centre=trial if acc else region.centre, gradient=trial.gradient if acc else region.gradient,
            hessian=H, radius=radius, trail=trail, failures=region.failures+1 if poor else 0, misses=region.with_miss(trial) if poor else ())


class NewtonTrustRegion(TrustRegion):
    pass
