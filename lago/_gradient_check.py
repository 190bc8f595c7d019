"""Tells a wrong gradient from the evaluations already made.

Over a short step the change in value lies between what the gradients at its two ends predict,
even across a kink. Ripples break that rule at one scale only, and noise by the same amount at
every scale. A wrong gradient breaks it over decades, by an amount that shrinks with the step.
"""

import numpy as np

from lago._run import Run, spread

# A step's length, and by how much it broke the rule: 0 if it did not.
Miss = tuple[float, float]


def miss_at(run: Run, index: int) -> Miss | None:
    """How the gradient at `index` and the nearest other one account for the values there."""
    new = run.history[index]
    others = [e for e in run.history if e.gradient is not None and e is not new]
    if not others:
        return None
    distances = run.task.distance(np.array([e.x for e in others]), new.x)
    old, length = others[distances.argmin()], float(distances.min())
    change = new.value - old.value
    rounding = 1e-12 * (abs(new.value) + spread(run.values))
    if not 0 < length < 0.03 or abs(change) <= rounding:
        return None
    predicted = np.array([old.gradient, new.gradient]) @ (new.x - old.x)
    outside = float(max(predicted.min() - change, change - predicted.max()))
    return length, outside * (outside > 0.02 * max(np.abs(predicted).max(), abs(change)))


def is_wrong(misses: list[Miss]) -> bool:
    broken = sorted(miss for miss in misses[-12:] if miss[1] > 0)
    if len(broken) < 4:
        return False
    lengths, sizes = np.log10(broken).T
    # Most pairs of steps must agree, or one ripple beside some noise would pass for it.
    apart = lengths - lengths[:, None]
    exponents = (sizes - sizes[:, None])[apart > 0.4] / apart[apart > 0.4]
    short_enough = lengths[0] < -3.5 and lengths[-1] - lengths[0] > 1.7
    return bool(short_enough and len(exponents) >= 5 and np.mean(exponents > 0.6) >= 0.8)
