"""LAGO: global minimisation of expensive, smooth functions, to full precision."""

from lago._checks import LagoWarning
from lago._composer import Composer
from lago._contracts import ContractError
from lago._interfaces import DataFilter, GlobalProposer, LocalProposer, Selector, Surrogate
from lago._journal import JournalError
from lago._load import load_result
from lago._minimize import lago_minimize
from lago._optimizer import Optimizer, Request
from lago._posterior import Posterior
from lago._records import Evaluation, Proposal, Region, Task
from lago._result import Result, Status
from lago._run import Run
from lago._scipy import scipy_method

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
    "lago_minimize",
    "load_result",
    "scipy_method",
]
