"""LAGO: global minimisation of expensive, smooth functions, to full precision."""

from lago import _old_pickles as _old_pickles
from lago._algorithm.composer import Composer
from lago._ask_tell.optimizer import Optimizer, Request
from lago._checkpoint.file import JournalError
from lago._checkpoint.load import load_result
from lago._core.checks import LagoWarning
from lago._core.contracts import ContractError
from lago._core.interfaces import DataFilter, GlobalProposer, LocalProposer, Selector, Surrogate
from lago._core.posterior import Posterior
from lago._core.records import Evaluation, Proposal, Region, Task
from lago._core.run import Run
from lago._results.result import Result, Status
from lago._solve.curve_fit import lago_curve_fit
from lago._solve.least_squares import lago_least_squares
from lago._solve.minimize import lago_minimize
from lago._solve.scipy_method import scipy_method

__version__ = "0.1.0"

__all__ = [
    "Composer",
    "ContractError",
    "DataFilter",
    "Evaluation",
    "GlobalProposer",
    "JournalError",
    "LagoWarning",
    "LocalProposer",
    "Optimizer",
    "Posterior",
    "Proposal",
    "Region",
    "Request",
    "Result",
    "Run",
    "Selector",
    "Status",
    "Surrogate",
    "Task",
    "lago_curve_fit",
    "lago_least_squares",
    "lago_minimize",
    "load_result",
    "scipy_method",
]
