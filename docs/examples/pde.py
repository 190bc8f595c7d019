"""The paper's PDE problem: place a source so that the solution matches a target.

Each value is one finite-element solve, and each gradient one adjoint solve. The mesh leaves
hundreds of local minima. Needs the `pde` and `plots` extras.
"""

from pathlib import Path

from matplotlib import pyplot

from lago import lago_minimize
from lago.benchmarks import PROBLEMS
from lago.plots import plot_convergence

problem = PROBLEMS["pde"]
result = lago_minimize(
    problem.func, problem.bounds, jac=problem.jac, gradient_cost=1, n_calls=420, random_state=0
)

best = result.func_vals.argmin()
print(f"Minimiser: ({result.x[0]:.6f}, {result.x[1]:.6f}), J = {result.fun:.10f}")
print(f"Solves: {result.cost:g} ({result.nfev} forward, {result.njev} adjoint)")
print(f"The minimiser came after {result.costs[best]:g} of them. {result.message}")

picture = Path("lago-demo.png").absolute()
plot_convergence(result, minimum=problem.minimum).set_title("PDE source placement")
pyplot.savefig(picture)
print(f"Picture: {picture}")
