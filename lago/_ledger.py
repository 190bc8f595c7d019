"""Every call of the objective, in the user's units, and what it all cost."""

import math

from attrs import define, field

from lago._records import Array
from lago._space import Point


@define(eq=False)
class Call:
    x: Point
    value: float  # Infinite if it failed
    kind: str
    failure: str | None = None
    seconds: float | None = None
    global_gain: float = math.nan
    local_gain: float = math.nan
    radius: float = math.nan
    gradient: Array | None = None
    cost_so_far: float = 0.0
    index: int | None = None  # In the Composer's history, which has no probes


@define
class Ledger:
    gradient_cost: float
    calls: list[Call] = field(factory=list)
    nfev: int = 0
    njev: int = 0
    nhev: int = 0

    @property
    def cost(self) -> float:
        return self.nfev + self.gradient_cost * self.njev

    def add(self, call: Call, with_gradient: bool) -> None:
        """A value given as `y0` is free."""
        self.calls.append(call)
        self.nfev += call.kind != "given"
        self.njev += with_gradient
        call.cost_so_far = self.cost
