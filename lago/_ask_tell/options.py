"""Turns scikit-optimize's options and ours into a `Composer` and plain settings."""

import copy
from numbers import Integral
from typing import Any, Literal

import numpy as np
from attrs import asdict, evolve
from skopt.space import Space
from skopt.utils import cook_estimator

from lago._algorithm.composer import Composer
from lago._core.checks import (
    MAX_EVALUATIONS,
    check_choice,
    check_count,
    check_number,
    pickles,
    warn,
)
from lago._core.interfaces import GlobalProposer, Surrogate
from lago._core.losses import Loss
from lago._core.records import Mask
from lago._orders.gradients import Source
from lago._problem.constraints import Constraints
from lago._results.result_model import ResultModel
from lago.local import (
    ConstrainedTrustRegion,
    DerivativeFreeTrustRegion,
    LeastSquaresTrustRegion,
    NewtonTrustRegion,
    TrustRegion,
    sr1,
)
from lago.presets import paper, paper_grad
from lago.strategies import EI, LCB, PI, AcquisitionSearch, Hedge
from lago.surrogates import Regressor

_PRESETS = {"default": Composer, "paper": paper, "paper-grad": paper_grad}
_ACQUISITIONS = {
    None: (),
    "EI": ("xi",),
    "EIps": ("xi",),
    "PI": ("xi",),
    "PIps": ("xi",),
    "LCB": ("kappa",),
    "gp_hedge": ("xi", "kappa", "eta"),
}


def read_composer(
    composer: Any, tol: float | None, miss_chance: float | None, hess: bool
) -> Composer:
    check_choice("hess", hess, [False, True])
    if not isinstance(composer, Composer):
        check_choice("composer", composer, _PRESETS, "Or pass a Composer.")
    chosen: Composer = composer if isinstance(composer, Composer) else _PRESETS[composer]()
    if tol is not None:
        chosen = evolve(chosen, absolute_tol=check_number("tol", tol), relative_tol=0.0)
    if (given := 0 if miss_chance is None and tol is not None else miss_chance) is not None:
        chosen = evolve(chosen, miss_chance=check_number("miss_chance", given, 0, 1))
    if miss_chance == 0 and tol is None and composer == "default":
        chosen = evolve(chosen, relative_tol=0.0)
    local = chosen.local_proposer
    if hess and type(local) is TrustRegion and local.curvature is sr1:
        chosen = evolve(chosen, local_proposer=NewtonTrustRegion(**asdict(local)))
    if hess != chosen.local_proposer.needs_hessian:
        verb = "does not use" if hess else "needs"
        raise ValueError(f"{type(local).__name__} {verb} `hess`")
    return chosen


def read_surrogate(
    base_estimator: Any, composer: Composer, n_jobs: int, columns: Mask
) -> Surrogate:
    if isinstance(base_estimator, str):
        name = base_estimator.upper()
        advice = (
            "For another model, pass a regressor; for random search, set n_initial_points=n_calls."
        )
        check_choice("base_estimator", name, ["GP", "RF", "ET"], advice)
        base_estimator = None if name == "GP" else cook_estimator(name, n_jobs=n_jobs)
    if base_estimator is None:
        return composer.surrogate
    if isinstance(base_estimator, ResultModel):
        return base_estimator.source.surrogate
    if all(composer.surrogate != preset().surrogate for preset in _PRESETS.values()):
        raise ValueError("`base_estimator` and the surrogate of `composer` conflict: give only one")
    if isinstance(base_estimator, Surrogate):
        return base_estimator
    return Regressor(base_estimator, _columns=columns)


def _known(name: str, given: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    for key in given or {}:
        check_choice(name, key, keys)
    return {key: value for key, value in (given or {}).items() if value is not None}


def read_search_options(acq_optimizer: Any, given: Any) -> dict[str, Any]:
    """As fields of `AcquisitionSearch`, and `n_jobs` if that is among them."""
    check_choice("acq_optimizer", acq_optimizer, ["auto", "lbfgs", "sampling"])
    names = {"n_points": "n_candidates", "n_restarts_optimizer": "n_starts", "n_jobs": "n_jobs"}
    options = _known("acq_optimizer_kwargs", given, tuple(names))
    fields = {names[k]: check_count(k, v, -(10**6), 10**6) for k, v in options.items()}
    check_count("n_points", fields.get("n_candidates", 1), 1)
    n_starts = check_count("n_restarts_optimizer", fields.get("n_starts", 1))
    if n_starts == 0 or acq_optimizer == "sampling":
        fields |= {"n_starts": 1, "n_climbs": 0}
    return fields


def read_global_proposer(
    proposer: GlobalProposer, fields: dict[str, Any], acq_func: Any, given: Any
) -> GlobalProposer:
    settings = _known("acq_func_kwargs", given, ("xi", "kappa", "eta"))
    if acq_func is None and not settings and not fields:
        return proposer
    if not isinstance(proposer, AcquisitionSearch):
        raise ValueError(f"the `acq_func` and `acq_optimizer` options do not apply to {proposer}")
    if acq_func is None and settings:
        acq_func = "EI" if set(settings) == {"xi"} else "gp_hedge"
    if not callable(acq_func):
        check_choice("acq_func", acq_func, _ACQUISITIONS, "In place of 'MES' or 'PVRS', use 'EI'.")
    for name in settings:
        if callable(acq_func) or name not in _ACQUISITIONS[acq_func]:
            warn(f"`{name}` has no effect on acq_func={acq_func!r}")
    search = evolve(proposer, **fields)
    if acq_func is None or callable(acq_func):
        return evolve(search, acquisition=acq_func or search.acquisition)
    # Without a margin, PI only ever creeps along the edge of the region.
    named: dict[str, Any] = {
        "EI": EI(settings.get("xi", 0.0)),
        "LCB": LCB(settings.get("kappa", 1.96)),
        "PI": PI(settings.get("xi", 0.01)),
    }
    if acq_func == "gp_hedge":
        portfolio = [evolve(search, acquisition=acquisition) for acquisition in named.values()]
        return Hedge(tuple(portfolio), settings.get("eta", 1.0))
    per_second = acq_func.endswith("ps")
    return evolve(search, acquisition=named[acq_func.removesuffix("ps")], per_second=per_second)


def read_noise(noise: Any) -> float | Literal["gaussian"] | None:
    if isinstance(noise, str) or noise is None:
        check_choice("noise", noise, ["gaussian", None], "Or pass a variance.")
        return None if noise is None else "gaussian"
    # scikit-optimize tells its users to write 1e-10 for an exact objective.
    return float(noise) if check_number("noise", noise) > 1e-10 else None


def read_seed(random_state: Any) -> int | None:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    if random_state is None:
        return None
    if not isinstance(random_state, Integral) or int(random_state) < 0:
        raise ValueError(
            f"`random_state` must be None, an integer >= 0, a RandomState or a Generator, "
            f"got {random_state!r}"
        )
    return int(random_state)


def read_gradients(jac: Any, gradient_cost: Any) -> tuple[Source, float]:
    check_choice("jac", jac, [None, False, True, "on-request", "2-point", "3-point"])
    source = Source(jac)
    if gradient_cost is None:
        return source, 0.0 if source is Source.WITH_VALUE else 1.0
    if not source.may_be_told:
        raise ValueError("`gradient_cost` needs a `jac` to apply to; a probe always costs one call")
    return source, check_number("gradient_cost", gradient_cost)


def read_budget(n_calls: Any) -> float:
    return np.inf if n_calls is None else check_number("n_calls", n_calls, 0, MAX_EVALUATIONS)


def read_n_jobs(n_jobs: Any) -> int:
    if n_jobs is not None and check_count("n_jobs", n_jobs, -(10**6)) == 0:
        raise ValueError("`n_jobs` must not be 0")
    return int(n_jobs or 1)


def plain_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """For `specs`, which must pickle: data is copied, and any other object is only named."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(plain, value))
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, np.ndarray):
            return plain(value.tolist())
        if isinstance(value, Space):
            return plain(value.dimensions)
        is_data = not callable(value) and pickles(value)
        return copy.copy(value) if is_data else f"<{type(value).__name__}>"

    return {name: plain(value) for name, value in arguments.items() if name not in ("self", "args")}


def for_outputs(composer: Composer, limits: Constraints | None, fit: Loss | None) -> Composer:
    """With the local proposer for constraints, or else for a fit, in place of a default one."""
    local = composer.local_proposer
    if local.needs_residuals and not fit:
        raise ValueError(f"the {type(local).__name__} of `composer` needs a fit's residuals")
    if (limits or fit) and local in (TrustRegion(), DerivativeFreeTrustRegion()):
        kind = ConstrainedTrustRegion if limits else LeastSquaresTrustRegion
        local = kind(uses_gradients=local.needs_gradient)
    # Linear constraints reach a global proposer through the task, as `space_constraint` does.
    for proposer in (local, composer.global_proposer)[
        : 1 + bool(limits.nonlinear) if limits else 0
    ]:
        if not proposer.handles_constraints:
            raise ValueError(
                f"{type(proposer).__name__} cannot respect `constraints`: its "
                f"`handles_constraints` is false. The default composer can, without `hess`"
            )
    return evolve(composer, local_proposer=local)
