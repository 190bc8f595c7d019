"""Surrogates: the default Gaussian process, and any scikit-learn regressor with a deviation.

They may use `_core`, and know nothing of the other strategies.
"""

from lago.surrogates._gaussian_process import GaussianProcess
from lago.surrogates._regressor import Regressor

__all__ = ["GaussianProcess", "Regressor"]
