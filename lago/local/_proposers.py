"""The public local proposers, which are settings of one descent."""

from collections.abc import Callable
from typing import cast

from attrs import field, frozen
from attrs.validators import is_callable, optional

from lago._core.checks import count
from lago._core.interfaces import LocalProposer
from lago._core.posterior import Posterior
from lago._core.precision import quietly
from lago._core.records import Array, Evaluation, Proposal, Region, Task
from lago._core.run import Run
from lago.local import _asides, _descent
from lago.local._models.curvature import sr1
from lago.local._models.learning import N_NEAREST
from lago.local._paper import PaperRegion
from lago.local._region import DescentRegion, Settings
from lago.local._start import carried_over, first_hessian, first_radius, noise_of, start


class _Descending(LocalProposer):
    __slots__ = ()

    @property
    def _settings(self) -> Settings:
        return Settings(uses_gradients=False)

    @property
    def _is_guarded(self) -> bool:
        return True

    @quietly
    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        return start(centre, posterior, run, self._settings)

    @quietly
    def propose(self, region: Region, task: Task) -> Proposal | None:
        return _descent.candidate(cast(DescentRegion, region), task)

    @quietly
    def wants_derivatives(self, region: Region, trial: Evaluation) -> bool:
        return _descent.wants_derivatives(cast(DescentRegion, region), trial, self._settings)

    @quietly
    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        return _descent.update(cast(DescentRegion, region), trial, task, self._settings)

    def _carried_over(
        self, region: Region, moved: Callable[[Evaluation], Evaluation], stretch: Array, task: Task
    ) -> Region | None:
        if not isinstance(region, DescentRegion):
            return None
        return carried_over(region, moved, stretch, task, self._settings)

    @quietly
    def _aside(self, region: Region, task: Task, rank: int, serial: int) -> Proposal | None:
        # A subclass that steps in its own way has no use for them.
        is_own = type(self).update in (_Descending.update, TrustRegion.update)
        is_ours = is_own and isinstance(region, DescentRegion)
        return _asides.aside(cast(DescentRegion, region), task, rank, serial) if is_ours else None

    def _wants_at_aside(self, region: Region, aside: Evaluation) -> bool:
        return _asides.wants_slopes(cast(DescentRegion, region))

    def _takes_asides(self, region: Region) -> bool:
        return _asides.are_welcome(cast(DescentRegion, region))

    @quietly
    def _update_with_asides(
        self, region: Region, trial: Evaluation, asides: list[Evaluation], task: Task
    ) -> Region:
        return _asides.update(cast(DescentRegion, region), trial, asides, task, self._settings)


@frozen(kw_only=True)
class TrustRegion(_Descending):
    """A quasi-Newton trust region, its first Hessian taken from the surrogate.

    Attributes:
        curvature: The update of the Hessian: `sr1`, `damped_bfgs`, or any function of the
            Hessian, the step and the gradient's change.
        thrifty: Pay for a gradient only where a trial is accepted, and set the radius from
            the step's length.
        guard_curvature: Start from a positive definite Hessian and shrink it to fit the first
            steps, correct each gradient change with the two values, and use `damped_bfgs` for
            an update that would make the Hessian indefinite though the step measured positive
            curvature. Where the surrogate knows little, start from the best earlier descent's
            Hessian, or else from the same curvature in all directions.
        n_neighbours: How many of the nearest points correct each step, by a
            polynomial through the quadratic's errors at them. The Hessian is left as it is, and
            so are the steps on a noisy task. By default 10 with `guard_curvature`, and 0 without.

    With `thrifty` and `guard_curvature` off and no neighbours, this is Algorithm 2 as printed.
    Otherwise the region adapts to each variable's scale, tests the gradient, and ends only on
    proof of a minimum.
    """

    curvature: Callable[[Array, Array, Array], Array] = field(default=sr1, validator=is_callable())
    thrifty: bool = True
    guard_curvature: bool = True
    n_neighbours: int | None = field(default=None, validator=optional(count()))

    @property
    def _settings(self) -> Settings:
        usual = N_NEAREST * self.guard_curvature
        return Settings(
            uses_hessian=self.needs_hessian,
            curvature=self.curvature,
            thrifty=self.thrifty,
            guard_curvature=self.guard_curvature,
            n_correcting=usual if self.n_neighbours is None else self.n_neighbours,
        )

    @property
    def _is_as_printed(self) -> bool:
        return not (self.thrifty or self.guard_curvature or self.n_neighbours)

    @property
    def _is_guarded(self) -> bool:
        return not self._is_as_printed

    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        if not self._is_as_printed:
            return super().start(centre, posterior, run)
        assert centre.gradient is not None
        hessian = centre.hessian if self.needs_hessian else None
        hessian = first_hessian(posterior, centre.x, run.task) if hessian is None else hessian
        radius, noise = first_radius(centre, posterior, run), noise_of(posterior, run.task)
        return PaperRegion(centre, radius, centre.gradient, hessian, noise)

    def propose(self, region: Region, task: Task) -> Proposal | None:
        if not self._is_as_printed:
            return super().propose(region, task)
        return cast(PaperRegion, region).candidate(task)

    def wants_derivatives(self, region: Region, trial: Evaluation) -> bool:
        return self._is_as_printed or super().wants_derivatives(region, trial)

    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        if not self._is_as_printed:
            return super().update(region, trial, task)
        return cast(PaperRegion, region).updated(trial, task, self.curvature, self.needs_hessian)


@frozen(kw_only=True)
class NewtonTrustRegion(TrustRegion):
    """The same trust region on the user's Hessian; `hess=` selects it.

    Where that Hessian is not finite, the quasi-Newton update stands in.
    """

    @property
    def needs_hessian(self) -> bool:
        return True


@frozen
class DerivativeFreeTrustRegion(_Descending):
    """A trust region that needs values only. It is the default when there is no gradient.

    The model is a polynomial through the nearest evaluations, of which distant ones count for less.
    Where the errors of its slopes may cost more than a step gains, it probes them first.
    """

    @property
    def needs_gradient(self) -> bool:
        return False


@frozen(kw_only=True)
class ConstrainedTrustRegion(_Descending):
    """Sequential quadratic programming in a trust region. It is the default under constraints.

    Each output has its own quadratic model: by SR1 updates where it comes with a gradient, and
    otherwise fitted to the nearest values. Steps are judged by an exact penalty, so the centre
    need not be feasible, though linear constraints hold throughout.

    Attributes:
        uses_gradients: Whether to ask for them.
    """

    uses_gradients: bool = True

    @property
    def needs_gradient(self) -> bool:
        return self.uses_gradients

    @property
    def handles_constraints(self) -> bool:
        return True

    @property
    def _settings(self) -> Settings:
        return Settings(uses_gradients=self.uses_gradients, uses_residuals=True, uses_limits=True)


@frozen(kw_only=True)
class LeastSquaresTrustRegion(_Descending):
    """A trust region on a model of each residual. It is the default for fits.

    The model is linear, by the Jacobian or else through the nearest evaluations, and bends to go
    through the descent's earlier points as well. The region is scaled by the Jacobian's columns.

    Attributes:
        uses_gradients: Whether to ask for the Jacobian.
    """

    uses_gradients: bool = True

    @property
    def needs_gradient(self) -> bool:
        return self.uses_gradients

    @property
    def needs_residuals(self) -> bool:
        return True

    @property
    def _settings(self) -> Settings:
        return Settings(uses_gradients=self.uses_gradients, uses_residuals=True)
