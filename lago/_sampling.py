"""A point that needs no model."""

import numpy as np

from lago._records import Array
from lago._run import Run

_DRAWS = 100_000


def random_open_point(run: Run, rng: np.random.Generator) -> Array | None:
    """A point that may be evaluated, or None if so many draws find none that none is left."""
    for n in (1, 100, _DRAWS):
        distinct = np.unique(run.task.sample(n, rng), axis=0)
        for x in rng.permutation(distinct):
            if run.is_open(x):
                return np.asarray(x)
    return None
