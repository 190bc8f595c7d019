"""The five strategies that a `Composer` assembles.

A strategy is frozen configuration. Whatever changes lives in the records that it is given and
returns, so one object serves any number of runs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from lago._core.posterior import Posterior
from lago._core.records import Array, Evaluation, Mask, Proposal, Region, Task
from lago._core.run import Run


class Surrogate(ABC):
    """Turns evaluations into a `Posterior`.

    On numerical trouble, raise `numpy.linalg.LinAlgError` or an `ArithmeticError`: the run
    then goes on with the last good posterior.
    """

    @abstractmethod
    def fit(self, data: Sequence[Evaluation], task: Task, previous: Posterior | None) -> Posterior:
        """Choose the hyperparameters and condition on `data`, none of which failed.

        Called periodically. `previous` is this surrogate's last posterior, if any.
        """

    def condition(self, data: Sequence[Evaluation], task: Task, previous: Posterior) -> Posterior:
        """Condition on `data` with the hyperparameters of `previous`. Called between fits."""
        return self.fit(data, task, previous)


class GlobalProposer(ABC):
    """Finds a candidate outside the trust region."""

    @property
    def handles_constraints(self) -> bool:
        """Whether its gain is the EI below `run.target` times the chance of feasibility."""
        return False

    @abstractmethod
    def propose(self, posterior: Posterior, run: Run, rng: np.random.Generator) -> Proposal | None:
        """A point with `run.is_outside` and `run.is_open`, and its expected improvement.

        Called whenever the selector explores. Return None if no such point is found.
        """

    def propose_first(
        self, posterior: Posterior, run: Run, rng: np.random.Generator
    ) -> Proposal | None:
        """The informed point. Called once, after the initial design and before any region."""
        return self.propose(posterior, run, rng)


class LocalProposer(ABC):
    """Refines one point inside a trust region."""

    @property
    def needs_gradient(self) -> bool:
        """Whether a centre must come with its gradient."""
        return True

    @property
    def handles_constraints(self) -> bool:
        """Whether it descends to a point within `task.limits`."""
        return False

    @property
    def needs_residuals(self) -> bool:
        """Whether it serves only fits, whose evaluations have `residuals`."""
        return False

    @property
    def needs_hessian(self) -> bool:
        """Whether a centre must come with its Hessian."""
        return False

    @abstractmethod
    def start(self, centre: Evaluation, posterior: Posterior, run: Run) -> Region:
        """A region around `centre`. Called at each recentring."""

    @abstractmethod
    def propose(self, region: Region, task: Task) -> Proposal | None:
        """A point in both the region and the cube, with its predicted gain; None ends the region.

        Only the coordinates in `task.continuous` may differ from the centre's.
        """

    def wants_derivatives(self, region: Region, trial: Evaluation) -> bool:
        """Whether to pay for the derivatives at a trial. Called once its value is known."""
        return True

    @abstractmethod
    def update(self, region: Region, trial: Evaluation, task: Task) -> Region:
        """The region after its candidate was evaluated.

        A trial may lack its gradient. It has failed if the objective did, or if the point is
        ruled out by the constraint or by an earlier evaluation.
        """

    def _carried_over(
        self, region: Region, moved: Callable[[Evaluation], Evaluation], stretch: Array, task: Task
    ) -> Region | None:
        """The region in a wider window. With None, a new one starts from its centre."""
        return None

    def _aside(self, region: Region, task: Task, rank: int, serial: int) -> Proposal | None:
        """A point to evaluate beside the candidate: number `rank` of those, and `serial` in all."""
        return None

    def _wants_at_aside(self, region: Region, aside: Evaluation) -> bool:
        return False

    def _takes_asides(self, region: Region) -> bool:
        return False

    def _update_with_asides(
        self, region: Region, trial: Evaluation, asides: list[Evaluation], task: Task
    ) -> Region:
        return self.update(region, trial, task)


class Selector(ABC):
    """Decides which side gets the next evaluation."""

    @property
    def descends_first(self) -> bool:
        """Whether a single `x0` gets a whole descent before the initial design."""
        return False

    @property
    def keeps_descents(self) -> bool:
        """Whether a descent stays alive when `next_centre` starts another.

        The turn then goes to the lowest one that has a candidate, and in whose turn `explores` is
        false. One that comes to a better point of another is dropped.
        """
        return False

    @abstractmethod
    def choose(self, local: Proposal, global_: Proposal, run: Run) -> Proposal:
        """One of the two. Called when both sides have a candidate."""

    def explores(self, run: Run) -> bool:
        """Whether to look for a global candidate at all. Called before each step.

        If not, `run.local` is evaluated; without one, the run is over.
        """
        return True

    def next_centre(self, run: Run) -> int | None:
        """The index in `run.history` to start a new region from, or None to keep the region.

        Called before each step. By default, a best point that no region has seen.
        """
        return None if run.best in run.refined else run.best


class DataFilter(ABC):
    """Decides which evaluations the surrogate sees."""

    @property
    def sees_rejected(self) -> bool:
        """Whether rejected local trials are offered to `select`. With noise they always are."""
        return True

    @abstractmethod
    def select(self, points: Array, centre: int, lengthscale: Array | float, task: Task) -> Mask:
        """Which of `points` stay; `points[centre]` is the region's centre and always does.

        Called after a local step, on the surrogate's points and the new one.
        """
