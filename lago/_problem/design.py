"""The initial design."""

import copy
import math
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy.stats import qmc
from skopt.utils import cook_initial_point_generator

from lago._core.checks import MAX_EVALUATIONS, check_count, warn
from lago._core.feasible import foothold
from lago._core.records import Array, Task
from lago._core.run import Run
from lago._problem.polytope import NO_POINT
from lago._problem.space import Point, Space

# The size of a design that never ends. Its generator gives the first points, and chance the rest.
ENDLESS = 2**62
_MAX_GENERATED = 1000
# Under constraints, the usual design is cut to this many points if each comes with its slopes.
_USUAL_PER_DIM, _WITH_SLOPES = 3, 4


def read_design_size(n_initial_points: Any, n_random_starts: Any) -> int | None:
    name, size = "n_initial_points", n_initial_points
    if n_random_starts is not None:
        warn("`n_random_starts` is now `n_initial_points`", DeprecationWarning)
        name, size = "n_random_starts", n_random_starts
    if isinstance(size, float | np.floating) and size == math.inf:
        return ENDLESS
    return None if size is None else check_count(name, size, 0, MAX_EVALUATIONS)


def _sampler(generator: Any) -> Any:
    """Our own Latin hypercube as "lhs", None for uniform points, or a scikit-optimize sampler."""
    if generator is None or generator == "lhs":
        return "lhs"
    try:
        return cook_initial_point_generator(copy.deepcopy(generator))
    except ValueError as error:
        raise ValueError(f"`initial_point_generator`: {error}") from None


@frozen
class Design:
    """The points that come on top of `x0`, of which `n_given` have their values."""

    space: Space
    sampler: Any = field(converter=_sampler)
    requested: int | None
    per_dim: int
    value_cost: float
    x0: list[Point]
    n_given: int
    has_slopes: bool  # With each value
    gradient_cost: float  # Infinite if a descent can do no better than use values

    def size(self, budget: float) -> int:
        """The default takes at most half of what `x0` leaves of the budget."""
        if self.requested is not None and self.requested != ENDLESS:
            return self.requested
        default = self.per_dim * sum(axis.width > 0 for axis in self.space.axes)
        if self.per_dim == _USUAL_PER_DIM:
            default = self._usual_size(default)
        left = budget / self.value_cost - (len(self.x0) - self.n_given)
        size = min(_MAX_GENERATED, left) if self.requested == ENDLESS else min(default, left / 2)
        return max(int(size), 0 if self.x0 else 1)

    def _usual_size(self, most: int) -> int:
        """A design buys a good start, which is worth the less the cheaper a descent's steps are."""
        n_spared = max(len(self.space.reals) - (1 + self.gradient_cost), 0)
        size = most - int(_USUAL_PER_DIM * n_spared)
        if self.space.limits is None:
            return size
        # Few random points are feasible, so descents find the basins sooner than a design does.
        return min(most, _WITH_SLOPES if self.has_slopes else min(size, len(self.space.axes)) + 2)

    def check(self, task: Task, budget: float) -> None:
        needed = (self.size(budget) + len(self.x0) - self.n_given) * self.value_cost
        if budget < needed:
            raise ValueError(f"Expected `n_calls` >= {math.ceil(needed)}, got {budget:g}")
        polytope = self.space.polytope
        if polytope and not (self.x0 or self.space.constraints) and foothold(task) is None:
            # Real dimensions are moved inside, if there is an inside.
            unlucky = "`constraints`: none of many random points keeps the linear ones; give `x0`"
            raise ValueError(NO_POINT if polytope.is_continuous else unlucky)
        is_bare = self.space.constraints and not self.x0
        if is_bare and foothold(task) is None:
            raise ValueError(
                "`space_constraint` allows none of many random points. It must return True where "
                "a point is allowed; if few are, give one as `x0`. An equality belongs in "
                "`constraints`"
            )

    def first_run(self, task: Task, budget: float, seed: int) -> Run:
        guess = self.space.encode(self.x0[0]) if len(self.x0) == 1 else None
        n_initial, design = len(self.x0) + self.size(budget), self._points(budget, seed)
        return Run(task, seed=seed, n_initial=n_initial, design=design, guess=guess)

    def _points(self, budget: float, seed: int) -> tuple[Array, ...]:
        rng, size, d = np.random.default_rng(seed), self.size(budget), len(self.space.axes)
        if self.sampler is None or size == 0:
            fractions = rng.random((size, d))
        elif self.sampler == "lhs":
            fractions = qmc.LatinHypercube(d, seed=rng).random(size)
        else:
            # These samplers change the dimensions they are given, so they get a plain cube.
            fractions = self.sampler.generate([(0.0, 1.0)] * d, size, int(rng.integers(2**31)))
        return tuple(
            self.space.confined(self.space.quantile(np.array(fractions, dtype=float)), rng)
        )
