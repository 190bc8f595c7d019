"""Chooses a Gaussian process's hyperparameters by marginal likelihood.

The signal variance and the trend's coefficients have closed forms, and the warp and the kind of
trend are picked from short lists at each trial. That leaves these for L-BFGS-B, as `theta`:

    log ℓ (one, or d)
    the additive part's logit share and log lengthscale ratio, if there is such a part
    the log of the noise variance over the signal variance, if there is noise
"""

from functools import cached_property
from typing import Literal

import numpy as np
from attrs import frozen
from scipy.optimize import minimize
from scipy.special import expit

from lago._core.records import Array
from lago.surrogates._kernel import MaternKernel, Part, between_slopes, with_slopes
from lago.surrogates._linalg import cholesky, inverse, solve, with_nugget
from lago.surrogates._observations import Observations

NUGGET = 1e-12
# The fit is only a ranking of hyperparameters, and a larger nugget keeps it smooth.
_FIT_NUGGET = 1e-10
_KNEES = (np.inf, 10.0, 3.0, 1.0, 0.3, 0.1)
_MIN_SHARE = 0.01


@frozen(eq=False)
class Hyperparameters:
    theta: Array
    kernel: MaternKernel
    noise_ratio: float
    knee: float  # Of the warp, in the objective's units
    n_trend: int  # Leading columns of the trend basis in use
    level: float | None  # The prior mean, where it is fixed
    deviation_bounds: tuple[float, float]  # Of the signal, in the objective's units


class _Term:
    """One part of the rows' covariance: between values, then values and slopes, then slopes."""

    def __init__(self, rows: Observations, *blocks: Part) -> None:
        self.rows, self.blocks = rows, blocks
        self.matrix, axes = blocks[0].values(), rows.continuous
        if rows.slopes.size:
            cross, corner = with_slopes([blocks[1]], axes), between_slopes([blocks[2]], axes)
            self.matrix = np.block([[self.matrix, cross], [cross.T, corner]])

    def by_scale(self, weights: Array) -> Array:
        """The gradient of Σ weights · matrix in log ℓ."""
        n, (c, m), axes = len(self.rows.points), self.rows.slopes.shape, self.rows.continuous
        gradient = self.blocks[0].by_scale(weights[:n, :n], axes)
        if c * m:
            cross = weights[:n, n:].reshape(n, c, m).swapaxes(0, 1)
            corner = weights[n:, n:].reshape(c, m, c, m).swapaxes(1, 2)
            gradient -= 2 * self.blocks[1].by_scale(cross, axes)
            gradient -= self.blocks[2].by_scale(corner, axes)
        return gradient


@frozen(eq=False, slots=False)
class Likelihood:
    rows: Observations
    nu: float
    anisotropic: bool
    additive: bool
    warp: bool
    quadratic: bool
    level: float | None
    deviation_bounds: tuple[float, float]
    noise: float | Literal["gaussian"] | None

    @property
    def _n_scales(self) -> int:
        return self.rows.points.shape[1] if self.anisotropic else 1

    def _pack(self, scale: float, share: float, ratio: float, noise: float) -> Array:
        extra = [share, ratio] * self.additive + [noise] * (self.noise is not None)
        return np.array([np.log(scale)] * self._n_scales + extra)

    def _unpack(self, theta: Array) -> tuple[MaternKernel, float]:
        k = self._n_scales
        lengthscale = np.exp(theta[:k]) * np.ones(self.rows.points.shape[1])
        additive = (expit(theta[k]), np.exp(theta[k + 1])) if self.additive else ()
        noise_ratio = 0.0 if self.noise is None else float(np.exp(theta[-1]))
        return MaternKernel(lengthscale, self.nu, *additive), noise_ratio

    def _bounds(self) -> tuple[Array, Array]:
        n, d = self.rows.points.shape
        # The isotropic limits are those of the paper's GP library: a tenth of the points'
        # spacing, and the side of the box.
        shortest, longest = (2e-3, 10.0) if self.anisotropic else (0.1 * n ** (-1 / d), 1.0)
        return self._pack(shortest, -6, -5, -25), self._pack(longest, 12, 3, 3)

    def _prior(self, theta: Array) -> tuple[float, Array]:
        """A weak pull towards equal lengthscales of a usual size, as a penalty and its gradient."""
        gradient = np.zeros(len(theta))
        if not self.anisotropic:
            return 0.0, gradient
        k = self._n_scales
        spread = (theta[:k] - theta[:k].mean()) / 0.5
        size = theta[:k].mean() - np.log(0.3 * np.sqrt(k))
        penalty = spread @ spread + size**2
        gradient[:k] = spread / 0.5 + size / k
        if self.additive:
            additive_size = theta[:k].mean() + theta[k + 1] - np.log(0.3)
            share = theta[k] / 4
            penalty += additive_size**2 + share**2
            gradient[:k] += additive_size / k
            gradient[k : k + 2] = share / 4, additive_size
        return float(penalty) / 2, gradient

    @cached_property
    def _warps(self) -> tuple[tuple[float, ...], Array, Array]:
        """The knees to try, with a column of targets and a log Jacobian for each."""
        rows, knees = self.rows, _KNEES if self.warp else _KNEES[:1]
        warped = [rows.targets(knee) for knee in knees]
        targets = np.array([target for target, _ in warped]).T
        if self.level is not None:
            targets[: len(rows.heights)] -= (self.level - rows.best) / rows.unit
        return knees, targets, np.array([jacobian for _, jacobian in warped])

    def _profile(self, factor: Array, noise_ratio: float) -> tuple[float, Array, float, int]:
        """For the best warp and trend: the loss, the whitened residual, the knee and trend size."""
        rows, n = self.rows, len(factor)
        knees, targets, log_jacobians = self._warps
        sizes = [1]
        if self.level is not None:
            sizes = [0]
        elif self.quadratic and n >= 2 * rows.trend_rows.shape[1]:
            sizes.append(rows.trend_rows.shape[1])
        whitened = solve(factor, np.hstack([targets, rows.trend_rows[:, : sizes[-1]]]))
        options = []
        for size in sizes:
            residuals = fit_trend(whitened[:, len(knees) :][:, :size], whitened[:, : len(knees)])[1]
            squares = (residuals**2).sum(axis=0)
            variances = signal_variance(squares / n, self._limits(noise_ratio), rows.unit)
            # BIC: each coefficient, and the knee, must earn half the log of the number of rows.
            n_fitted = size + np.isfinite(knees)
            losses = (squares / variances + n * np.log(variances) + n_fitted * np.log(n)) / 2
            losses -= log_jacobians
            i = int(losses.argmin())
            options.append((losses[i], residuals[:, i] / np.sqrt(variances[i]), knees[i], size))
        loss, residual, knee, size = min(options, key=lambda option: option[0])
        return loss + np.log(factor.diagonal()).sum(), residual, knee, size

    def _limits(self, noise_ratio: float) -> tuple[float, float]:
        """Of the signal's deviation. A known noise variance leaves it no freedom."""
        if isinstance(self.noise, float):
            return (np.sqrt(self.noise / noise_ratio),) * 2
        return self.deviation_bounds

    def _factorise(self, theta: Array) -> tuple[MaternKernel, float, list[_Term], Array]:
        rows = self.rows
        kernel, noise_ratio = self._unpack(theta)
        blocks = [kernel.parts(rows.points, rows.points)]
        if rows.slopes.size:
            blocks += [kernel.parts(a, rows.slope_points) for a in (rows.points, rows.slope_points)]
        terms = [_Term(rows, *parts) for parts in zip(*blocks, strict=True)]
        matrix = sum((term.matrix for term in terms[1:]), terms[0].matrix.copy())
        each = np.arange(len(rows.points))
        matrix[each, each] += noise_ratio
        return kernel, noise_ratio, terms, cholesky(with_nugget(matrix, _FIT_NUGGET))

    def loss(self, theta: Array) -> float:
        _, noise_ratio, _, factor = self._factorise(theta)
        return self._profile(factor, noise_ratio)[0] + self._prior(theta)[0]

    def loss_and_gradient(self, theta: Array) -> tuple[float, Array]:
        kernel, noise_ratio, terms, factor = self._factorise(theta)
        loss, residual, _, _ = self._profile(factor, noise_ratio)
        alpha = solve(factor, residual, transposed=True)
        # The loss changes by Σ weights · dK.
        weights = (inverse(factor) - alpha[:, None] * alpha) / 2
        by_scale = np.array([term.by_scale(weights) for term in terms])
        gradient = list(by_scale.sum(axis=0)) if self.anisotropic else [by_scale.sum()]
        if self.additive:
            joint, additive = (np.vdot(weights, term.matrix) for term in terms)
            gradient += [(1 - kernel.share) * additive - kernel.share * joint, by_scale[1].sum()]
        if self.noise is not None:
            gradient.append(noise_ratio * weights.diagonal()[: len(self.rows.points)].sum())
            if isinstance(self.noise, float):
                gradient[-1] += (residual @ residual - len(residual)) / 2
        penalty, pull = self._prior(theta)
        return loss + penalty, np.array(gradient) + pull

    def maximise(self, previous: Array | None) -> Hyperparameters:
        """Polish the previous optimum, or the best of a few fixed starts if that is close."""
        low, high = self._bounds()
        shares = [(-2, -0.5), (3, -1)] if self.additive else [(0, 0)]
        fresh = [self._pack(scale, s, r, -6) for scale in (0.08, 0.3, 1.0) for s, r in shares]
        starts = [min((np.clip(theta, low, high) for theta in fresh), key=self.loss)]
        if previous is not None and previous.shape == low.shape:
            warm = np.clip(previous, low, high)
            far_ahead = self.loss(warm) < self.loss(starts[0]) - 0.1 * len(self.rows.trend_rows)
            starts = [warm] if far_ahead else [warm, *starts]
        options = {"maxfun": 12, "ftol": 1e-4, "gtol": 0.1}
        bounds = np.transpose([low, high])
        results = [
            minimize(self.loss_and_gradient, start, jac=True, bounds=bounds, options=options)
            for start in starts
        ]
        results = [result for result in results if np.isfinite([result.fun, *result.x]).all()]
        if not results:
            raise FloatingPointError("the likelihood is not finite")
        theta = min(results, key=lambda result: result.fun).x
        kernel, noise_ratio, _, factor = self._factorise(theta)
        _, _, knee, n_trend = self._profile(factor, noise_ratio)
        if kernel.share < _MIN_SHARE:
            kernel = MaternKernel(kernel.length_scale, self.nu)
        limits = self._limits(noise_ratio)
        knee *= self.rows.unit
        return Hyperparameters(theta, kernel, noise_ratio, knee, n_trend, self.level, limits)


def fit_trend(basis: Array, targets: Array) -> tuple[Array, Array]:
    """Least-squares coefficients and residuals, for whitened columns."""
    gram = basis.T @ basis
    # One-hot coordinates make the columns dependent.
    ridge = np.diag(1e-12 * gram.diagonal() + 1e-300)
    coefficients = np.asarray(np.linalg.solve(gram + ridge, basis.T @ targets), dtype=float)
    return coefficients, targets - basis @ coefficients


def signal_variance(estimate: Array | float, limits: tuple[float, float], unit: float) -> Array:
    # The floor keeps a little curiosity where the trend alone fits the data.
    low, high = (min(max(limit / unit, 1e-100), 1e100) for limit in limits)
    return np.clip(np.maximum(estimate, 1e-12), low**2, high**2)
