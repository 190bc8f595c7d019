"""A user's own scikit-learn regressor as the surrogate."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import field, frozen
from sklearn.base import clone

from lago._core.interfaces import Surrogate
from lago._core.posterior import Posterior
from lago._core.records import Array, Evaluation, Mask, Task


def _own_copy(estimator: Any) -> Any:
    can_fit = hasattr(estimator, "fit")
    parameters = inspect.signature(estimator.predict).parameters if can_fit else {}
    if not any(p == "return_std" or parameters[p].kind.name == "VAR_KEYWORD" for p in parameters):
        raise ValueError(
            f"`base_estimator` has to be a regressor whose predict takes return_std, such as a "
            f"GaussianProcessRegressor or one from skopt.learning; got {estimator!r}"
        )
    copy = clone(estimator)
    # An unseeded estimator would make a seeded run differ from one time to the next.
    parameters = copy.get_params()
    unseeded = [p for p in parameters if p.endswith("random_state") and parameters[p] is None]
    return copy.set_params(**dict.fromkeys(unseeded, 0))


def _padded(points: Array, columns: Mask) -> Array:
    padded = np.zeros((len(points), len(columns)))
    padded[:, columns] = points
    return padded


@frozen(eq=False)
class _RegressorPosterior(Posterior):
    regressor: Any
    level: float
    unit: float
    columns: Mask

    def mean(self, points: Array) -> Array:
        standardised = self.regressor.predict(_padded(points, self.columns))
        return np.asarray(self.level + self.unit * standardised)

    def predict(self, points: Array) -> tuple[Array, Array]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
            mean, std = self.regressor.predict(_padded(points, self.columns), return_std=True)
        return self.level + self.unit * mean, self.unit * std

    @property
    def lengthscale(self) -> Array | float:
        kernel = getattr(self.regressor, "kernel_", None)
        parameters = {} if kernel is None else kernel.get_params()
        found = [value for name, value in parameters.items() if name.endswith("length_scale")]
        scales = [(np.ones(len(self.columns)) * value)[self.columns] for value in found]
        return np.min(scales, axis=0) if scales else super().lengthscale

    @property
    def noise(self) -> float:
        return self.unit * float(np.sqrt(getattr(self.regressor, "noise_", None) or 0.0))


@frozen(eq=False)
class Regressor(Surrogate):
    """Any regressor with `predict(X, return_std=True)`, such as a GP with a kernel of your own.

    It sees points in the unit cube and standardised values. Derivatives are numerical.

    Attributes:
        estimator: It is cloned, and seeded if it has no seed; yours is never changed.
    """

    estimator: Any = field(converter=_own_copy)
    # Where the cube's coordinates sit among scikit-optimize's, which include fixed dimensions.
    _columns: Mask | None = field(default=None, kw_only=True, alias="_columns", repr=False)

    def fit(self, data: Sequence[Evaluation], task: Task, previous: Posterior | None) -> Posterior:
        return self._fitted(clone(self.estimator), data, task)

    def condition(self, data: Sequence[Evaluation], task: Task, previous: Posterior) -> Posterior:
        assert isinstance(previous, _RegressorPosterior)
        estimator, before = clone(self.estimator), previous.regressor
        if hasattr(before, "kernel_") and "optimizer" in estimator.get_params():
            estimator.set_params(kernel=before.kernel_, optimizer=None)
            # scikit-optimize moves the fitted noise out of the kernel.
            if getattr(before, "noise_", None):
                estimator.set_params(noise=None, alpha=estimator.alpha + before.noise_)
                posterior = self._fitted(estimator, data, task)
                estimator.noise_ = before.noise_
                return posterior
        return self._fitted(estimator, data, task)

    def _fitted(self, estimator: Any, data: Sequence[Evaluation], task: Task) -> Posterior:
        columns = np.ones(task.n_dims, dtype=bool) if self._columns is None else self._columns
        values = np.array([e.value for e in data])
        with np.errstate(over="raise", invalid="raise"):
            level, unit = float(values.mean()), float(values.std()) or 1.0
        # Hyperparameters on a bound, and the like: normal on few points.
        with warnings.catch_warnings(action="ignore"):
            estimator.fit(_padded(np.array([e.x for e in data]), columns), (values - level) / unit)
        return _RegressorPosterior(estimator, level, unit, columns)
