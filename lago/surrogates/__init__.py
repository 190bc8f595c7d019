"""Surrogates: the default Gaussian process, and any scikit-learn regressor with a deviation."""

from lago.surrogates._gaussian_process import GaussianProcess
from lago.surrogates._regressor import Regressor

__all__ = ["GaussianProcess", "Regressor"]
