"""The default surrogate: a Matérn Gaussian process on values and, where known, gradients."""

from collections.abc import Sequence

import numpy as np
from attrs import field, frozen

from lago._core.checks import choice, count
from lago._core.interfaces import Surrogate
from lago._core.posterior import Posterior
from lago._core.records import Evaluation, Task
from lago.surrogates._gp_posterior import GPPosterior
from lago.surrogates._likelihood import Likelihood
from lago.surrogates._observations import Observations
from lago.surrogates._ripples import without_ripples

# Past these sizes a subset stands in: for conditioning, and for fitting hyperparameters.
_MAX_VALUES = 2500
_MAX_FIT_VALUES = 200
_MAX_FIT_SLOPES = 120


def _check_variance_bounds(_: object, __: object, bounds: tuple[float, float]) -> None:
    if np.shape(bounds) != (2,) or not 0 <= bounds[0] <= bounds[1] or bounds[1] == 0:
        raise ValueError(
            f"`variance_bounds` must be (low, high) with 0 <= low <= high, got {bounds}"
        )


@frozen(kw_only=True)
class GaussianProcess(Surrogate):
    """A Matérn Gaussian process with analytic derivatives.

    With a noisy task it does without the additive part, the parabolas and, mostly, the warp.

    Attributes:
        nu: The kernel's smoothness, 2.5 or 3.5.
        anisotropic: One lengthscale per coordinate, under a weak prior. Otherwise a single
            one, by plain maximum likelihood.
        additive: Mix in a sum of one-dimensional kernels, as far as the likelihood favours it.
        warp: Compress high values by a logarithm, if the likelihood favours it.
        trend: The prior mean. "design" fixes it at the mean of the first data, "constant"
            fits it, and "quadratic" adds a parabola per coordinate if BIC favours that.
        variance_bounds: Limits on the signal variance, in the objective's units squared.
        max_slopes: The most partial derivatives to condition on, d for each gradient. Past
            it, some gradients are left out. 0 gives a GP on values alone.
        ignore_ripples: Leave out the gradients of local steps while many of them contradict
            their neighbours. Their values stay.
    """

    nu: float = field(default=2.5, validator=choice(2.5, 3.5))
    anisotropic: bool = True
    additive: bool = True
    warp: bool = True
    trend: str = field(default="quadratic", validator=choice("design", "constant", "quadratic"))
    variance_bounds: tuple[float, float] = field(
        default=(0.0, np.inf), validator=_check_variance_bounds
    )
    max_slopes: int = field(default=300, validator=count())
    ignore_ripples: bool = True

    def fit(self, data: Sequence[Evaluation], task: Task, previous: Posterior | None) -> Posterior:
        before = previous.hyperparameters if isinstance(previous, GPPosterior) else None
        level = None
        if self.trend == "design":
            level = before.level if before else sum(e.value / len(data) for e in data)
        data = self._trusted(data, task)
        max_slopes = min(self.max_slopes, _MAX_FIT_SLOPES)
        rows = Observations.of(data, task.continuous, _MAX_FIT_VALUES, max_slopes)
        # The optional parts would fit noise. Values over many decades still need the warp.
        exact = task.noise is None
        likelihood = Likelihood(
            rows,
            nu=self.nu,
            anisotropic=self.anisotropic,
            additive=self.additive and exact and task.n_dims > 1,
            warp=self.warp and (exact or rows.heights.max() > 1e3),
            quadratic=self.trend == "quadratic" and exact,
            level=level,
            deviation_bounds=(self.variance_bounds[0] ** 0.5, self.variance_bounds[1] ** 0.5),
            noise=task.noise,
        )
        hyperparameters = likelihood.maximise(before.theta if before else None)
        return GPPosterior.of(self._rows(data, task), hyperparameters, None)

    def condition(self, data: Sequence[Evaluation], task: Task, previous: Posterior) -> Posterior:
        assert isinstance(previous, GPPosterior)
        rows = self._rows(self._trusted(data, task), task)
        return GPPosterior.of(rows, previous.hyperparameters, previous)

    def _trusted(self, data: Sequence[Evaluation], task: Task) -> Sequence[Evaluation]:
        return without_ripples(data, task) if self.ignore_ripples else data

    def _rows(self, data: Sequence[Evaluation], task: Task) -> Observations:
        return Observations.of(data, task.continuous, _MAX_VALUES, self.max_slopes)
