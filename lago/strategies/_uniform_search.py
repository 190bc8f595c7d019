"""The search of the paper's GP library: uniform candidates, and no climb where EI is flat."""

import numpy as np
from attrs import evolve, field, fields, frozen
from scipy.stats import norm

from lago._core.checks import number
from lago._core.feasible import is_thin
from lago._core.posterior import Posterior, floored
from lago._core.records import Array, Proposal
from lago._core.run import Run
from lago.strategies._acquisition_search import AcquisitionSearch
from lago.strategies._acquisitions import EI

# So many candidates tell whether a constraint leaves enough of them.
_N_TRIED = 200


@frozen(kw_only=True)
class UniformSearch(AcquisitionSearch):
    """An `AcquisitionSearch` that overlooks low, narrow peaks of EI, as the paper's does.

    Its candidates are uniform, unless the region or a constraint leaves too few of those.

    Attributes:
        min_slope: A start climbs only if a partial derivative of EI itself, not of its logarithm,
            reaches this. It is in the objective's units per `Task.unit`. Under any acquisition
            but `EI`, every start climbs.
        min_peak: Where that finds less EI than this, a plain `AcquisitionSearch` also looks close
            to good points, and its candidate is taken if it has this much. 0 turns it off.
    """

    min_slope: float = field(default=1e-5, validator=number())
    min_peak: float = field(default=1e-5, validator=number())

    def propose(self, posterior: Posterior, run: Run, rng: np.random.Generator) -> Proposal | None:
        broad = super().propose(posterior, run, rng)
        if broad is None or broad.gain >= self.min_peak:
            return broad
        # Uniform points miss a well-sampled basin that is slightly better. The paper's runs do not.
        shared = {f.name: getattr(self, f.name) for f in fields(AcquisitionSearch)}
        close = AcquisitionSearch(**shared).propose(posterior, run, rng) or broad
        return close if close.gain >= self.min_peak else evolve(broad, memory=close.memory)

    def _candidates(self, run: Run, rng: np.random.Generator) -> Array:
        points = run.task.snap(run.task.sample(self._n_candidates(run), rng))
        points = points[run.is_outside(points)]
        if len(points) == 0 or is_thin(run.task, points[:_N_TRIED]):
            return super()._candidates(run, rng)
        return points

    def _climb(
        self, points: Array, posterior: Posterior, run: Run, best: float
    ) -> tuple[Array, Array]:
        if not isinstance(self.acquisition, EI):
            return super()._climb(points, posterior, run, best)
        mean, std, mean_gradient, std_gradient = posterior.predict_with_gradients(points)
        gap = best - self.acquisition.xi - mean
        z = (gap / floored(std, gap))[:, None]
        slopes = (norm.pdf(z) * std_gradient - norm.cdf(z) * mean_gradient) * run.task.unit
        steep = (np.abs(slopes[:, run.task.continuous]) >= self.min_slope).any(axis=1)
        peaks, heights = points.copy(), self._score(mean, std, best) + self._bias(points, run)
        if steep.any():
            peaks[steep], heights[steep] = super()._climb(points[steep], posterior, run, best)
        return peaks, heights
