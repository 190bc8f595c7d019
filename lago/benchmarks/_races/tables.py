"""Statistics of outcomes, and Markdown tables of them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from lago.benchmarks._races.runner import TARGET, Outcome


def table(heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def error_at(outcome: Outcome, cost: float = np.inf) -> float:
    """The best error by that cost."""
    return float(min((error for spent, error in outcome["trace"] if spent <= cost), default=np.inf))


def median_error(outcomes: Sequence[Outcome], cost: float = np.inf, floor: float = TARGET) -> float:
    return max(float(np.median([error_at(outcome, cost) for outcome in outcomes])), floor)


def success_rate(outcomes: Sequence[Outcome], target: float = TARGET) -> float:
    return float(np.mean([error_at(outcome) <= target for outcome in outcomes]))


def cost_to(outcome: Outcome, target: float) -> float:
    """What was spent until the target or the end."""
    return float(next((c for c, error in outcome["trace"] if error <= target), outcome["cost"]))


def expected_cost(outcomes: Sequence[Outcome], target: float = TARGET) -> float:
    """All that was spent, over the number of successes."""
    rate = success_rate(outcomes, target)
    return float(np.mean([cost_to(o, target) for o in outcomes])) / rate if rate else np.inf
