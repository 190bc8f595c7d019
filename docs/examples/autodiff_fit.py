"""Fit two superposed tones, with the Jacobian from autograd, and draw the fit and its best rival.

Every wrong frequency is a local minimum, so a descent from a guess can end in one.
"""

import autograd.numpy as anp
import numpy as np
from autograd import make_jvp
from matplotlib import pyplot
from scipy.optimize import least_squares

from lago import lago_least_squares

times = np.linspace(0, 4, 80)


def model(parameters, t=times):
    low_amplitude, low_frequency, high_amplitude, high_frequency = parameters
    return low_amplitude * anp.sin(low_frequency * t) + high_amplitude * anp.cos(high_frequency * t)


measured = model([2.0, 2.6, 0.8, 12.3]) + 0.05 * np.random.default_rng(0).normal(size=len(times))


def residuals(parameters):
    return model(parameters) - measured


def jacobian(parameters):
    # Forward mode takes one pass for each parameter, however many the residuals.
    along = make_jvp(residuals)(parameters)
    return np.transpose([along(axis)[1] for axis in np.eye(len(parameters))])


bounds = [(0.2, 4), (1, 6), (0.2, 4), (6, 15)]
guess = [1.0, 3.0, 1.0, 9.0]
descent = least_squares(residuals, guess, jacobian, np.transpose(bounds))
result = lago_least_squares(residuals, bounds, jac=jacobian, x0=guess, n_calls=150, random_state=0)

print(f"least_squares from the guess: sum {2 * descent.cost:.3f} at {np.round(descent.x, 3)}")
print(f"LAGO: sum {result.fun:.3f} {result.covariance_note}")
names = ["low amplitude", "low frequency", "high amplitude", "high frequency"]
for name, value, error in zip(names, result.x, result.standard_errors, strict=True):
    print(f"{name:>15} = {value:.3f} ± {error:.3f}")

fine = np.linspace(0, 4, 400)
_, ax = pyplot.subplots(figsize=(8, 3.4), layout="constrained")
ax.plot(times, measured, "k.", label="measured")
for fit, label, style in zip(result.minima, ["best fit", "best rival"], ["-", "--"], strict=False):
    ax.plot(fine, model(fit.x, fine), style, label=f"{label}, sum {fit.fun:.3g}")
ax.set(xlabel="time", ylabel="signal", ylim=(-3, 4))
ax.legend(loc="upper right", ncols=3)
pyplot.savefig("fit.png", dpi=90)
