"""LAGO as the `optimizer=` of scikit-learn's Gaussian process.

These data can be read as a fast wave or as noise. scikit-learn's single descent settles for noise.
"""

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from lago import lago_minimize


def lago_optimizer(objective, initial_theta, bounds):
    result = lago_minimize(
        lambda theta: objective(np.array(theta)),  # It returns the value and the gradient.
        bounds,
        x0=initial_theta,
        jac=True,
        n_calls=100,
        random_state=0,
    )
    return np.array(result.x), result.fun


rng = np.random.default_rng(0)
X = rng.uniform(0, 10, (60, 1))
y = 0.4 * X[:, 0] + np.sin(6 * X[:, 0]) + 0.1 * rng.normal(size=60)
kernel = ConstantKernel(1.0, (1e-2, 1e2)) * RBF(3.0, (1e-2, 1e2)) + WhiteKernel(1.0, (1e-4, 1e1))

default = GaussianProcessRegressor(kernel).fit(X, y)
with_lago = GaussianProcessRegressor(kernel, optimizer=lago_optimizer).fit(X, y)

for name, model in (("default", default), ("LAGO", with_lago)):
    print(f"{name:8} log likelihood {model.log_marginal_likelihood_value_:7.2f}  {model.kernel_}")
