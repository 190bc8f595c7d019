"""Every call of the objective, in the user's units, and what the budget still allows."""

import math
from typing import Any

from attrs import define, field

from lago._core.records import Array, Kind, Want
from lago._problem.space import Point


@define(eq=False)
class Call:
    x: Point
    value: float  # Infinite if it failed
    kind: Kind
    failure: str | None = None
    seconds: float | None = None
    global_gain: float = math.nan
    local_gain: float = math.nan
    radius: float = math.nan
    gradient: Array | None = None
    cost_so_far: float = 0.0
    outputs: tuple[Array, ...] = ()  # Of each nonlinear constraint, unless it failed
    index: int | None = None  # In the Composer's history, which has no probes
    residuals: Array | None = None  # Of a fit, unless it failed or they were many and let go
    sketch: Array | None = None  # What the strategies see of them
    root: Array | None = None  # Of JᵀJ, where the strategies see only a sketch of J


@define
class Ledger:
    gradient_cost: float
    value_has_gradient: bool
    budget: float = math.inf
    calls: list[Call] = field(factory=list)
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    sizes: list[int] | None = None  # Of the calls' outputs, once one has had any
    n_residuals: int | None = None  # Likewise
    labels: dict[int, list[Any]] | None = None  # Of the rows of each output that came from pandas
    absolute_sigma: bool = False  # Whether the residuals are in units of their deviations

    @property
    def cost(self) -> float:
        return self.nfev + self.gradient_cost * self.njev

    def price(self, wants: Want) -> float:
        if wants == "value":
            return 1 + self.gradient_cost * self.value_has_gradient
        return self.gradient_cost * (wants == "gradient" and not self.value_has_gradient)

    def left(self, in_flight: list[Want]) -> float:
        return self.budget - self.cost - sum(map(self.price, in_flight))

    def affords(self, wanted: list[Want]) -> bool:
        """By the same sum as `cost`, so that rounding cannot overshoot the budget."""
        values = wanted.count("value")
        gradients = values if self.value_has_gradient else wanted.count("gradient")
        return self.nfev + values + self.gradient_cost * (self.njev + gradients) <= self.budget

    def add(self, call: Call, with_gradient: bool) -> None:
        """A value given as `y0` is free."""
        self.calls.append(call)
        self.sizes = self.sizes or list(map(len, call.outputs)) or None
        if call.residuals is not None:
            self.n_residuals = len(call.residuals)
        self.nfev += call.kind != "given"
        self.njev += with_gradient
        call.cost_so_far = self.cost
