"""A standalone SR1 trust region, written from the textbook. It shares no code with the library."""

import numpy as np
from reference_correction import correction, exponents
from scipy.linalg import null_space
from scipy.optimize import brentq


def ball_step(g, H, radius):
    identity, lowest = np.eye(len(g)), np.linalg.eigvalsh(H)[0]

    def step(shift):
        return np.linalg.solve(H + shift * identity, -g)

    if lowest > 0 and np.linalg.norm(step(0)) <= radius:
        return step(0)
    pole = max(-lowest, 0) + 1e-13 * np.abs(H).max()
    far = pole + 2 * np.linalg.norm(g) / radius
    return step(brentq(lambda s: np.linalg.norm(step(s)) - radius, pole, far, xtol=1e-300))


def rank_one(H, s, y):
    r = y - H @ s
    if abs(r @ s) > 1e-8 * np.linalg.norm(r) * np.linalg.norm(s):
        return H + np.outer(r, r) / (r @ s)
    return H


def rank_two(H, s, y):
    values, vectors = np.linalg.eigh(H)
    if values[0] <= 0:
        H = vectors @ np.diag(np.maximum(abs(values), 1e-6 * abs(values).max())) @ vectors.T
    theta = 1 if s @ y >= 0.2 * s @ H @ s else 0.8 * (s @ H @ s) / (s @ H @ s - s @ y)
    y = theta * y + (1 - theta) * H @ s
    return H - np.outer(H @ s, H @ s) / (s @ H @ s) + np.outer(y, y) / (s @ y)


def unexplored(H, steps):
    """By the inverse: on the directions N square to the steps, N (NᵀH⁻¹N)⁻¹ Nᵀ."""
    N = null_space(steps)
    return N @ np.linalg.inv(N.T @ np.linalg.solve(H, N)) @ N.T


def guarded(H, s, here, there, taken):
    """`here` and `there` are (value, gradient) at the centre and at the centre plus s."""
    y = there[1] - here[1]
    conditions = [[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 1, 1], [0, 1, 2, 3]]
    cubic = np.linalg.solve(conditions, [0, here[1] @ s, there[0] - here[0], there[1] @ s])
    is_quadratic = abs(3 * cubic[3]) <= 0.1 * np.clip(2 * cubic[2], 0.3 * s @ y, 1.7 * s @ y)
    y = y * np.clip(2 * cubic[2] / (s @ y), 0.3, 1.7)
    if len(taken) < 6 and s @ y > 0:
        H = H * np.clip(1.2 * s @ y / (s @ H @ s), 0.1, 1)
    updated = rank_one(H, s, y)
    if s @ y > 0 and np.linalg.eigvalsh(updated)[0] < 0:
        updated = rank_two(H, s, y)
    if 0 < len(taken) <= len(s) - 5 and is_quadratic and (new := s @ unexplored(H, taken) @ s) > 0:
        factor = np.clip(1 + (s @ y - s @ H @ s) / (new + abs(s @ H @ s) / 10), 0.5, 4) ** 0.3
        updated = updated + (factor - 1) * unexplored(updated, [*taken, s])
    return updated


def trial_steps(x, f, g, H, radius, others, last_gain, memory):
    """Steps with their predicted gains: three of Newton's on the corrected model, or else one."""
    steps, s = [], np.zeros(len(x))
    if others:
        missed = correction(x, f, g, H, others, memory)
        _, slope, bend = missed(s)
        determined = len(others) * (len(x) + 1) >= 2 * (exponents(len(x)).sum(axis=1) <= 3).sum()
        for _ in range(3):
            s = ball_step(g + slope - bend @ s, H + bend, radius)
            value, slope, bend = missed(s)
            gain = -(g @ s + s @ H @ s / 2 + value)
            credible = determined or gain <= max(-1.5 * g @ s, 5 * last_gain)
            steps.append((s, gain if credible else 0))
    if not any(gain > 0 for _, gain in steps):
        memory.clear()
        s = ball_step(g, H, radius)
        steps.append((s, -(g @ s + s @ H @ s / 2)))
    return steps


def iterates(objective, x, radius, H, safeguards):
    """Yield (centre, radius, Hessian) after each step, while the box and rounding play no part."""
    largest, misses, taken, others = np.sqrt(len(x)) / 2, 0, [], []
    last_gain, memory = 0, []
    while True:
        f, g = here = objective(x)
        others = sorted(others, key=lambda other: np.linalg.norm(other[0] - x))[:10]
        steps = trial_steps(x, f, g, H, radius, others, last_gain, memory)
        s, predicted = max(steps, key=lambda step: step[1])
        length = np.linalg.norm(s)
        if length < 1e-3 or any(abs(x + step - 0.5).max() > 0.5 for step, _ in steps):
            return
        there = objective(x + s)
        rho = (f - there[0]) / predicted
        if not safeguards:
            H = rank_one(H, s, there[1] - g)
            if rho > 0.75 and length > 0.8 * radius:
                radius = min(2 * radius, largest)
            elif rho < 0.1:
                radius /= 2
        else:
            if rho > 5e-4:
                H, taken = guarded(H, -s, there, here, taken), [*taken, s]
                others.append((x, *here))
            elif misses >= 3:
                H, taken = guarded(H, s, here, there, taken), [*taken, s]
                others.append((x + s, *there))
            else:
                others.append((x + s, there[0], None))
            if rho > 0.75:
                radius = min(max(radius, 3 * length), largest)
            elif rho < 0.1:
                bend = there[0] - f - g @ s
                radius = length * np.clip(-(g @ s) / (2 * bend) if bend > 0 else 0.3, 0.1, 0.5)
            misses = misses + 1 if rho < 0.1 else 0
        if rho > 5e-4:
            x, last_gain = x + s, f - there[0]
        yield x, radius, H
