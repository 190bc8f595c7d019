"""A step on its way out, and the records of the descents that steps belong to."""

import numpy as np
from attrs import field, frozen

from lago._core.records import Array, Derivative, Ending, Kind, Proposal, Region, Report, Want


@frozen(eq=False)
class Step:
    """Something that the `Composer` wants evaluated.

    Attributes:
        kind: Why a new point is wanted, or which derivative at a known one.
        index: Of that known point in the history.
        region_number: Which descent a local step belongs to.
        is_aside: It goes to a spare worker, beside that descent's trial.
    """

    x: Array
    kind: Kind | Derivative
    index: int | None = None
    region_number: int = 0
    global_gain: float = np.nan
    local_gain: float = np.nan
    radius: float = np.nan
    position: Array | None = None
    is_aside: bool = False

    @property
    def wants(self) -> Want:
        return self.kind if self.kind == "gradient" or self.kind == "hessian" else "value"

    @property
    def purpose(self) -> Kind:
        assert self.kind != "gradient" and self.kind != "hessian"
        return self.kind


@frozen(eq=False)
class Track:
    """Where a descent has been, by indices in the history.

    Attributes:
        number: Of its start among all starts, from 1.
        path: The evaluation that it began at, and those that it moved to.
        trials: All that it has had evaluated.
        novelty: 1 if its start was as far from the other descents as most points are.
        outlook: How it would end if it were dropped, once that is plain.
        joined: The better evaluation that it has come to.
        asides: Those that have arrived, and that its region has yet to take in.
        n_asides: How many have gone out in all, and `n_beside` since its last trial arrived.
    """

    number: int = 0
    path: tuple[int, ...] = ()
    trials: tuple[int, ...] = ()
    novelty: float = 0.0
    outlook: Ending | None = None
    joined: int | None = None
    asides: tuple[tuple[Step, int], ...] = ()
    n_asides: int = 0
    n_beside: int = 0

    @property
    def visited(self) -> tuple[int, ...]:
        """Its start and all its trials."""
        return self.path + self.trials


@frozen(eq=False)
class Lane:
    """A descent while another has the turn. The fields are those of a `Run` in its turn."""

    track: Track
    region: Region | None
    local: Proposal | None
    awaited: int | None
    started_at: int
    guess: Array | None

    @property
    def is_empty(self) -> bool:
        return self.region is None and self.awaited is None

    @property
    def is_going(self) -> bool:
        return self.region is None or not self.region.ended


@frozen(eq=False)
class Descent:
    """A descent that is over, at the evaluation `centre`, when the history had this `length`."""

    centre: int
    length: int
    report: Report
    track: Track = field(default=Track())
