"""Tells a wrong gradient from the evaluations already made.

Over a short step the change in value lies between what the gradients at its two ends predict,
even across a kink. Ripples break that rule at one scale and noise breaks it ever more as steps
shrink. Only a wrong gradient breaks it by a steady fraction over decades of step length.
"""

import numpy as np

from lago._run import Run

# Step length, and the miss as a fraction of the largest change the gradients allow.
Miss = tuple[float, float]


def miss_at(run: Run, index: int) -> Miss | None:
    """How the gradient at `index` and the nearest other one account for the values there."""
    new = run.history[index]
    others = [e for e in run.history if e.gradient is not None and e is not new and not e.failed]
    if not others or new.gradient is None:
        return None
    distances = run.task.distance(np.array([e.x for e in others]), new.x)
    old, length = others[distances.argmin()], float(distances.min())
    change, gradients = new.value - old.value, np.array([old.gradient, new.gradient])
    if not 0 < length < np.inf or abs(change) <= 1e-12 * abs(new.value):
        return None
    predicted = gradients @ (new.x - old.x)
    outside = max(predicted.min() - change, change - predicted.max(), 0.0)
    return length, outside / max(np.abs(predicted).max(), abs(change))


def is_wrong(misses: list[Miss]) -> bool:
    recent = [(length, miss) for length, miss in misses[-10:] if miss > 0.02]
    if len(recent) < 4:
        return False
    lengths, sizes = np.transpose(recent)
    return bool(lengths.min() < 1e-4 and lengths.max() > 300 * lengths.min())
