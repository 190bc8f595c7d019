"""Local proposers: regions with a gradient, a Hessian, neither, constraints, or residuals.

They may use `_core`, and know nothing of the other strategies.
"""

from lago.local._curvature import damped_bfgs, sr1
from lago.local._derivative_free import DerivativeFreeTrustRegion
from lago.local._least_squares import LeastSquaresTrustRegion
from lago.local._sqp import ConstrainedTrustRegion
from lago.local._trust_region import NewtonTrustRegion, TrustRegion

__all__ = [
    "ConstrainedTrustRegion",
    "DerivativeFreeTrustRegion",
    "LeastSquaresTrustRegion",
    "NewtonTrustRegion",
    "TrustRegion",
    "damped_bfgs",
    "sr1",
]
