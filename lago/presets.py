"""The composers behind `composer="paper"` and `"paper-grad"`, to start your own from."""

from attrs import evolve

from lago._algorithm.composer import Composer
from lago.local import TrustRegion
from lago.strategies import AcquisitionSearch, GammaSelector, LengthscaleFilter
from lago.strategies._uniform_search import UniformSearch
from lago.surrogates import GaussianProcess

__all__ = ["paper", "paper_grad"]


def _paper_surrogate(nu: float, max_slopes: int) -> GaussianProcess:
    return GaussianProcess(
        nu=nu,
        anisotropic=False,
        additive=False,
        warp=False,
        trend="design",
        # Not in the paper, but in its GP library; its figures depend on them.
        variance_bounds=(1e-3, 1e6),
        max_slopes=max_slopes,
        ignore_ripples=False,
    )


def paper() -> Composer:
    """LAGO with the paper's settings, and none of the default's additions."""
    return Composer(
        surrogate=_paper_surrogate(nu=2.5, max_slopes=0),
        # A tenth of the paper's candidates and starts, for speed.
        global_proposer=UniformSearch(n_candidates=1000, n_starts=10, n_climbs=8, fill_below=0),
        local_proposer=TrustRegion(thrifty=False, guard_curvature=False),
        selector=GammaSelector(gamma=1.0, persist=False, other_basins=False),
        data_filter=LengthscaleFilter(nu=0.1, keep_rejected=False),
        design_per_dim=5,
        refit_interval=10,
        refit_growth=0.0,
        absolute_tol=1e-12,
        relative_tol=0.0,
        patience=5,
        miss_chance=0.0,
    )


def paper_grad() -> Composer:
    """The paper's LAGO-grad: a gradient at every point, and a GP conditioned on them."""
    surrogate = _paper_surrogate(nu=3.5, max_slopes=1500)
    # Its EI has narrower peaks, and `UniformSearch` loses the best basin among them.
    search = AcquisitionSearch(n_candidates=1500, n_starts=15, n_climbs=12, fill_below=0)
    return evolve(paper(), surrogate=surrogate, global_proposer=search, gradient_everywhere=True)
