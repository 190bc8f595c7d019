"""The rules that strategies must keep. A run checks them as it goes."""

from typing import Any

import numpy as np

from lago._core.posterior import Posterior
from lago._core.records import Array, Evaluation, Mask, Proposal, Region, Task
from lago._core.run import Run


class ContractError(RuntimeError):
    """A strategy broke a rule of its interface. The message names the class and the rule."""


def require(holds: Any, strategy: object, rule: str) -> None:
    if not holds:
        raise ContractError(f"{type(strategy).__name__} broke its contract: {rule}")


def _is_finite(value: Any, shape: tuple[int, ...]) -> bool:
    array = np.asarray(value)
    return array.shape == shape and array.dtype.kind in "fiu" and bool(np.isfinite(array).all())


def check_posterior(strategy: object, posterior: Any, x: Array) -> None:
    require(isinstance(posterior, Posterior), strategy, "it must return a Posterior")
    mean, std = posterior.predict(np.array([x, 1 - x]))
    holds = _is_finite(mean, (2,)) and _is_finite(std, (2,))
    require(holds, strategy, "mean and deviation must be finite, each of shape (n,)")
    require(min(std) >= 0, strategy, "the deviation must not be negative")
    scale = posterior.lengthscale
    holds = (_is_finite(scale, ()) or _is_finite(scale, x.shape)) and np.min(scale) > 0
    require(holds, strategy, "the lengthscale must be positive: one number, or shape (d,)")


def _check_proposal(strategy: object, proposal: Any, task: Task) -> None:
    require(isinstance(proposal, Proposal), strategy, "it must return a Proposal or None")
    x, gain = proposal.x, proposal.gain
    holds = isinstance(x, np.ndarray) and _is_finite(x, (task.n_dims,))
    require(holds, strategy, f"a candidate must be a finite array of shape ({task.n_dims},)")
    require(0 <= x.min() <= x.max() <= 1, strategy, "a candidate must lie in the unit cube")
    require(_is_finite(gain, ()) and gain >= 0, strategy, "a gain must be finite and not negative")


def check_global(strategy: object, proposal: Proposal, run: Run) -> None:
    _check_proposal(strategy, proposal, run.task)
    require(run.is_outside(proposal.x), strategy, "a global candidate must lie outside the region")


def check_local(strategy: object, proposal: Proposal, region: Region, task: Task) -> None:
    _check_proposal(strategy, proposal, task)
    inside = task.distance(proposal.x, region.centre.x) <= region.radius * (1 + 1e-9) + 1e-15
    require(inside, strategy, "a local candidate must lie in the region")


def check_region(strategy: object, region: Any, *centres: Evaluation) -> None:
    require(isinstance(region, Region), strategy, "it must return a Region")
    holds = _is_finite(region.radius, ()) and region.radius >= 0
    require(holds, strategy, "the radius must be finite and not negative")
    holds = any(region.centre is centre for centre in centres) and not region.centre.failed
    require(holds, strategy, "the centre must be the one given, or a trial that did not fail")


def check_choice(strategy: object, chosen: Any, local: Proposal | None, global_: Proposal) -> None:
    require(chosen is local or chosen is global_, strategy, "it must choose one of the proposals")


def check_centre(strategy: object, index: Any, run: Run) -> None:
    holds = isinstance(index, int | np.integer) and 0 <= index < len(run.history)
    holds = holds and not run.history[index].failed
    require(holds, strategy, "a centre must be the index of an evaluation that did not fail")


def check_selection(strategy: object, keep: Mask, n_points: int, centre: int) -> None:
    holds = isinstance(keep, np.ndarray) and keep.dtype == bool and keep.shape == (n_points,)
    require(holds, strategy, "it must return a boolean array of shape (n,)")
    require(keep[centre], strategy, "it must keep the centre")
