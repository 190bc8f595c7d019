"""What a new region takes from the surrogate and from the run."""

import numpy as np

from lago._core.contracts import require
from lago._core.posterior import Posterior
from lago._core.records import Array, Evaluation, Task
from lago._core.run import Run
from lago.local._region import half_diagonal

# A first step covers at most this share of the way to a better point, whose basin is known.
_TOWARDS_BETTER = 0.3
# A first radius where nothing is known, as a share of the box's diagonal.
_BLIND_RADIUS = 0.05


def first_radius(centre: Evaluation, posterior: Posterior, run: Run) -> float:
    """Half a lengthscale, but well short of any better point."""
    task = run.task
    lengthscale = (posterior.lengthscale * np.ones(task.n_dims))[task.continuous]
    radius = min(float(np.exp(np.log(lengthscale).mean())) / 2, half_diagonal(task))
    return short_of_better(radius, centre, run)


def short_of_better(radius: float, centre: Evaluation, run: Run) -> float:
    gaps = run.task.distance(run.points[run.scores < centre.value], centre.x)
    return float(np.min(_TOWARDS_BETTER * gaps[gaps > 0], initial=radius))


def blind_radius(task: Task) -> float:
    return 2 * _BLIND_RADIUS * half_diagonal(task)


def first_hessian(posterior: Posterior, x: Array, task: Task) -> Array:
    hessian = posterior.mean_hessian(x)
    require(
        np.shape(hessian) == (len(x),) * 2, posterior, "the mean's Hessian must have shape (d, d)"
    )
    hessian = np.where(task.continuous & task.continuous[:, None], hessian, 0.0)
    return hessian if np.isfinite(hessian).all() else np.zeros((len(x), len(x)))


def is_on_plateau(centre: Evaluation, run: Run) -> bool:
    """Whether several points share the centre's value to the last digit, and it has no slope."""
    apart = run.task.distance(run.points[run.values == centre.value], centre.x) > 0.01
    return apart.sum() >= 2 and not (centre.gradient is not None and centre.gradient.any())


def known_noise(task: Task) -> float | None:
    """Its deviation, if the user gave one."""
    return task.noise**0.5 if isinstance(task.noise, float) else None


def noise_of(posterior: Posterior, task: Task) -> float:
    known = known_noise(task)
    return posterior.noise if known is None else known
