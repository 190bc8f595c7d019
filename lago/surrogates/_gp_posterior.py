"""A conditioned Gaussian process, predicting straight from its Cholesky factor.

scikit-learn's regressor factorises the values after each refit. Later points and the slopes
extend that factor. Prediction bypasses the regressor, which has no gradients and validates its
input on every call.
"""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from sklearn import config_context
from sklearn.gaussian_process import GaussianProcessRegressor

from lago._core.posterior import Posterior
from lago._core.records import Array
from lago.surrogates._kernel import (
    MaternKernel,
    between_slopes,
    in_bands,
    slope_columns,
    total,
    with_slopes,
)
from lago.surrogates._likelihood import NUGGET, Hyperparameters, fit_trend, signal_variance
from lago.surrogates._linalg import cholesky, extend, solve, stacked, with_nugget
from lago.surrogates._observations import Observations, trend_basis, trend_slopes


def _regressor(
    kernel: MaternKernel, diagonal: float, points: Array, values: Array
) -> GaussianProcessRegressor:
    with config_context(assume_finite=True, skip_parameter_validation=True):
        return GaussianProcessRegressor(kernel, alpha=diagonal, optimizer=None).fit(points, values)


def _factor(
    rows: Observations, settings: Hyperparameters, nugget: float, previous: "GPPosterior | None"
) -> Array:
    kernel, points, diagonal = settings.kernel, rows.points, nugget + settings.noise_ratio
    shared = 0
    if previous is not None and previous.nugget == nugget:
        old = previous.rows.points[: len(points)]
        shared = int(np.append((old == points[: len(old)]).all(axis=1), False).argmin())
    if previous is not None and shared:
        block = kernel(points, points[shared:])
        corner = block[shared:] + diagonal * np.eye(len(points) - shared)
        factor = extend(previous.factor[:shared, :shared], block[:shared], corner)
    else:
        factor = np.asfortranarray(_regressor(kernel, diagonal, points, rows.heights).L_)
    if not rows.slopes.size:
        return factor

    # The slopes' rows of the factor under the shared values, and their covariance given those.
    axes, sloped = rows.continuous, rows.slope_points
    if previous is not None and shared and np.array_equal(previous.rows.slope_points, sloped):
        below, rest = np.hsplit(previous.factor[len(previous.rows.points) :], [shared])
        corner = rest @ rest.T
    else:
        shared, below = 0, np.empty((rows.slopes.size, 0))
        corner = with_nugget(between_slopes(kernel.parts(sloped, sloped), axes), nugget)
    if shared < len(points):
        cross = with_slopes(kernel.parts(points[shared:], sloped), axes)
        cross -= factor[shared:, :shared] @ below.T
        added = solve(factor[shared:, shared:], cross).T
        corner -= added @ added.T
        below = np.hstack([below, added])
    return stacked(factor, below, cholesky(corner))


@frozen(eq=False)
class GPPosterior(Posterior):
    rows: Observations
    hyperparameters: Hyperparameters
    nugget: float
    factor: Array
    # The rest is in the objective's units.
    weights: Array
    trend: Array
    deviation: float

    @classmethod
    def of(
        cls, rows: Observations, settings: Hyperparameters, previous: "GPPosterior | None"
    ) -> "GPPosterior":
        nugget = NUGGET if previous is None else previous.nugget
        while True:
            try:
                factor = _factor(rows, settings, nugget, previous)
                break
            except np.linalg.LinAlgError:
                nugget *= 100
                if nugget > 1:
                    raise
        targets = rows.targets(settings.knee / rows.unit)[0]
        trend = np.zeros(rows.trend_rows.shape[1])
        if settings.level is not None:
            trend[0] = (settings.level - rows.best) / rows.unit
            targets = targets - rows.trend_rows @ trend
        whitened = solve(factor, np.column_stack([targets, rows.trend_rows[:, : settings.n_trend]]))
        trend[: settings.n_trend], residual = fit_trend(whitened[:, 1:], whitened[:, 0])
        estimate = float(np.mean(residual**2))
        variance = signal_variance(estimate, settings.deviation_bounds, rows.unit)
        weights = solve(factor, residual, transposed=True)
        weights, trend = weights * rows.unit, trend * rows.unit
        deviation = float(np.sqrt(variance) * rows.unit)
        if not np.abs(weights).sum() + np.abs(trend).sum() + deviation < 1e300:
            raise FloatingPointError("predictions would overflow")
        return cls(rows, settings, nugget, factor, weights, trend, deviation)

    @property
    def regressor(self) -> GaussianProcessRegressor:
        """scikit-learn's GP of the values: warped, less the trend, over the deviation."""
        rows, settings = self.rows, self.hyperparameters
        warped = rows.targets(settings.knee / rows.unit)[0][: len(rows.points)] * rows.unit
        residuals = (warped - trend_basis(rows.points) @ self.trend) / self.deviation
        diagonal = self.nugget + settings.noise_ratio
        return _regressor(settings.kernel, diagonal, rows.points, residuals)

    def _covariances(self, points: Array) -> Iterator[Array]:
        """Between `points` and the rows, (n, rows); then the gradient in `points`, (d, n, rows)."""
        kernel, rows = self.hyperparameters.kernel, self.rows
        plain = kernel.parts(points, rows.points)
        sloped = kernel.parts(points, rows.slope_points) if rows.slopes.size else []
        block = total(part.values() for part in plain)
        yield np.hstack([block, with_slopes(sloped, rows.continuous)]) if sloped else block
        block = total(part.slopes() for part in plain)
        if sloped:
            curvatures = total(part.curvatures(rows.continuous) for part in sloped)
            block = np.concatenate([block, slope_columns(curvatures)], axis=-1)
        yield block

    def _covariance(self, points: Array) -> Array:
        return in_bands(lambda band: next(self._covariances(band)), points, len(self.factor))

    def _mean(self, points: Array, covariance: Array) -> Array:
        return self.rows.best + (trend_basis(points) @ self.trend + covariance @ self.weights)

    def _spread(self, whitened: Array) -> Array:
        # Left in, the nugget's share is a floor under EI that starves the local steps.
        explained: Array = np.einsum("ij,ij->j", whitened, whitened)
        return np.sqrt(np.maximum(1 - explained - self.nugget, 1e-32))

    def mean(self, points: Array) -> Array:
        return self._mean(points, self._covariance(points))

    def predict(self, points: Array) -> tuple[Array, Array]:
        covariance = self._covariance(points)
        spread = self._spread(solve(self.factor, covariance.T))
        return self._mean(points, covariance), self.deviation * spread

    def predict_with_gradients(self, points: Array) -> tuple[Array, Array, Array, Array]:
        covariance, slopes = self._covariances(points)
        whitened = solve(self.factor, covariance.T)
        spread = self._spread(whitened)
        influence = solve(self.factor, whitened, transposed=True).T
        factor = (spread > 1e-16) / -spread
        spread_gradient = np.einsum("ar,iar->ai", influence, slopes) * factor[:, None]
        return (
            self._mean(points, covariance),
            self.deviation * spread,
            trend_slopes(points) @ self.trend + (slopes @ self.weights).T,
            self.deviation * spread_gradient,
        )

    def mean_hessian(self, x: Array) -> Array:
        kernel, knee, rows = self.hyperparameters.kernel, self.hyperparameters.knee, self.rows
        n, hessian = len(rows.points), np.diag(2 * self.trend[1 + len(x) :])
        for part in kernel.parts(x[None], rows.points):
            hessian += part.hessian(self.weights[None, :n], rows.continuous)
        for part in kernel.parts(x[None], rows.slope_points) if rows.slopes.size else ():
            weights = self.weights[n:].reshape(len(rows.slopes), 1, -1)
            hessian -= part.hessian(weights, rows.continuous)
        mean, _, (gradient,), _ = self.predict_with_gradients(x[None])
        height = float(mean[0]) - rows.best
        stretch = np.exp(np.clip(height / knee, 0, 100))
        # At the best point itself, take the side above the warp's junction.
        bend = np.outer(gradient / knee, gradient) * (height > -1e-6 * self.deviation)
        return np.asarray(stretch * (hessian + bend))

    def unwarp(self, values: Array) -> Array:
        knee, heights = self.hyperparameters.knee, values - self.rows.best
        if knee == np.inf:
            return values
        stretched = knee * np.expm1(np.minimum(heights / knee, 100))
        return np.where(heights > 0, self.rows.best + stretched, values)

    @property
    def lengthscale(self) -> Array:
        kernel = self.hyperparameters.kernel
        blend = np.asarray(kernel.length_scale * kernel.additive_ratio**kernel.share)
        # Where the trend explains all, it is so long that the data filter would drop every point.
        return np.asarray(np.minimum(blend, np.sqrt(blend.size)))

    @property
    def noise(self) -> float:
        return float(self.deviation * np.sqrt(self.hyperparameters.noise_ratio))
