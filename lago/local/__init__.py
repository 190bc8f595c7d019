"""Local proposers. `_paper` is the paper's Algorithm 2, and `_descent` the default's loop.

They may use `_core`, and know nothing of the other strategies.
"""

from lago.local._models.curvature import damped_bfgs, sr1
from lago.local._proposers import (
    ConstrainedTrustRegion,
    DerivativeFreeTrustRegion,
    LeastSquaresTrustRegion,
    NewtonTrustRegion,
    TrustRegion,
)

__all__ = [
    "ConstrainedTrustRegion",
    "DerivativeFreeTrustRegion",
    "LeastSquaresTrustRegion",
    "NewtonTrustRegion",
    "TrustRegion",
    "damped_bfgs",
    "sr1",
]
