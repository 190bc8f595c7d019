"""The correction as Bayesian regression on explicit monomials, where the library uses a kernel."""

from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.special import factorial

VARIANCES = np.array([0, 0, 1, 1, 0.3, 0.03])


@cache
def exponents(d):
    terms = (t for p in range(2, 6) for t in combinations_with_replacement(range(d), p))
    return np.array([np.bincount(term, minlength=d) for term in terms])


def monomials(z, *axes):
    """Each monomial at z, differentiated along `axes`."""
    powers, factors = exponents(len(z)).copy(), 1
    for axis in axes:
        factors = factors * powers[:, axis]
        powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
    return factors * (z[:, None] ** np.arange(6))[np.arange(len(z)), powers].prod(axis=1)


def correction(x, f, g, H, others, memory):
    """A function from a step to the correction's value, gradient and Hessian.

    `others` holds (point, value, gradient or None). The prior is sought downhill from the one that
    `memory` holds, if any.
    """
    d = len(x)
    values, vectors = np.linalg.eigh(H)
    T = vectors * (abs(values) / abs(np.linalg.det(H)) ** (1 / d)) ** 0.25
    rows, errors, remainders = [], [], []
    for point, value, gradient in others:
        s = point - x
        rows.append(monomials(s @ T))
        errors.append(value - f - g @ s - s @ H @ s / 2)
        # The sizes of a quartic term and of its slope.
        remainders.append(np.linalg.norm(s @ T) ** 4)
        if gradient is not None:
            remainders += [4 * np.linalg.norm(s @ T) ** 3] * d
            rows += [monomials(s @ T, i) for i in range(d)]
            errors += list(np.linalg.solve(T, gradient - g - H @ s))
    rows, errors, degrees = np.array(rows), np.array(errors), exponents(d).sum(axis=1)
    multinomials = factorial(degrees) / factorial(exponents(d)).prod(axis=1)

    def fit(reach, share):
        prior = VARIANCES[degrees] * multinomials / reach ** (2 * degrees)
        K = rows * prior @ rows.T + share * np.diag(np.square(remainders)) / reach**8
        K += 1e-9 * np.diag(K.diagonal())
        dual = np.linalg.solve(K, errors)
        loss = len(K) * np.log(errors @ dual) + np.linalg.slogdet(K)[1] - np.log(reach) / 2
        return loss, prior * (dual @ rows)

    fits = {
        (i, j): fit(reach, share)
        for (i, reach), (j, share) in product(
            enumerate([1, 0.3, 0.1, 0.03, 0.01]), enumerate([0, 0.1])
        )
    }
    while True:
        near = [c for c in fits if not memory or np.abs(np.subtract(c, memory[-1])).sum() <= 1]
        memory.append(min(near, key=lambda c: fits[c][0]))
        if memory[-2:-1] == memory[-1:]:
            break
    coefficients = fits[memory[-1]][1]

    def at(s):
        slopes = [monomials(s @ T, i) @ coefficients for i in range(d)]
        bends = [[monomials(s @ T, i, j) @ coefficients for i in range(d)] for j in range(d)]
        return monomials(s @ T) @ coefficients, T @ slopes, T @ bends @ T.T

    return at
