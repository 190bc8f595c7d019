"""Global proposers and their acquisitions, selectors, and data filters."""

from lago.strategies._acquisitions import EI, LCB, PI
from lago.strategies._filters import KeepAll, LengthscaleFilter
from lago.strategies._gamma import GammaSelector
from lago.strategies._hedge import Hedge
from lago.strategies._phases import GlobalOnly, LocalOnly, SwitchOnBudget, SwitchOnEI
from lago.strategies._search import AcquisitionSearch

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
