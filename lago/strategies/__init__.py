"""Global proposers and their acquisitions, selectors, and data filters.

They may use `_core`, and know nothing of the other strategies.
"""

from lago.strategies._acquisition_search import AcquisitionSearch
from lago.strategies._acquisitions import EI, LCB, PI
from lago.strategies._filters import KeepAll, LengthscaleFilter
from lago.strategies._gamma import GammaSelector
from lago.strategies._hedge import Hedge
from lago.strategies._phases import GlobalOnly, LocalOnly, SwitchOnBudget, SwitchOnEI

__all__ = [
    "EI",
    "LCB",
    "PI",
    "AcquisitionSearch",
    "GammaSelector",
    "GlobalOnly",
    "Hedge",
    "KeepAll",
    "LengthscaleFilter",
    "LocalOnly",
    "SwitchOnBudget",
    "SwitchOnEI",
]
