"""Test problems with exact gradients and minima. `python -m lago.benchmarks` races on them.

`PROBLEMS` maps each name to its `Problem`. The one named "pde" needs the `pde` extra.
"""

from lago.benchmarks._problems.catalogue import PROBLEMS
from lago.benchmarks._problems.problem import Problem

__all__ = ["PROBLEMS", "Problem"]
