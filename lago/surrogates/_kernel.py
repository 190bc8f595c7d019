"""A Matérn kernel with closed-form derivatives up to the third.

For offsets δ = a - b, with w = 2ν/ℓ², p = w δ and t² = Σ w δ², a Matérn kernel is a function
φ(t). Writing D for (1/t) d/dt, its derivatives in δ are

    ∂i k = Dφ p_i
    ∂i∂j k = D²φ p_i p_j + Dφ w_i [i=j]
    ∂i∂j∂k k = D³φ p_i p_j p_k + D²φ (w_i [i=j] p_k + its two permutations)

A list `k` of such tensors has shapes (a, b), (d, a, b), (d, d, a, b) and (d, d, d, a, b): NumPy
is fastest with the long axes last.
"""

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel, NormalizedKernelMixin, StationaryKernelMixin

from lago._core.records import Array

# Temporary arrays of this many numbers stay in the cache.
_CHUNK = 15_000


def _profile(t: Array, nu: float, order: int) -> list[Array]:
    """φ, Dφ, ... up to D^order φ."""
    if nu == 2.5:
        decay = np.exp(-np.log(3) - t)
        terms = [(3 + t * (3 + t)) * decay]
        if order > 0:
            terms.append((-1 - t) * decay)
        if order > 1:
            terms.append(decay)
        if order > 2:
            # Singular at 0, but it always meets p³.
            terms.append(decay / -np.maximum(t, 1e-100))
    else:
        decay = np.exp(-np.log(15) - t)
        terms = [(15 + t * (15 + t * (6 + t))) * decay]
        if order > 0:
            terms.append((-3 - t * (3 + t)) * decay)
        if order > 1:
            terms += [(1 + t) * decay, -decay]
    return terms


def offsets_between(a: Array, b: Array) -> Array:
    """δ, (d, a, b)."""
    return np.ascontiguousarray(a.T)[:, :, None] - np.ascontiguousarray(b.T)[:, None]


def _joint(scaled: Array, root: Array, nu: float, order: int) -> list[Array]:
    """One Matérn of all coordinates, from √w δ and √w."""
    phi = _profile(np.sqrt(np.einsum("iab,iab->ab", scaled, scaled)), nu, order)
    k = [phi[0]]
    if order > 0:
        p = scaled * root
        k.append(phi[1] * p)
    if order > 1:
        pp, w = p[:, None] * p, np.eye(len(p))[:, :, None, None] * root**2
        k.append(phi[2] * pp + phi[1] * w)
    if order > 2:
        wp = w[:, :, None] * (phi[2] * p)
        k.append(pp[:, :, None] * (phi[3] * p) + wp + wp.swapaxes(1, 2) + wp.swapaxes(0, 2))
    return k


def _additive(scaled: Array, root: Array, nu: float, order: int) -> list[Array]:
    """The mean of one Matérn per coordinate. Only its diagonal derivatives are not zero."""
    d, axis = len(root), np.arange(len(root))
    phi = _profile(np.abs(scaled), nu, order)
    k = [phi[0].sum(axis=0) / d]
    if order > 0:
        k.append(phi[1] * scaled * (root / d))
    if order > 1:
        k.append(np.zeros((d, *scaled.shape)))
        k[2][axis, axis] = (phi[2] * scaled**2 + phi[1]) * (root**2 / d)
    if order > 2:
        k.append(np.zeros((d, d, *scaled.shape)))
        k[3][axis, axis, axis] = scaled * (phi[3] * scaled**2 + 3 * phi[2]) * (root**3 / d)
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
        root = np.sqrt(2 * self.nu) / self.length_scale
        scaled, root = offsets_between(a * root, b * root), root[:, None, None]
        parts = [_joint(scaled, root, self.nu, order)]
        if self.share:
            ratio = 1 / self.additive_ratio
            parts.append(_additive(scaled * ratio, root * ratio, self.nu, order))
        return parts

    def blend(self, parts: list[Array]) -> Array:
        return (1 - self.share) * parts[0] + self.share * parts[1] if self.share else parts[0]

    def derivatives(self, a: Array, b: Array, order: int) -> list[Array]:
        rows = max(1, _CHUNK // max(b.size, 1))
        if len(a) <= rows:
            return [self.blend(list(same)) for same in zip(*self.parts(a, b, order), strict=True)]
        chunks = [self.derivatives(a[i : i + rows], b, order) for i in range(0, len(a), rows)]
        return [np.concatenate(same, axis=-2) for same in zip(*chunks, strict=True)]
