"""Surrogates of the nonlinear constraints, for the chance that a point is feasible."""

import numpy as np
from attrs import evolve

from lago._core.chance import Chance, Margin
from lago._core.records import Evaluation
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
    n = limits.n_linear
    low, high, scale = limits.low[n:], limits.high[n:], limits.scale[n:]
    outputs = np.array([e.outputs for e in data])[:, n:]
    # Each finite limit is a side, past which the excess is positive. An equality has one.
    is_equality = np.tile(low == high, 2)
    excess = np.hstack([(outputs - high) / scale, (low - outputs) / scale])
    factors = np.append(scale, -scale)
    sides = np.flatnonzero(np.append(np.isfinite(high), np.isfinite(low) & (low < high)))
    sides = sides[np.argsort(-((excess > 0) | is_equality).mean(axis=0)[sides], kind="stable")]
    groups = {int(side): np.array([side]) for side in sides[:_N_SINGLE]} | {-1: sides[_N_SINGLE:]}

    before, margins = run.chance.margins if run.chance else {}, {}
    for key, group in groups.items():
        if not len(group):
            continue
        # Within a group, an equality counts by how far it is off.
        signs = np.where(is_equality[group] & (key < 0), np.sign(excess[:, group]), 1)
        worst, each = (signs * excess[:, group]).argmax(axis=1), np.arange(len(data))
        chosen, sign = (each, group[worst]), signs[each, worst]
        of_rows = chosen[1] % len(low), sign * factors[chosen[1]]
        rows = list(map(_as_data, data, sign * excess[chosen], *of_rows))
        previous = before[key].posterior if key in before else None
        if refit or previous is None:
            posterior = _SURROGATE.fit(rows, run.task, previous)
        else:
            posterior = _SURROGATE.condition(rows, run.task, previous)
        margins[key] = Margin(posterior, bool(is_equality[group].any()), key >= 0)
    return Chance(margins)


def _as_data(point: Evaluation, excess: float, row: int, unit: float) -> Evaluation:
    """Compressed far from the limit, where only its sign matters."""
    gradient = None
    if point.jacobian is not None and np.isfinite(point.jacobian[row]).all():
        gradient = point.jacobian[row] / unit / np.hypot(1, excess)
    return evolve(point, value=float(np.arcsinh(excess)), gradient=gradient, hessian=None)
