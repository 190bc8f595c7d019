"""Data filters."""

import numpy as np
from attrs import field, frozen

from lago._core.checks import number
from lago._core.interfaces import DataFilter
from lago._core.records import Array, Mask, Task


@frozen(kw_only=True)
class LengthscaleFilter(DataFilter):
    """Keeps the centre and everything more than ν lengthscales from it.

    With a noisy task it keeps everything, since close points then average the noise out.

    Attributes:
        nu: The paper's ν.
        keep_rejected: Let the surrogate see rejected trials that lie far enough away. The paper
            does not, and it saves nothing measurable.
    """

    nu: float = field(default=0.1, validator=number())
    keep_rejected: bool = False

    @property
    def sees_rejected(self) -> bool:
        return self.keep_rejected

    def select(self, points: Array, centre: int, lengthscale: Array | float, task: Task) -> Mask:
        keep = task.distance(points, points[centre], lengthscale) > self.nu
        keep[centre] = True
        return keep | (task.noise is not None)


@frozen
class KeepAll(DataFilter):
    """Shows the surrogate every evaluation."""

    def select(self, points: Array, centre: int, lengthscale: Array | float, task: Task) -> Mask:
        return np.ones(len(points), dtype=bool)
