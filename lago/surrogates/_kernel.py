"""A Matérn kernel with closed-form derivatives up to the third.

For offsets δ = a - b, with w = 2ν/ℓ², p = w δ and t² = Σ w δ², a Matérn kernel is a function
φ(t). Writing D for (1/t) d/dt, its derivatives in δ are

    ∂i k = Dφ p_i
    ∂i∂j k = D²φ p_i p_j + Dφ w_i [i=j]
    ∂i∂j∂k k = D³φ p_i p_j p_k + D²φ (w_i [i=j] p_k + its two permutations)

A list `k` of such tensors has shapes (a, b), (a, b, d), (a, b, d, d) and (a, b, d, d, d).
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Kernel, NormalizedKernelMixin, StationaryKernelMixin

from lago._records import Array


def _profile(t: Array, nu: float, order: int) -> list[Array]:
    """φ, Dφ, ... up to D^order φ."""
    decay = np.exp(-t)
    if nu == 2.5:
        terms = [(1 + t * (1 + t / 3)) * decay]
        if order > 0:
            terms.append((1 + t) * decay / -3)
        if order > 1:
            # D³φ is singular at 0, but always meets p³.
            terms += [decay / 3, decay / (-3 * np.maximum(t, 1e-100))]
    else:
        terms = [(1 + t * (1 + t * (0.4 + t / 15))) * decay]
        if order > 0:
            terms.append((3 + t * (3 + t)) * decay / -15)
        if order > 1:
            terms += [(1 + t) * decay / 15, decay / -15]
    return terms


def _joint(a: Array, b: Array, lengthscale: Array, nu: float, order: int) -> list[Array]:
    """One Matérn of all coordinates."""
    root = np.sqrt(2 * nu) / lengthscale
    phi = _profile(cdist(a * root, b * root), nu, order)
    k = [phi[0]]
    if order > 0:
        p = (a[:, None] - b) * root**2
        k.append(phi[1][..., None] * p)
    if order > 1:
        pp, w = p[..., None] * p[..., None, :], np.diag(root**2)
        k.append(phi[2][..., None, None] * pp + phi[1][..., None, None] * w)
    if order > 2:
        wp = w[:, :, None] * (phi[2][..., None] * p)[..., None, None, :]
        cubic = pp[..., None] * (phi[3][..., None] * p)[..., None, None, :]
        k.append(cubic + wp + wp.swapaxes(-1, -2) + wp.swapaxes(-1, -3))
    return k


def _additive(a: Array, b: Array, lengthscale: Array, nu: float, order: int) -> list[Array]:
    """The mean of one Matérn per coordinate. Only its diagonal derivatives are not zero."""
    d = a.shape[1]
    root = np.sqrt(2 * nu) / lengthscale
    if order == 0:
        # One coordinate at a time stays in the cache.
        pairs = zip((a * root).T, (b * root).T, strict=True)
        return [sum(_profile(np.abs(u[:, None] - v), nu, 0)[0] for u, v in pairs) / np.float64(d)]
    scaled = (a[:, None] - b) * root
    phi = _profile(np.abs(scaled), nu, order)
    p, w, axis = scaled * root, root**2, np.arange(d)
    k = [phi[0] @ np.full(d, 1 / d), phi[1] * p / d]
    if order > 1:
        k.append(np.zeros((*p.shape, d)))
        k[2][..., axis, axis] = (phi[2] * p * p + phi[1] * w) / d
    if order > 2:
        k.append(np.zeros((*p.shape, d, d)))
        k[3][..., axis, axis, axis] = p * (phi[3] * p * p + 3 * phi[2] * w) / d
    return k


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
        values = self.derivatives(X, X if Y is None else Y, 0)[0]
        # scikit-learn has no hyperparameter to tune here.
        return (values, np.empty((*values.shape, 0))) if eval_gradient else values

    def __repr__(self) -> str:
        return (
            f"MaternKernel(length_scale={np.round(self.length_scale, 3)}, nu={self.nu}, "
            f"share={self.share:.3g}, additive_ratio={self.additive_ratio:.3g})"
        )

    def parts(self, a: Array, b: Array, order: int) -> list[list[Array]]:
        """The unweighted derivatives of the joint part and, if it has a share, the additive."""
        parts = [_joint(a, b, self.length_scale, self.nu, order)]
        if self.share:
            parts.append(_additive(a, b, self.length_scale * self.additive_ratio, self.nu, order))
        return parts

    def blend(self, parts: list[Array]) -> Array:
        return (1 - self.share) * parts[0] + self.share * parts[1] if self.share else parts[0]

    def derivatives(self, a: Array, b: Array, order: int) -> list[Array]:
        return [self.blend(list(same)) for same in zip(*self.parts(a, b, order), strict=True)]
