"""`LagoDriver` against OpenMDAO's SciPy driver, each until it stops."""

import io
import warnings
from contextlib import chdir, redirect_stdout
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits

from lago._core.extras import needs_extra
from lago.benchmarks._races.tables import geometric_mean, table


def _solved(build: Any, driver: Any) -> tuple[int, int, float, bool]:
    """The runs of the model, those of its derivatives, the objective, and the claim of success."""
    from openmdao.api import Problem

    # OpenMDAO prints, and writes its colourings into the working folder.
    with TemporaryDirectory() as folder, chdir(folder), redirect_stdout(io.StringIO()):
        build(prob := Problem(driver=driver, reports=False))
        outcome = prob.run_driver()
    (value,) = driver.get_objective_values(driver_scaling=False).values()
    return outcome.model_evals, outcome.deriv_evals, float(value[0]), outcome.success


def mdao(names: list[str] | None) -> str:
    with needs_extra("openmdao"):
        from openmdao.api import ScipyOptimizeDriver

    from lago.benchmarks._problems.mdao import MODELS
    from lago.integrations.openmdao import LagoDriver

    rows, ratios = [], []
    for name in names or MODELS:
        drivers = (
            LagoDriver(miss_chance=1),
            ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, maxiter=1000),
        )
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            both = [_solved(MODELS[name], driver) for driver in drivers]
        ratios.append(both[0][0] / both[1][0])
        cells = [
            (f"{n} ({m})", f"{value:.8g}" + " (failed)" * (not ok)) for n, m, value, ok in both
        ]
        rows.append([name, *cells[0], *cells[1], f"{ratios[-1]:.2f}"])
    rows.append(["geometric mean", *[""] * 4, f"{geometric_mean(ratios):.2f}"])
    heading = ["model", "LAGO: runs (derivatives)", "objective", "SLSQP", "objective", "ratio"]
    return table(heading, rows)
