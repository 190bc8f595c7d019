"""Finds the gradients that describe ripples rather than the landscape."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve
from scipy.spatial.distance import cdist

from lago._core.records import Evaluation, Task


def without_ripples(data: Sequence[Evaluation], task: Task) -> Sequence[Evaluation]:
    """`data`, less the gradients of local steps if many of them contradict their neighbours.

    Unless the slope turns between two points, the change in value lies between what their two
    gradients predict. A GP that must explain many such turns inflates its variance everywhere,
    and loses sight of the funnel that the ripples lie on.
    """
    sloped = [e for e in data if e.kind == "local" and e.gradient is not None]
    if len(sloped) < 4 * (task.continuous.sum() + 1):
        return data
    points, gradients = np.array([e.x for e in sloped]), np.array([e.gradient for e in sloped])
    values = np.array([e.value for e in sloped])
    distances, discrete = cdist(points, points), points[:, ~task.continuous]
    comparable = distances > 0
    if discrete.size:
        # No gradient accounts for a change in a discrete coordinate.
        comparable &= cdist(discrete, discrete) == 0
    nearest = np.where(comparable, distances, np.inf).argmin(axis=1)
    steps = points[nearest] - points
    predicted = (np.array([gradients, gradients[nearest]]) * steps).sum(axis=-1)
    changes = values[nearest] - values
    turns = (changes < predicted.min(axis=0)) | (changes > predicted.max(axis=0))
    if (turns & comparable.any(axis=1)).mean() < 0.25:
        return data
    return [evolve(e, gradient=None) if e.kind == "local" else e for e in data]
