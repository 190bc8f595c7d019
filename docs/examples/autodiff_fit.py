"""Fit a damped oscillation, with the gradient from autograd.

Every wrong frequency is a local minimum, so a descent from a guess usually ends in one.
"""

import autograd.numpy as anp
import numpy as np
from autograd import value_and_grad
from scipy.optimize import minimize

from lago import lago_minimize

times = np.linspace(0, 4, 80)


def model(amplitude, decay, frequency, phase):
    return amplitude * anp.exp(-decay * times) * anp.cos(frequency * times + phase)


measured = model(2.0, 0.3, 9.1, 0.7) + 0.05 * np.random.default_rng(0).normal(size=len(times))


@value_and_grad
def misfit(parameters):
    return anp.mean((model(*parameters) - measured) ** 2)


bounds = [(0.5, 5), (0, 2), (1, 15), (-2, 2)]
descent = minimize(misfit, np.array([1.0, 0.2, 3.0, 0.0]), jac=True, bounds=bounds)
result = lago_minimize(lambda x: misfit(np.array(x)), bounds, jac=True, n_calls=80, random_state=0)

print(f"L-BFGS-B from a guess: misfit {descent.fun:.5f} at {np.round(descent.x, 3)}")
print(f"LAGO:                  misfit {result.fun:.5f} at {np.round(result.x, 3)}")
