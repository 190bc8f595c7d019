"""A Matérn kernel, as a joint part plus an additive one, with closed-form derivatives.

For offsets δ = a - b, with w = 2ν/ℓ², p = w δ and t² = Σ w δ², a Matérn kernel is a function
φ(t). Writing D for (1/t) d/dt, its derivatives in δ are

    ∂i k = Dφ p_i
    ∂i∂j k = D²φ p_i p_j + Dφ w_i [i=j]
    ∂i∂j∂k k = D³φ p_i p_j p_k + D²φ (w_i [i=j] p_k + its two permutations)

The likelihood's gradient and the mean's Hessian need only weighted sums of these, which are
taken term by term. Arrays end in the axes (a, b): NumPy is fastest with the long axes last.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, reduce
from itertools import product
from operator import iadd
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Kernel, NormalizedKernelMixin, StationaryKernelMixin

from lago._core.records import Array, Mask

# Temporary arrays of this many numbers stay in the cache.
_TILE = 15_000
# Of θ₁, θ₂ and θ₃, after a leading 1.
_COEFFICIENTS = {1: (1.0,), 2: (3.0, 3.0), 3: (6.0, 15.0, 15.0)}


def _polynomial(t: Array, degree: int) -> Array:
    """The reverse Bessel polynomials θ, for which D (θ_n e⁻ᵗ) = -θ_(n-1) e⁻ᵗ. θ₀ is 1."""
    if degree < 0:
        # θ₋₁ is singular at 0, but it always meets p³.
        return 1 / np.maximum(t, 1e-100)
    first, *rest = _COEFFICIENTS[degree]
    value = t + first
    for coefficient in rest:
        value *= t
        value += coefficient
    return value


class Part(ABC):
    """One term of the kernel, between two sets of points. `root` is √w, and `share` is k(0).

    Slopes are taken along the c coordinates in `axes`. The shape of `weights` says what they
    weigh: values (a, b), slopes (c, a, b), or second derivatives (c, c, a, b).
    """

    def __init__(self, a: Array, b: Array, root: Array, nu: float, share: float) -> None:
        # Scaled, and with a row for each coordinate.
        self.a, self.b = (a * root).T.copy(), (b * root).T.copy()
        self.root, self.degree = root[:, None, None], int(nu)
        self.height = share / _COEFFICIENTS[self.degree][-1]

    @cached_property
    def p(self) -> Array:
        """w δ, (d, a, b)."""
        p: Array = self.a[:, :, None] - self.b[:, None]
        p *= self.root
        return p

    @property
    @abstractmethod
    def _radial(self) -> tuple[Array, Array]:
        """t and e⁻ᵗ."""

    def _phi(self, order: int) -> Array:
        """D^order φ."""
        t, decay = self._radial
        phi: Array = decay * ((-1) ** order * self.height)
        if order != self.degree:
            phi *= _polynomial(t, self.degree - order)
        return phi

    @abstractmethod
    def values(self) -> Array:
        """k, (a, b)."""

    def slopes(self) -> Array:
        """∂i k, (d, a, b)."""
        return self._phi(1) * self.p

    @abstractmethod
    def curvatures(self, axes: Mask) -> Array:
        """∂i∂j k for j in `axes`, (d, c, a, b)."""

    @abstractmethod
    def hessian(self, weights: Array, axes: Mask) -> Array:
        """Of the weighted sum of values or slopes, in the only point of `a`: (d, d)."""

    @abstractmethod
    def by_scale(self, weights: Array, axes: Mask) -> Array:
        """The weighted sum's gradient in log ℓ, (d,).

        k depends on δ/ℓ, so d/dlog ℓ_i is -δ_i ∂i, less 1 for each derivative along i.
        Weights of second derivatives must be symmetric, as a covariance of slopes is.
        """


class Joint(Part):
    """One Matérn of all coordinates."""

    @cached_property
    def _radial(self) -> tuple[Array, Array]:
        # A matrix product would be faster, but cancels between near points.
        t = cdist(self.a.T.copy(), self.b.T.copy())
        return t, np.exp(-t)

    def values(self) -> Array:
        return self._phi(0)

    def curvatures(self, axes: Mask) -> Array:
        k = self.p[:, None] * (self._phi(2) * self.p[axes])
        k[axes, np.arange(k.shape[1])] += self._phi(1) * self.root[axes] ** 2
        return k

    def hessian(self, weights: Array, axes: Mask) -> Array:
        order, p, w = weights.ndim - 2, self.p[:, 0], self.root[:, 0] ** 2
        mixed = np.zeros((len(p), len(p)))
        if order:
            mixed[axes] = (w[axes] * (weights * self._phi(2))[:, 0]) @ p.T
            weights = (weights[:, 0] * p[axes]).sum(axis=0)
        diagonal = np.diag(w[:, 0] * (weights * self._phi(order + 1)).sum())
        return np.asarray((p * weights * self._phi(order + 2)) @ p.T + diagonal + mixed + mixed.T)

    def by_scale(self, weights: Array, axes: Mask) -> Array:
        # The lengthscales act through t, and through the factors p and w of a derivative.
        gradient = np.zeros(len(axes))
        if weights.ndim == 2:
            through_t = weights * self._phi(1)
        elif weights.ndim == 3:
            linear = weights * self.p[axes]
            through_t = self._phi(2) * linear.sum(axis=0)
            gradient[axes] = -2 * _dot(linear, self._phi(1))
        else:
            p, second = self.p[axes], self._phi(2)
            square = p * np.einsum("ijab,jab->iab", weights, p)
            diagonal = np.einsum("iiab->iab", weights) * self.root[axes] ** 2
            through_t = self._phi(3) * square.sum(axis=0) + second * diagonal.sum(axis=0)
            gradient[axes] = -4 * _dot(square, second) - 2 * _dot(diagonal, self._phi(1))
        # Σ through_t (a - b)², multiplied out. It cancels most about the heaviest point.
        origin = self.a[:, [np.abs(through_t).argmax() // through_t.shape[1]]]
        a, b = self.a - origin, self.b - origin
        gradient -= a**2 @ through_t.sum(axis=1) + b**2 @ through_t.sum(axis=0)
        return np.asarray(gradient + 2 * ((a @ through_t) * b).sum(axis=1))


class Additive(Part):
    """A sum of one Matérn per coordinate. Only its diagonal derivatives are not zero."""

    @cached_property
    def _radial(self) -> tuple[Array, Array]:
        t = np.abs(self.a[:, :, None] - self.b[:, None])
        return t, np.exp(-t)

    def _tiles(self) -> Iterator[tuple[slice, slice, Array, Array]]:
        """`_radial` for a few coordinates and rows at a time: most of a step's time goes here."""
        (d, n), n_axes = self.a.shape, max(_TILE // max(self.b.shape[1], 1), 1)
        if n * self.b.size <= _TILE:
            yield slice(None), slice(None), *self._radial
            return
        n_rows = max(n_axes // d, 1)
        # Short of overflow, e⁻ᵗ is the lesser of eᵃ and eᵇ over the greater, at a third the cost.
        fits = max(np.abs(self.a).max(), np.abs(self.b).max()) < 700
        powers = (np.exp(self.a), np.exp(self.b)) if fits else None
        for axis, row in product(range(0, d, n_axes), range(0, n, n_rows)):
            axes, rows = slice(axis, axis + n_axes), slice(row, row + n_rows)
            t = np.abs(self.a[axes, rows, None] - self.b[axes, None])
            if powers:
                a, b = powers[0][axes, rows, None], powers[1][axes, None]
                yield axes, rows, t, np.minimum(a, b) / np.maximum(a, b)
            else:
                yield axes, rows, t, np.exp(-t)

    def _diagonal(self, order: int) -> Array:
        """∂i^order k, (d, a, b)."""
        if order == 1:
            return self.slopes()
        if order == 2:
            return self._phi(2) * self.p**2 + self._phi(1) * self.root**2
        return self.p * (self._phi(3) * self.p**2 + self._phi(2) * (3 * self.root**2))

    def values(self) -> Array:
        k = np.zeros((self.a.shape[1], self.b.shape[1]))
        for _, rows, t, decay in self._tiles():
            k[rows] += np.einsum("iab,iab->ab", _polynomial(t, self.degree), decay)
        return self.height * k

    def curvatures(self, axes: Mask) -> Array:
        diagonal = self._diagonal(2)[axes]
        k = np.zeros((len(axes), *diagonal.shape))
        k[axes, np.arange(len(diagonal))] = diagonal
        return k

    def hessian(self, weights: Array, axes: Mask) -> Array:
        diagonal, along = np.zeros(len(axes)), axes | (weights.ndim == 2)
        diagonal[along] = (weights * self._diagonal(weights.ndim)[along]).sum(axis=(1, 2))
        return np.diag(diagonal)

    def by_scale(self, weights: Array, axes: Mask) -> Array:
        order, gradient = weights.ndim - 2, np.zeros(len(axes))
        if order == 0:
            for some, rows, t, decay in self._tiles():
                each = _polynomial(t, self.degree - 1) * decay * t * t
                gradient[some] += self.height * _dot(each, weights[rows])
            return gradient
        weights = np.einsum("iiab->iab", weights) if order == 2 else weights
        each = self.p / self.root**2 * self._diagonal(order + 1) + order * self._diagonal(order)
        gradient[axes] = -np.einsum("iab,iab->i", each[axes], weights)
        return gradient


def _dot(stack: Array, matrix: Array) -> Array:
    """Σ_ab stack_iab matrix_ab."""
    return stack.reshape(len(stack), -1) @ matrix.ravel()


class MaternKernel(StationaryKernelMixin, NormalizedKernelMixin, Kernel):  # type: ignore[misc]
    """(1 - share) times a joint Matérn, plus share times an additive one; ν is 5/2 or 7/2."""

    def __init__(
        self, length_scale: Array, nu: float, share: float = 0.0, additive_ratio: float = 1.0
    ) -> None:
        self.length_scale = length_scale
        self.nu = nu
        self.share = share
        self.additive_ratio = additive_ratio

    def __call__(self, X: Array, Y: Array | None = None, eval_gradient: bool = False) -> Any:
        Y = X if Y is None else Y
        values = in_bands(lambda a: total(part.values() for part in self.parts(a, Y)), X, len(Y))
        # scikit-learn has no hyperparameter to tune here.
        return (values, np.empty((*values.shape, 0))) if eval_gradient else values

    def __repr__(self) -> str:
        return (
            f"MaternKernel(length_scale={np.round(self.length_scale, 3)}, nu={self.nu}, "
            f"share={self.share:.3g}, additive_ratio={self.additive_ratio:.3g})"
        )

    def parts(self, a: Array, b: Array) -> list[Part]:
        """The joint part and, if it has a share, the additive one."""
        root = np.sqrt(2 * self.nu) / self.length_scale
        parts: list[Part] = [Joint(a, b, root, self.nu, 1 - self.share)]
        if self.share:
            parts.append(
                Additive(a, b, root / self.additive_ratio, self.nu, self.share / len(root))
            )
        return parts


def in_bands(rows_for: Callable[[Array], Array], points: Array, width: int) -> Array:
    """A part keeps several arrays of its size, so a large matrix is made in bands of rows."""
    n_bands = 1 + len(points) * width // 500_000
    if n_bands == 1:
        return rows_for(points)
    return np.vstack([rows_for(band) for band in np.array_split(points, n_bands)])


def total(terms: Iterable[Array]) -> Array:
    """The sum over the parts, in the first one's memory."""
    return reduce(iadd, terms)


def slope_columns(tensor: Array) -> Array:
    """From (..., c, a, b) to one column per slope, (..., a, c·b).

    An observed slope is a derivative in the kernel's second point, which turns the sign.
    """
    *leading, c, a, b = tensor.shape
    return np.negative(tensor.swapaxes(-3, -2), order="C").reshape(*leading, a, c * b)


def with_slopes(parts: list[Part], axes: Mask) -> Array:
    """The covariance of values with slopes, (a, c·b)."""
    return slope_columns(total(part.slopes() for part in parts)[axes])


def between_slopes(parts: list[Part], axes: Mask) -> Array:
    """The covariance of slopes with slopes, (c·a, c·b)."""
    columns = slope_columns(total(part.curvatures(axes) for part in parts)[axes])
    return columns.reshape(-1, columns.shape[-1])
