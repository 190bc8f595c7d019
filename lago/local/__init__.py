"""Local proposers: trust regions with a gradient, with a Hessian, and with neither.

They may use `_core`, and know nothing of the other strategies.
"""

from lago.local._curvature import damped_bfgs, sr1
from lago.local._derivative_free import DerivativeFreeTrustRegion
from lago.local._trust_region import NewtonTrustRegion, TrustRegion

__all__ = ["DerivativeFreeTrustRegion", "NewtonTrustRegion", "TrustRegion", "damped_bfgs", "sr1"]
