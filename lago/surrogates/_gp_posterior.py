"""A conditioned Gaussian process, predicting straight from its Cholesky factor.

scikit-learn's regressor factorises the values after each refit. Later points and the slopes
extend that factor. Prediction bypasses the regressor, which has no gradients and validates its
input on every call.
"""

import numpy as np
from attrs import frozen
from sklearn import config_context
from sklearn.gaussian_process import GaussianProcessRegressor

from lago._core.posterior import Posterior
from lago._core.records import Array
from lago.surrogates._kernel import MaternKernel
from lago.surrogates._likelihood import NUGGET, Hyperparameters, fit_trend, signal_variance
from lago.surrogates._linalg import extend, solve, with_nugget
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
    cross = -rows.slope_columns(kernel.derivatives(points, rows.slope_points, 1)[1])
    corner = -rows.slope_block(kernel.derivatives(rows.slope_points, rows.slope_points, 2)[2])
    return extend(factor, cross, with_nugget(corner, nugget))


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

    def _covariances(self, points: Array, order: int) -> list[Array]:
        """Between `points` and the rows, with derivatives in `points`: (d, ..., n, rows)."""
        kernel, rows = self.hyperparameters.kernel, self.rows
        with_values = kernel.derivatives(points, rows.points, order)
        if not rows.slopes.size:
            return with_values
        with_slopes = kernel.derivatives(points, rows.slope_points, order + 1)[1:]
        pairs = zip(with_values, with_slopes, strict=True)
        return [np.concatenate([v, -rows.slope_columns(s)], axis=-1) for v, s in pairs]

    def _mean(self, points: Array, covariance: Array) -> Array:
        return self.rows.best + (trend_basis(points) @ self.trend + covariance @ self.weights)

    def _spread(self, whitened: Array) -> Array:
        # Left in, the nugget's share is a floor under EI that starves the local steps.
        explained: Array = np.einsum("ij,ij->j", whitened, whitened)
        return np.sqrt(np.maximum(1 - explained - self.nugget, 1e-32))

    def mean(self, points: Array) -> Array:
        return self._mean(points, self._covariances(points, 0)[0])

    def predict(self, points: Array) -> tuple[Array, Array]:
        covariance = self._covariances(points, 0)[0]
        spread = self._spread(solve(self.factor, covariance.T))
        return self._mean(points, covariance), self.deviation * spread

    def predict_with_gradients(self, points: Array) -> tuple[Array, Array, Array, Array]:
        covariance, slopes = self._covariances(points, 1)
        whitened = solve(self.factor, covariance.T)
        spread = self._spread(whitened)
        influence = solve(self.factor, whitened, transposed=True).T
        factor = (spread > 1e-16) / -spread
        spread_gradient = (influence * slopes).sum(axis=-1).T * factor[:, None]
        return (
            self._mean(points, covariance),
            self.deviation * spread,
            trend_slopes(points) @ self.trend + (slopes @ self.weights).T,
            self.deviation * spread_gradient,
        )

    def mean_hessian(self, x: Array) -> Array:
        covariance, slopes, curvatures = self._covariances(x[None], 2)
        hessian = curvatures[:, :, 0] @ self.weights + np.diag(2 * self.trend[1 + len(x) :])
        height = float(self._mean(x[None], covariance)[0]) - self.rows.best
        knee = self.hyperparameters.knee
        gradient = trend_slopes(x[None])[0] @ self.trend + slopes[:, 0] @ self.weights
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
        return np.asarray(kernel.length_scale * kernel.additive_ratio**kernel.share)

    @property
    def noise(self) -> float:
        return float(self.deviation * np.sqrt(self.hyperparameters.noise_ratio))
