"""A problem of the PEtab collection, by the path of its YAML file. It needs pyPESTO and AMICI."""

import logging
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike, NDArray

from lago._core.extras import needs_extra
from lago.benchmarks._problems.problem import Problem

Array = NDArray[np.float64]


@frozen(slots=False, eq=False)
class PetabProblem(Problem):
    """The negative log-likelihood on the problem's own scales. Its `near` is the nominal point."""

    objective: Any = field(kw_only=True)

    def with_fisher(self, x: ArrayLike) -> tuple[float, Array, Array]:
        """The value, its gradient and the Fisher information, from one simulation."""
        value, gradient, fisher = self.objective(np.array(x, dtype=float), (0, 1, 2))
        return float(value), gradient, fisher

    def with_residuals(self, x: ArrayLike) -> tuple[Array, Array]:
        residuals, jacobian = self.objective(np.array(x, dtype=float), (0, 1), "mode_res")
        return residuals, jacobian

    @cached_property
    def offset(self) -> float | None:
        """The value less half the residuals' squares. None where the noise is estimated too."""
        if not self.objective.check_sensi_orders((0, 1), "mode_res"):
            return None
        try:
            residuals = self.with_residuals(self.near)[0]
        except RuntimeError:
            return None
        return self.minimum - float(residuals @ residuals) / 2

    @cached_property
    def minimizer(self) -> Array:
        return np.asarray(self.near)

    @property
    def unit(self) -> float:
        return 1.0


def petab_problem(path: str) -> PetabProblem:
    """AMICI compiles the model at first use, into `amici_models` in the working folder."""
    with needs_extra("petab"):
        from pypesto.petab import PetabImporter

    importer = PetabImporter.from_yaml(path, model_name=Path(path).stem)
    problem = importer.create_problem(problem_kwargs={"copy_objective": False}, verbose=False)
    # Failed integrations are part of the race, and a guess from the last one would not repeat.
    problem.objective.guess_steadystate = False
    for name in [name for name in logging.root.manager.loggerDict if name.startswith("amici")]:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    bounds = list(zip(problem.lb.tolist(), problem.ub.tolist(), strict=True))
    nominal = np.array(importer.petab_problem.x_nominal_free_scaled)
    name, objective = Path(path).stem.partition("_")[0], problem.objective
    return PetabProblem(name, bounds, objective, nominal, objective.get_grad, objective=objective)
