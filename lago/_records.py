"""The records that pass between the strategies.

Points are in the unit cube, and so are gradients, radii and lengthscales. Values and gains are
in the objective's units. Shapes: a point is (d,), and `points` is (n, d).
"""

from typing import Any, Literal, TypeAlias

import numpy as np
from attrs import field, frozen
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]


@frozen(eq=False)
class Task:
    """What is known of the problem beside its evaluations.

    The methods here describe a plain box. `Optimizer` supplies a task whose methods also know
    the Integer and Categorical dimensions and the constraint.

    Attributes:
        n_dims: The dimension d of the unit cube.
        gradient_cost: What a gradient adds to the cost of a value, which is 1.
        noise: None for exact values, their noise variance, or "gaussian" if that is unknown.
    """

    n_dims: int
    gradient_cost: float = field(default=1.0, kw_only=True)
    noise: float | Literal["gaussian"] | None = field(default=None, kw_only=True)

    @property
    def continuous(self) -> Mask:
        """The coordinates that a local step may change."""
        return np.ones(self.n_dims, dtype=bool)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """`n` random points of the space, whether or not the constraint allows them."""
        return rng.random((n, self.n_dims))

    def snap(self, points: Array) -> Array:
        """The nearest points that exist in the space."""
        return np.clip(points, 0.0, 1.0)

    def allows(self, x: Array) -> bool:
        """Whether `x` satisfies the constraint."""
        return True

    def distance(self, points: Array, centre: Array, scale: Array | float = 1.0) -> Array:
        """Distances in units of `scale`; infinite where a discrete coordinate differs."""
        offsets = (points - centre) / scale
        lengths: Array = np.sqrt((offsets**2).sum(axis=-1))
        if self.continuous.all():
            return lengths
        return np.where(offsets[..., ~self.continuous].any(axis=-1), np.inf, lengths)


@frozen(eq=False)
class Evaluation:
    """One value of the objective, with the derivatives that were obtained there.

    Attributes:
        value: Infinite if the evaluation failed.
        kind: "initial", "informed", "global", "local" or "told".
        cost: What the value and its gradient cost.
        gain: The gain that was predicted for it, if it was a candidate.
        seconds: How long it took, if the objective reports that.
    """

    x: Array
    value: float
    gradient: Array | None = None
    hessian: Array | None = None
    kind: str = "told"
    cost: float = 1.0
    gain: float = np.nan
    seconds: float | None = None

    @property
    def failed(self) -> bool:
        """Whether there is no value."""
        return self.value == np.inf


@frozen(eq=False)
class Region:
    """The state of a local search. A `LocalProposer` subclasses it to add its own model.

    Attributes:
        centre: The evaluation that steps start from.
        radius: Local candidates lie within it, and global candidates beyond.
        failures: How many local steps in a row have gone badly.
        ended: There is nothing more to gain here.
        rough: It ended because the objective is noisy or stepped.
    """

    centre: Evaluation
    radius: float
    failures: int = field(default=0, kw_only=True)
    ended: bool = field(default=False, kw_only=True)
    rough: bool = field(default=False, kw_only=True)


@frozen(eq=False)
class Proposal:
    """A candidate, and the decrease that it is expected to bring.

    Attributes:
        gain: Below the best value for a global candidate, below the centre's for a local one.
        memory: Whatever a `GlobalProposer` wants to find in `run.last_global` next time.
    """

    x: Array
    gain: float
    memory: Any = None
