"""A result as a short report."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

_N_SHOWN, _STRONG = 5, 0.9


def printed(result: Any) -> str:
    lines = {"message": result.message, "converged": result.converged, "fun": repr(result.fun)}
    lines |= {"x": result.x} if result.get("covariance") is None else _of_fit(result)
    if "feasible" in result:
        lines |= {"maxcv": f"{result.maxcv:.3g}", "limits": result.get("constraint_note", "")}
    lines["minima"] = first_of([f"{minimum.fun:.6g}" for minimum in result.minima]) or "none"
    lines["miss_chance"] = f"{result.miss_chance:.2g} (descents: {len(result.descents['cost'])})"
    lines["cost"] = f"{result.cost:g} ({result.nfev} values, {result.njev} gradients)"
    counts = ", ".join(f"{n} {kind}" for kind, n in Counter(result.step_kinds).items())
    lines["steps"] = (counts or "none") + f"; {len(result.failures)} failed" * bool(result.failures)
    return "\n".join(f"{name:>11}: {text}" for name, text in lines.items() if str(text))


def first_of(entries: Sequence[Any], named: Callable[[Any], str] = str) -> str:
    more = f" and {len(entries) - _N_SHOWN} more" * (len(entries) > _N_SHOWN)
    return ", ".join(map(named, entries[:_N_SHOWN])) + more


def _of_fit(result: Any) -> dict[str, str]:
    names = [each.name or f"x[{i}]" for i, each in enumerate(result.space.dimensions)]
    errors, width = result.standard_errors, max(map(len, names))
    rows = [
        f"{n:<{width}} = {_with_error(*p)}" for n, *p in zip(names, result.x, errors, strict=True)
    ]
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(result.covariance / errors / errors[:, None])
    pairs = sorted(combinations(range(len(names)), 2), key=lambda pair: -abs(correlations[pair]))
    strong = [
        f"{names[i]} with {names[j]} {correlations[i, j]:+.3f}"
        for i, j in pairs
        if abs(correlations[i, j]) >= _STRONG
    ]
    chi2 = result.get("reduced_chi2", np.nan)
    return {
        "parameters": ("\n" + " " * 13).join(rows),
        "reduced χ²": f"{chi2:.4g}" if np.isfinite(chi2) else "",
        "correlated": first_of(strong),
        "note": result.covariance_note,
    }


def _with_error(value: Any, error: float) -> str:
    """With as many digits as the error leaves a meaning to."""
    if np.isnan(error):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    digits = np.log10(abs(value) / error) + 3 if value and 0 < error < np.inf else 6
    return f"{value:.{int(np.clip(digits, 3, 16))}g} ± {error:.2g}"
