"""The records that pass between the strategies.

Points are in the unit cube, and so are gradients, radii and lengthscales. Values and gains are
in the objective's units. Shapes: a point is (d,), and `points` is (n, d).
"""

from enum import Enum, auto
from typing import Any, Literal, TypeAlias

import numpy as np
from attrs import field, frozen
from numpy.typing import NDArray

from lago._core.limits import Limits
from lago._core.losses import Loss

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
# Why a point was evaluated. A "given" one came with its value, and a "told" one unasked.
Kind: TypeAlias = Literal["given", "initial", "informed", "global", "local", "probe", "told"]
Derivative: TypeAlias = Literal["gradient", "hessian"]
Want: TypeAlias = Literal["value"] | Derivative
EPSILON = float(np.finfo(float).eps)
# From this many residuals up, the strategies see a sketch of this length in their place.
SKETCH_SIZE = 2000


@frozen(eq=False)
class Task:
    """What is known of the problem beside its evaluations.

    The methods here describe a plain box. `Optimizer` supplies a task whose methods also know
    the Integer and Categorical dimensions and the constraint.

    Attributes:
        n_dims: The dimension d of the unit cube.
        gradient_cost: What a gradient adds to the cost of a value, which is 1.
        noise: None for exact values, their noise variance, or "gaussian" if that is unknown.
        has_probes: Whether gradients come from finite differences.
        limits: On the evaluations' `outputs`, once a run with constraints has an evaluation.
        loss: In a fit, what turns the evaluations' `residuals` into their value.
    """

    n_dims: int
    gradient_cost: float = field(default=1.0, kw_only=True)
    noise: float | Literal["gaussian"] | None = field(default=None, kw_only=True)
    has_probes: bool = field(default=False, kw_only=True)
    limits: Limits | None = field(default=None, kw_only=True)
    loss: Loss | None = field(default=None, kw_only=True)

    @property
    def continuous(self) -> Mask:
        """The coordinates that a local step may change."""
        return np.ones(self.n_dims, dtype=bool)

    @property
    def origin(self) -> Array:
        """The point of the cube nearest to the user's zero, where their numbers are densest."""
        return np.zeros(self.n_dims)

    @property
    def unit(self) -> Array:
        """The length of one of the user's units along each coordinate, and at most 1."""
        return np.ones(self.n_dims)

    @property
    def n_choices(self) -> float:
        """How many combinations of values the discrete dimensions have."""
        return 1

    @property
    def open_sides(self) -> Mask:
        """Which lower and upper faces of the cube, (2, d), are a window's edges and no bounds."""
        return np.zeros((2, self.n_dims), dtype=bool)

    def spacing(self, position: Array) -> Array:
        """The gaps between the user's numbers at `position`, which is measured from `origin`."""
        return EPSILON * np.abs(position)

    def _relative(self, position: Array) -> Array:
        """A step's share of the user's number, per length, where that cannot change its sign."""
        return np.zeros(self.n_dims)

    def linear(self, position: Array, step: Array | None = None) -> tuple[Array, Array]:
        """The linear constraints' values (n,), or their changes over `step`; and slopes (n, d).

        They are linear in the user's units, and so curved along a log-uniform dimension.
        """
        return np.zeros(0), np.zeros((0, self.n_dims))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """`n` random points of the space, whether or not the constraint allows them."""
        return rng.random((n, self.n_dims))

    def snap(self, points: Array) -> Array:
        """The nearest points that exist in the space."""
        return np.clip(points, 0.0, 1.0)

    def allows(self, x: Array) -> bool:
        """Whether `x` satisfies the constraint."""
        return True

    def permits(self, x: Array) -> bool:
        """Whether `x` passes `space_constraint`, whatever the linear constraints say."""
        return self.allows(x)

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
        position: `x - task.origin` with all the user's digits, which `x` loses in a wide box.
        outputs: The constraints' values, the linear ones first.
        jacobian: The slopes of the others, (m, d), with NaN in a row that is not known.
        residuals: Those of a fit, (k,). In place of 2,000 or more it is a sketch of 2,000, whose
            plain squares add up to about the value, whatever the loss.
        residual_jacobian: Their slopes, (k, d), which come with `gradient`.
    """

    x: Array
    value: float
    gradient: Array | None = None
    hessian: Array | None = None
    kind: Kind = "told"
    cost: float = 1.0
    gain: float = np.nan
    seconds: float | None = None
    position: Array | None = field(default=None, kw_only=True)
    outputs: Array | None = field(default=None, kw_only=True)
    jacobian: Array | None = field(default=None, kw_only=True)
    residuals: Array | None = field(default=None, kw_only=True)
    residual_jacobian: Array | None = field(default=None, kw_only=True)

    @property
    def failed(self) -> bool:
        """Whether there is no value."""
        return self.value == np.inf


class Ending(Enum):
    """Why a descent ended. All but the first complete the sentence "It gave up because"."""

    CONVERGED = "it reached a local minimum"
    STALLED = "no step brought the gain that the slope promised"
    BLOCKED = "its steps failed or broke the constraint"
    INFEASIBLE = "no step came nearer to meeting the constraints"
    AT_WINDOW = "it reached the edge of the window"
    FLAT = "the objective is flat there"
    ROUGH = "the objective is noisy or stepped"
    KINKED = "the objective or a constraint has a kink there"
    NO_GRADIENT = "it had no usable gradient"
    UNVERIFIED = "its local proposer stopped at a point that is not known to be a minimum"
    JOINED = "it came to where an earlier descent had been"
    TOO_HIGH = "it levelled off above the best value"
    ABANDONED = "another point took its place"


class Flaw(Enum):
    """What an output's values have shown to be wrong with its slopes."""

    SCALED = auto()
    INEXACT = auto()
    WRONG = auto()


@frozen
class Finding:
    """A flaw of the objective (output 0) or of a nonlinear constraint (from 1).

    Attributes:
        factor: What scaled slopes must be multiplied by.
    """

    output: int
    flaw: Flaw
    factor: float = 1.0


@frozen(eq=False)
class Report:
    """What a descent has found out, beyond its centre.

    Attributes:
        noise: The measured error of a value.
        constraint_noise: The same for each nonlinear output that is near its limit.
        blur: How far the minimum may lie from the centre, along each coordinate.
        tolerance: How far its value may lie below the centre's.
        multipliers: Of the nonlinear outputs at the minimum, positive at an upper limit.
        pull: The gradient there that these leave to the bounds and the linear constraints.
    """

    ending: Ending | None = None
    noise: float = 0.0
    constraint_noise: Array | float = 0.0
    findings: tuple[Finding, ...] = ()
    blur: Array | float = 0.0
    tolerance: float = np.inf
    multipliers: Array | float = 0.0
    pull: Array | None = None


@frozen(eq=False)
class Region:
    """The state of a local search. A `LocalProposer` subclasses it to add its own model.

    Attributes:
        centre: The evaluation that steps start from.
        radius: Local candidates lie within it.
        failures: How many local steps in a row have gone badly.
        ended: There is nothing more to gain here.
        rough: It ended because the objective is noisy or stepped.
        report: The built-in regions' findings. Leave it alone: the run then judges from the
            gradients whether the descent has converged.
    """

    centre: Evaluation
    radius: float
    failures: int = field(default=0, kw_only=True)
    ended: bool = field(default=False, kw_only=True)
    rough: bool = field(default=False, kw_only=True)
    report: Report = field(default=Report(), kw_only=True)

    @property
    def merit(self) -> float:
        """What a candidate's gain is counted from: the centre's value, plus any penalty."""
        return self.centre.value

    @property
    def clearance(self) -> float:
        """How far global candidates keep from the centre: the radius, or less."""
        return self.radius


def has_curvatures(point: Evaluation) -> bool:
    """Whether it comes with a Hessian, or with the residuals' slopes, which give most of one."""
    return point.hessian is not None or point.residual_jacobian is not None


@frozen(eq=False)
class Proposal:
    """A candidate, and the decrease that it is expected to bring.

    Attributes:
        gain: Below the best value for a global candidate, below the centre's for a local one.
        memory: Whatever a `GlobalProposer` wants to find in `run.last_global` next time.
        position: As in `Evaluation`, for a local step that is too fine for `x`.
    """

    x: Array
    gain: float
    memory: Any = None
    position: Array | None = field(default=None, kw_only=True)
