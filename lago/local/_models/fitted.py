"""The model of outputs that have only values: a polynomial through the nearest of them.

It is the mean of a Gaussian process, as in `correction`, but with a linear term that is free. The
last Hessian gives the metric, in which each curvature is about as uncertain as it is large, and the
likelihood picks how far a quadratic holds. So a poor model is forgotten with its points.
"""

import numpy as np
from attrs import frozen

from lago._core.records import Array, Mask
from lago.local._models.correction import Correction
from lago.local._models.regression import UNSEEN, Regression, regress

# The metric is this power of the last Hessian, with no curvature below that share of the highest.
_POWER, _LOWEST = 0.8, 1e-6
# Prior variances beside that of any Hessian: of a multiple of the last, and of a diagonal one.
_LIKE_THE_LAST, _DIAGONAL = 10, 3
# Of the terms of degree 0 to 5 that are beyond the quadratic, and of what is left beyond those.
_WEIGHTS, _REMAINDER = np.array([0, 0, 0, 1, 0.3, 0.1]), 0.01
# How far the quadratic holds, in median distances. The first stands while the points cannot tell.
_REACHES = (3.0, 30.0, 1.0, 0.3, 0.1)
# A value this many times as steep as most is a cliff or a penalty, not curvature.
_CLIFF = 1e4


def n_points(c: int) -> int:
    return min((c + 1) * (c + 2), 10 * c + 5, 400 + c)


@frozen(eq=False)
class Fit:
    """For k outputs. Of the first there are also the further terms, and the slopes' errors."""

    slopes: Array
    hessians: Array
    beyond: Correction | None = None
    slope_errors: Array | None = None


def refitted(old: Fit, shape: Array, offsets: Array, rises: Array, noise: Array) -> Fit:
    """Through the `rises` (n, k) over `offsets` (n, c). `shape` is the Hessian for the metric."""
    curvatures, axes = np.linalg.eigh(np.where(np.isfinite(shape).all(), shape, 0.0))
    sizes = np.maximum(np.abs(curvatures) / (np.abs(curvatures).max() or 1.0), _LOWEST)
    metric, last = axes * sizes ** (_POWER / 2), axes * sizes @ axes.T
    chosen = _chosen(np.linalg.norm(offsets @ metric, axis=1), rises, len(shape))
    offsets, rises = offsets[chosen], rises[chosen]
    metric /= np.median(np.linalg.norm(offsets @ metric, axis=1))
    z, units = offsets @ metric, np.median(np.abs(rises), axis=0)
    units = np.where(units > 0, units, np.abs(rises).max(axis=0) + 1e-300)

    t, diagonal = z @ z.T, (metric**2).sum(axis=1)
    last /= np.median((offsets @ last * offsets).sum(axis=1) / t.diagonal())
    alike, own = (offsets @ last * offsets).sum(axis=1), offsets**2 * diagonal
    quadratic = t * t + _LIKE_THE_LAST * np.outer(alike, alike) + _DIAGONAL * own @ own.T
    options = []
    for reach in _REACHES:
        w = _WEIGHTS / reach ** (2 * np.arange(6) - 4)
        covariance = quadratic + t * t * t * (w[3] + t * (w[4] + t * w[5]))
        blur = _REMAINDER * t.diagonal() ** 6 / reach**8 + np.square(noise / units).max()
        if found := regress(covariance, rises / units, z, blur=blur, nugget=1e-13):
            options.append((found, w))
    fit, w = min(options, key=lambda option: _loss(option[0]), default=(None, _WEIGHTS))
    if fit is None or not fit.n_spare:
        # Too few points for any curvature, so the old one stands.
        left = rises - ((old.slopes[:, None] + offsets @ old.hessians / 2) * offsets).sum(axis=2).T
        turns = np.linalg.pinv(offsets, UNSEEN) @ left
        return Fit(old.slopes + turns.T, old.hessians)

    weights, slopes, pulls = (fit.weights * units).T, (metric @ fit.slopes * units).T, metric @ z.T
    if fit.root.shape[1] < len(shape):
        slopes += old.slopes - old.slopes @ np.linalg.pinv(offsets, UNSEEN) @ offsets
    # Each point adds its own matrix, times its weight for each output.
    terms = pulls.T[:, :, None] * pulls.T[:, None] + _LIKE_THE_LAST * alike[:, None, None] * last
    terms += _DIAGONAL * (own * diagonal)[:, None] * np.eye(len(shape))
    hessians = np.tensordot(weights, 2 * terms, 1)
    errors = metric @ fit.root * np.sqrt(fit.squares[0] / fit.n_spare) * units[0]
    return Fit(slopes, hessians, Correction(metric, z, w, weights[0], 0 * z), errors)


def _chosen(lengths: Array, rises: Array, c: int) -> Mask:
    """The nearest points that are on no cliff."""
    lengths = lengths / np.median(lengths)
    steepness = np.abs(rises[:, 0]) / np.maximum(lengths**2, lengths)
    limit = _CLIFF * np.quantile(steepness, 0.3) if steepness.all() else 1e300
    is_near = lengths <= np.sort(lengths)[min(n_points(c), len(lengths)) - 1]
    is_chosen = is_near & (steepness <= limit)
    return np.asarray(is_chosen if is_chosen.any() else is_near)


def _loss(fit: Regression) -> float:
    tells = fit.squares > 1e-20  # An output that is linear to rounding has no say.
    losses = fit.n_spare * np.log(fit.squares[tells]) + fit.volume
    return float(losses.sum()) if fit.n_spare > 2 else 0.0
