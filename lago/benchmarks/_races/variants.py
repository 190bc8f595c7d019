"""Composers by name: the presets, the ablations, the paper's variations, and a user's own."""

from pkgutil import resolve_name
from typing import Any

import numpy as np
from attrs import evolve

from lago import Composer, Evaluation, Posterior, Proposal, Region, Run
from lago.local import TrustRegion
from lago.presets import paper, paper_grad
from lago.strategies import AcquisitionSearch, SwitchOnBudget, SwitchOnEI


def _changed(composer: Composer, strategy: str, **fields: Any) -> Composer:
    changes: dict[str, Any] = {strategy: evolve(getattr(composer, strategy), **fields)}
    return evolve(composer, **changes)


# These parts have no switch, so each is shown a run in which it does not apply.
class _NoHops(AcquisitionSearch):
    def propose(self, posterior: Posterior, run: Run, rng: np.random.Generator) -> Proposal | None:
        return super().propose(posterior, evolve(run, insight=1.0), rng)


class _NoReuse(TrustRegion):
    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        return super().start(centre, posterior, evolve(run, lowest_region=None))


class _NoHeadStart(TrustRegion):
    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        return super().start(centre, posterior, evolve(run, ends=(run.best,)))


_DEFAULT = Composer()
ABLATIONS = {
    "no-persist": _changed(_DEFAULT, "selector", persist=False),
    "no-other-basins": _changed(_DEFAULT, "selector", other_basins=False),
    "no-filling": _changed(_DEFAULT, "global_proposer", fill_below=0),
    "no-thrift": _changed(_DEFAULT, "local_proposer", thrifty=False),
    "no-curvature-guard": _changed(
        _DEFAULT, "local_proposer", guard_curvature=False, n_neighbours=10
    ),
    "no-correction": _changed(_DEFAULT, "local_proposer", n_neighbours=0),
    "isotropic": _changed(_DEFAULT, "surrogate", anisotropic=False),
    "no-additive": _changed(_DEFAULT, "surrogate", additive=False),
    "no-warp": _changed(_DEFAULT, "surrogate", warp=False),
    "no-quadratic-trend": _changed(_DEFAULT, "surrogate", trend="constant"),
    "no-slopes": _changed(_DEFAULT, "surrogate", max_slopes=0),
    "trust-ripples": _changed(_DEFAULT, "surrogate", ignore_ripples=False),
    "design-5d": evolve(_DEFAULT, design_per_dim=5),
    "no-head-start": evolve(_DEFAULT, local_proposer=_NoHeadStart()),
    "no-hops": evolve(_DEFAULT, global_proposer=_NoHops()),
    "no-reuse": evolve(_DEFAULT, local_proposer=_NoReuse()),
}
GAMMAS = {f"paper-gamma-{g:g}": _changed(paper(), "selector", gamma=g) for g in (0.1, 10, 100)}
_NAMED = {
    "default": _DEFAULT,
    "paper": paper(),
    "paper-grad": paper_grad(),
    **ABLATIONS,
    "keep-rejected": _changed(_DEFAULT, "data_filter", keep_rejected=True),
    # Both equal the default, whose filter is the paper's. Scripts may name them.
    "drop-rejected": _changed(_DEFAULT, "data_filter", keep_rejected=False),
    "paper-filter": evolve(_DEFAULT, data_filter=paper().data_filter),
    **GAMMAS,
    "paper-nu-0": _changed(paper(), "data_filter", nu=0.0),
    "bo-local-acq": evolve(paper(), selector=SwitchOnEI()),
    "bo-local-split": evolve(paper(), selector=SwitchOnBudget()),
}


def composer_named(name: str) -> Composer:
    """One of ours, or `module:name` of a `Composer` or of a function that returns one."""
    if name in _NAMED:
        return _NAMED[name]
    if ":" not in name:
        raise ValueError(
            f"unknown method {name!r}; give a peer, module:name, or one of {[*_NAMED]}"
        )
    found = resolve_name(name)
    composer = found() if callable(found) else found
    if not isinstance(composer, Composer):
        raise ValueError(f"method {name!r} must be a Composer, or return one")
    return composer
