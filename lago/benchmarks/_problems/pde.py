"""The paper's source placement: P1 finite elements on 50 × 50 squares, with an adjoint gradient.

A Gaussian source u at c drives -div(κ grad y) = u, with y = 0 on the boundary, and the
objective is half the squared L² distance from y to a target. Source and target are
interpolated at the nodes.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from lago._core.extras import needs_extra

_HEIGHT = 5e2
_SHARPNESS = 5e3


def _diffusion(u: Any, v: Any, w: Any) -> Any:
    a, b = pi * w.x
    modes = cos(a) * sin(b) + cos(2 * a) * sin(b) + cos(2 * a) * sin(2 * b)
    return exp(exp(-1.125) * modes) * (u.grad * v.grad).sum(axis=0)


class _Discretisation:
    def __init__(self) -> None:
        with needs_extra("pde"):
            from skfem import Basis, BilinearForm, ElementTriP1, MeshTri

        ticks = np.linspace(0, 1, 51)
        mesh = MeshTri.init_tensor(ticks, ticks)
        basis = Basis(mesh, ElementTriP1())
        self.nodes = mesh.p.T
        self.interior = mesh.interior_nodes()
        self.mass = BilinearForm(lambda u, v, _: u * v).assemble(basis)
        stiffness = BilinearForm(_diffusion).assemble(basis)
        self.factors = splu(stiffness[self.interior][:, self.interior].tocsc())
        self.target = exp(2 * self.nodes.sum(axis=1)) * sin(4 * pi * self.nodes).prod(axis=1)

    def source(self, centre: NDArray[Any]) -> Any:
        return _HEIGHT * exp(-_SHARPNESS * ((self.nodes - centre) ** 2).sum(axis=1))

    def solve(self, load: NDArray[Any]) -> Any:
        solution = np.zeros(len(load))
        solution[self.interior] = self.factors.solve((self.mass @ load)[self.interior])
        return solution


_discretisation = cache(_Discretisation)


def misfit(centre: NDArray[Any]) -> Any:
    fem = _discretisation()
    residual = fem.solve(fem.source(centre)) - fem.target
    return residual @ fem.mass @ residual / 2


def misfit_gradient(centre: NDArray[Any]) -> Any:
    fem = _discretisation()
    source = fem.source(centre)
    adjoint = fem.solve(fem.solve(source) - fem.target)
    # The paper prints a minus sign here, which its own adjoint equation contradicts.
    return 2 * _SHARPNESS * (source * (fem.mass @ adjoint)) @ (fem.nodes - centre)
