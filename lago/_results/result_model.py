"""The entries of `result.models`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from sklearn.gaussian_process import GaussianProcessRegressor

from lago._core.interfaces import Surrogate
from lago._core.posterior import Posterior
from lago._core.records import Array, Evaluation, Mask, Task

_CHUNK = 2000


@frozen(eq=False)
class ModelSource:
    """What all of a run's models share."""

    surrogate: Surrogate
    evaluations: Sequence[Evaluation]
    columns: Mask  # Those of `space.transform` that vary


class ResultModel(GaussianProcessRegressor):  # type: ignore[misc]
    """The surrogate of a run's first `n_evaluations` values, fitted when it is first used.

    It takes `space.transform(X)` and predicts in the objective's units. A thousand of them
    cost next to nothing to keep or to pickle.
    """

    def __init__(self, source: ModelSource, n_evaluations: int, noise: Any) -> None:
        self.source = source
        self.n_evaluations = n_evaluations
        self._noise = noise

    @property
    def noise(self) -> Any:
        """That of the given estimator, if it has one, and otherwise the run's."""
        own = getattr(getattr(self.source.surrogate, "estimator", None), "noise", None)
        return self._noise if own is None else own

    @noise.setter
    def noise(self, noise: Any) -> None:
        self._noise = noise

    def on(self, source: ModelSource) -> "ResultModel":
        return ResultModel(source, self.n_evaluations, self._noise)

    def __repr__(self, N_CHAR_MAX: int = 0) -> str:
        return f"<{type(self.source.surrogate).__name__} on {self.n_evaluations} evaluations>"

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.source, "n_evaluations": self.n_evaluations, "noise": self._noise}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    def __sklearn_is_fitted__(self) -> bool:
        return True

    @property
    def _data(self) -> list[Evaluation]:
        return [e for e in self.source.evaluations[: self.n_evaluations] if not e.failed]

    @cached_property
    def _posterior(self) -> Posterior:
        data = sorted(self._data, key=lambda e: e.value)
        points = np.array([e.x for e in data])
        if self._noise is None:
            # A descent leaves a cluster, for which its best point can speak.
            apart = np.ones(len(data), dtype=bool)
            for i in range(1, len(data)):
                apart[i] = np.abs(points[:i][apart[:i]] - points[i]).max(axis=1).min() > 1e-3
            data = [e for e, keep in zip(data, apart, strict=True) if keep]
        return self.source.surrogate.fit(data, Task(points.shape[1], noise=self._noise), None)

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False
    ) -> Array | tuple[Array, Array]:
        """The mean, and the standard deviation or the covariance if asked for."""
        points = np.asarray(X, dtype=float)[:, self.source.columns]
        posterior, chunks = self._posterior, np.array_split(points, 1 + len(points) // _CHUNK)
        if not (return_std or return_cov):
            return posterior.unwarp(np.concatenate([posterior.mean(chunk) for chunk in chunks]))
        mean, std = np.hstack([posterior.predict(chunk) for chunk in chunks])
        # The deviation is stretched by the warp's slope at the mean.
        centre = posterior.unwarp(mean)
        std = np.maximum((centre - posterior.unwarp(mean - 1e-3 * std)) * 1e3, std)
        if not return_cov:
            return centre, std
        inner = np.asarray(X) if self.regressor_.n_features_in_ > points.shape[1] else points
        covariance = self.regressor_.predict(inner, return_cov=True)[1]
        stretch = std / np.sqrt(np.maximum(covariance.diagonal(), 1e-12))
        return centre, covariance * np.outer(stretch, stretch)

    @cached_property
    def y_train_std_(self) -> float:
        return float(np.std([e.value for e in self._data]))

    @cached_property
    def y_train_mean_(self) -> float:
        return float(np.mean([e.value for e in self._data]))

    @property
    def noise_(self) -> float:
        return self._posterior.noise**2

    @property
    def estimators_(self) -> list["ResultModel"]:
        """Where scikit-optimize's plots look for the model of a per-second run."""
        return [self]

    @cached_property
    def regressor_(self) -> Any:
        """The scikit-learn regressor inside, which works on standardised values."""
        return self._posterior.regressor  # type: ignore[attr-defined]

    def __getattr__(self, name: str) -> Any:
        if name in ("kernel_", "X_train_", "y_train_", "L_", "alpha_"):
            return getattr(self.regressor_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
