"""Where gradients come from, and whether they are still believed."""

from enum import Enum

import numpy as np
from attrs import define, field

from lago._core.records import Finding, Flaw
from lago._core.run import Run, spread
from lago._problem.constraints import Constraints, owner_of

_OF_OBJECTIVE = {
    Flaw.SCALED: "The scale of `jac` looks off: it is about {size:.3g} times the slope of the "
    "values. The search goes on with it rescaled.",
    Flaw.INEXACT: "`jac` is inexact: near a minimum it disagrees with the values. If they come "
    "from a solver, tighten its tolerance. The search keeps using `jac`, and finishes each descent "
    "on values alone.",
    Flaw.WRONG: "The values contradict the gradient, so `jac` is probably wrong: check its sign "
    "and the order of its components. The search goes on without it.",
}
_OF_CONSTRAINT = {
    Flaw.SCALED: "The scale of the Jacobian of {name} looks off: it is about {size:.3g} times the "
    "slope of the values. The search goes on with it rescaled.",
    Flaw.INEXACT: "The Jacobian of {name} is inexact: it disagrees with the values. Check its "
    "entries, or tighten the solver's tolerance. Each descent finishes on a fit to the values.",
    Flaw.WRONG: "The values contradict the Jacobian of {name}, so it is probably wrong. The search "
    "goes on with a fit to the values in its place.",
}
# A step's length, and by how much it broke the rule of `Gradients.contradicted`: 0 if it did not.
Breach = tuple[float, float]


class Source(Enum):
    """By the `jac` of an `Optimizer`."""

    ON_REQUEST = "on-request"
    WITH_VALUE = True
    FORWARD_PROBES = "2-point"
    CENTRAL_PROBES = "3-point"
    NONE = False
    UNKNOWN = None  # On request, once a gradient has been told

    @property
    def is_promised(self) -> bool:
        return self in (Source.ON_REQUEST, Source.WITH_VALUE)

    @property
    def may_be_told(self) -> bool:
        return self.is_promised or self is Source.UNKNOWN

    @property
    def probes_per_axis(self) -> int:
        return {Source.FORWARD_PROBES: 1, Source.CENTRAL_PROBES: 2}.get(self, 0)


@define(eq=False)
class Gradients:
    source: Source
    in_use: bool = False  # Whether the user's own are
    flaws: set[Flaw] = field(factory=set)  # That the user has been told of
    breaches: list[Breach] = field(factory=list)
    named: frozenset[int] = frozenset()  # The nonlinear constraints that the user has been told of

    def news(
        self, findings: tuple[Finding, ...], limits: Constraints | None, sizes: list[int]
    ) -> list[str]:
        """A warning for each flaw of the objective, and each constraint, that has had none."""
        messages = []
        for finding in findings:
            size, row = 1 / finding.factor, finding.output - 1
            if row < 0 and finding.flaw not in self.flaws:
                self.flaws.add(finding.flaw)
                messages.append(_OF_OBJECTIVE[finding.flaw].format(size=size))
            elif limits and row >= 0 and (owner := owner_of(row, sizes)) not in self.named:
                self.named |= {owner}
                name = limits.label(row, sizes)
                messages.append(_OF_CONSTRAINT[finding.flaw].format(size=size, name=name))
        return messages

    def contradicted(self, run: Run, index: int) -> bool:
        """Whether the evaluations so far, with the new gradient at `index`, show it to be wrong.

        Over a short step the change in value lies between what the gradients at its ends predict,
        even across a kink. Ripples break that rule at one scale only, and noise by the same amount
        at every scale. A wrong gradient breaks it over decades, by less the shorter the step.
        """
        if run.task.noise is not None or not (breach := _breach_at(run, index)):
            return False
        self.breaches.append(breach)
        return _is_wrong(self.breaches)


def _breach_at(run: Run, index: int) -> Breach | None:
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


def _is_wrong(breaches: list[Breach]) -> bool:
    broken = sorted(breach for breach in breaches[-12:] if breach[1] > 0)
    if len(broken) < 4:
        return False
    lengths, sizes = np.log10(broken).T
    # Most pairs of steps must agree, or one ripple beside some noise would pass for it.
    apart = lengths - lengths[:, None]
    exponents = (sizes - sizes[:, None])[apart > 0.4] / apart[apart > 0.4]
    short_enough = lengths[0] < -3.5 and lengths[-1] - lengths[0] > 1.7
    return bool(short_enough and len(exponents) >= 5 and np.mean(exponents > 0.6) >= 0.8)
