"""Surrogates of the nonlinear constraints, for the chance that a point is feasible."""

import numpy as np
from attrs import evolve

from lago._core.chance import Chance, Margin
from lago._core.records import Array, Evaluation
from lago._core.run import Run
from lago.surrogates import GaussianProcess

# The limits that are broken most often get a surrogate each, and the rest share one.
_N_SINGLE = 5
# The warp serves minima, and a limit needs the values around it as they are.
_SURROGATE = GaussianProcess(warp=False, additive=False, max_slopes=120, ignore_ripples=False)


def chance_from(data: tuple[Evaluation, ...], run: Run, refit: bool) -> Chance | None:
    limits = run.task.limits
    if limits is None or len(limits.low) == limits.n_linear:
        return None
    n, d = limits.n_linear, run.task.n_dims
    low, high, scale = limits.low[n:], limits.high[n:], limits.scale[n:]
    outputs = np.array([e.outputs for e in data])[:, n:]
    unknown = np.full((len(low), d), np.nan)
    slopes = np.array([unknown if e.jacobian is None else e.jacobian for e in data])
    # Each finite limit is a side, past which the excess is positive. An equality has one.
    is_equality = np.tile(low == high, 2)
    excess = np.hstack([(outputs - high) / scale, (low - outputs) / scale])
    slopes = np.hstack([slopes, -slopes]) / np.tile(scale, 2)[:, None]
    sides = np.flatnonzero(np.append(np.isfinite(high), np.isfinite(low) & (low < high)))
    sides = sides[np.argsort(-((excess > 0) | is_equality).mean(axis=0)[sides], kind="stable")]
    groups = {int(side): [side] for side in sides[:_N_SINGLE]} | {-1: list(sides[_N_SINGLE:])}

    before, margins = run.chance.margins if run.chance else {}, {}
    for key, group in groups.items():
        if not group:
            continue
        # Within a group, an equality counts by how far it is off.
        signs = np.where(is_equality[group] & (key < 0), np.sign(excess[:, group]), 1)
        worst, each = (signs * excess[:, group]).argmax(axis=1), np.arange(len(data))
        chosen, sign = (each, np.array(group)[worst]), signs[each, worst]
        rows = list(map(_as_data, data, sign * excess[chosen], sign[:, None] * slopes[chosen]))
        previous = before[key].posterior if key in before else None
        if refit or previous is None:
            posterior = _SURROGATE.fit(rows, run.task, previous)
        else:
            posterior = _SURROGATE.condition(rows, run.task, previous)
        margins[key] = Margin(posterior, bool(is_equality[group].any()), key >= 0)
    return Chance(margins)


def _as_data(point: Evaluation, excess: float, slope: Array) -> Evaluation:
    """Compressed far from the limit, where only its sign matters."""
    gradient = slope / np.hypot(1, excess) if np.isfinite(slope).all() else None
    return evolve(point, value=float(np.arcsinh(excess)), gradient=gradient, hessian=None)
