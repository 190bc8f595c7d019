"""The lightest ten-bar truss under limits on its stresses and displacements.

One simulation gives the mass, the 18 limited quantities and all their sensitivities. It remembers
its last point, so it runs once for the objective and the constraints. Units are inches and kips.

    4-----2-----0     Nodes 4 and 5 are fixed to a wall,
       X  |  X  |     and 1 and 3 each carry a load.
    5-----3-----1
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import NonlinearConstraint

from lago import lago_minimize

MODULUS, DENSITY, LOAD = 1e4, 0.1, 100.0
MAX_STRESS, MAX_DISPLACEMENT = 25.0, 2.0

nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
bars = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
forces = np.array([0, 0, 0, -LOAD, 0, 0, 0, -LOAD])

spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
lengths = np.linalg.norm(spans, axis=1)
ends = np.eye(6)[bars[:, 1], :4] - np.eye(6)[bars[:, 0], :4]
# Each bar's elongation for each displacement of a free node.
elongation = (ends[:, :, None] * (spans / lengths[:, None])[:, None]).reshape(10, 8)
to_stress = MODULUS / lengths[:, None] * elongation


@lru_cache(maxsize=1)
def simulate(*areas):
    stiffness = elongation.T * areas @ to_stress
    displacements = np.linalg.solve(stiffness, forces)
    stresses = to_stress @ displacements
    # K·u = f gives K·du/dA = -(dK/dA)·u, with one right-hand side for each bar.
    sensitivities = -np.linalg.solve(stiffness, elongation.T * stresses)
    return {
        "mass": (DENSITY * lengths @ areas, DENSITY * lengths),
        "response": np.concatenate([stresses, displacements]),
        "jacobian": np.vstack([to_stress @ sensitivities, sensitivities]),
    }


def mass(areas):
    return simulate(*areas)["mass"]


allowed = np.repeat([MAX_STRESS, MAX_DISPLACEMENT], [10, 8])
limits = NonlinearConstraint(
    lambda areas: simulate(*areas)["response"],
    -allowed,
    allowed,
    jac=lambda areas: simulate(*areas)["jacobian"],
)
bounds = [(0.1, 35.0)] * 10
result = lago_minimize(mass, bounds, jac=True, constraints=limits, n_calls=80, random_state=0)

print(f"{result.fun:.4f} lb after {simulate.cache_info().misses} simulations")
print(f"Areas: {np.round(result.x, 3)}")
print(f"Largest violation: {result.maxcv:.1e}")
print("Local minima:", ", ".join(f"{minimum.fun:.4f}" for minimum in result.minima))
