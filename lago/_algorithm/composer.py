"""The five strategies of a run, and its settings."""

from attrs import field, frozen
from attrs.validators import optional

from lago._core.checks import count, instance, number
from lago._core.interfaces import DataFilter, GlobalProposer, LocalProposer, Selector, Surrogate
from lago.local import TrustRegion
from lago.strategies import AcquisitionSearch, GammaSelector, LengthscaleFilter
from lago.surrogates import GaussianProcess


@frozen(kw_only=True)
class Composer:
    """Five strategies, and the settings of the loop that joins them.

    Attributes:
        surrogate: Models the objective.
        global_proposer: Proposes outside the trust region.
        local_proposer: Proposes inside it.
        selector: Chooses between the two.
        data_filter: Decides what the surrogate sees.
        design_per_dim: The initial design has this many points per dimension.
        refit_interval: The fewest evaluations between two fits of the hyperparameters.
        refit_growth: The least fraction by which the history grows between them.
        gradient_everywhere: Pay for a gradient at every point, as LAGO-grad does.
        absolute_tol: The early stop's threshold, in the objective's units.
        relative_tol: Adds this times the gap from the best to the median initial value, and
            unless it is 0, at least the rounding error of the best value.
        patience: How many global candidates in a row must promise less than the threshold; by
            default 15 per dimension.
        miss_chance: The run stops once its estimate of that is this low. 1 stops it after one
            descent, and 0 never.
    """

    surrogate: Surrogate = field(default=GaussianProcess(), validator=instance(Surrogate))
    global_proposer: GlobalProposer = field(
        default=AcquisitionSearch(), validator=instance(GlobalProposer)
    )
    local_proposer: LocalProposer = field(default=TrustRegion(), validator=instance(LocalProposer))
    selector: Selector = field(default=GammaSelector(), validator=instance(Selector))
    data_filter: DataFilter = field(default=LengthscaleFilter(), validator=instance(DataFilter))
    design_per_dim: int = field(default=3, validator=count(1))
    refit_interval: int = field(default=1, validator=count(1))
    refit_growth: float = field(default=0.2, validator=number())
    gradient_everywhere: bool = False
    absolute_tol: float = field(default=0.0, validator=number())
    relative_tol: float = field(default=1e-14, validator=number())
    patience: int | None = field(default=None, validator=optional(count(1)))
    miss_chance: float = field(default=0.01, validator=number(0, 1))

    @property
    def _wants_one_descent(self) -> bool:
        return self.miss_chance == 1
