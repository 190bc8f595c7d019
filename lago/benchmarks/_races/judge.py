"""Whether a point that a troubled run calls a minimum is one, on the clean curve."""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from attrs import evolve

from lago.benchmarks._problems.curves import Array, Curve
from lago.benchmarks._problems.simulator import Simulator, Trouble

Verdict = Literal["right", "elsewhere", "imprecise", "false"]
# An error may be this many times the noise, and always this share of what it is an error in.
_NOISES, _FLOOR = 30, 1e-9
# A claim is false if it is out by this many allowances.
_FAR = 100
# The polish stays within this share of each parameter.
_NEAR = 0.01
RULE = (
    f"A run is right if it is `converged` within the allowance of SciPy's optimum of the clean "
    f"problem, or of another local minimum. The clean violation may be {_NOISES} times the noise "
    f"that the trouble puts into the limit c, and at least {_FLOOR:g}·|c|. The clean value may be "
    f"out by {_NOISES} times the noise in f + λ·c, and at least {_FLOOR:g}·(|f| + |λ·c|). Noise is "
    f"the root mean square of the error near the optimum. A run is false, and has a star, if it is "
    f"`converged` where the violation, or what SLSQP gains within {_NEAR:.0%} of each parameter, "
    f"is over {_FAR} allowances."
)


class Allowance(NamedTuple):
    value: float
    violation: float


@cache
def allowance(curve: Curve, trouble: Trouble, is_fit: bool) -> Allowance:
    """From the errors that the trouble makes at points around the optimum."""
    simulator = Simulator(curve, evolve(trouble, failure_rate=0.0), is_fit, seed=0)
    best, errors = curve.minimizer, []
    # Far enough apart for six digits to round each one differently.
    for p in best * np.random.default_rng(0).uniform(0.999, 1.001, (100, len(best))):
        objective, load = simulator.values(p * simulator.units)
        value = objective @ objective if is_fit else objective
        errors.append((value - curve.value(p), load - curve.load(p)))
    in_value, in_load = np.sqrt(np.mean(np.square(errors), axis=0))
    noise = np.hypot(in_value, curve.multiplier * in_load)
    size = curve.value(best) + abs(curve.multiplier * curve.level)
    return Allowance(
        max(_NOISES * float(noise), _FLOOR * size),
        max(_NOISES * float(in_load), _FLOOR * abs(curve.level)),
    )


def judge(curve: Curve, p: Array, box: Array, allowed: Allowance) -> Verdict:
    """For a run in `box` that claims a minimum at `p`. "elsewhere" is another local minimum."""
    value, violation = curve.value(p), curve.violation(p)
    if not violation <= _FAR * allowed.violation:
        return "false"
    is_feasible = violation <= allowed.violation
    if is_feasible and abs(value - curve.value(curve.minimizer)) <= allowed.value:
        return "right"
    reach = _NEAR * np.maximum(np.abs(p), _NEAR * curve.truth)
    near = np.clip([p - reach, p + reach], box[:, 0], box[:, 1]).T
    polished = curve.polished(p, near)
    if not curve.violation(polished) <= allowed.violation:
        return "imprecise"  # The polish has failed, and proves nothing.
    gain = value - curve.value(polished)
    if gain > _FAR * allowed.value:
        return "false"
    # A polish that the small box stops was on its way down a shallow valley.
    has_settled = (np.abs(polished - p) < 0.99 * reach).all()
    return (
        "elsewhere" if is_feasible and has_settled and abs(gain) <= allowed.value else "imprecise"
    )
