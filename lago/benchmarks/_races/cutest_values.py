"""The race from a starting point without a gradient, against BOBYQA, SLSQP and L-BFGS-B."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from lago import lago_minimize
from lago._core.extras import needs_extra
from lago.benchmarks._races.cutest import Course
from lago.benchmarks._races.meter import Finished
from lago.benchmarks._races.peers import TIGHT
from lago.benchmarks._races.variants import composer_named

PEERS = ("bobyqa", *TIGHT)
_CALLS_PER_VARIABLE = 50
_MOST_VARIABLES = 12
# The target leaves this share of the descent that solvers with a gradient make.
_LEFT = 1e-5


class _Counter:
    """The objective. It ends the run at the first call after the target, or past the budget."""

    def __init__(self, course: Course, target: float) -> None:
        self.fun, self.target = course.problem.fun, target
        self.budget = _CALLS_PER_VARIABLE * len(course.x0)
        self.calls, self.arrival = 0, np.inf

    def __call__(self, x: Any) -> float:
        if self.arrival < np.inf or self.calls >= self.budget:
            raise Finished
        self.calls += 1
        value = float(self.fun(np.array(x, dtype=float)))
        if value <= self.target:
            self.arrival = self.calls
        return value


def _bobyqa(counter: _Counter, course: Course) -> None:
    with needs_extra("peers"):
        import nlopt

    low, high = course.bounds.T
    search = nlopt.opt(nlopt.LN_BOBYQA, len(low))
    search.set_lower_bounds(low)
    search.set_upper_bounds(high)
    # It refuses a first step of 0, and one of more than half the box.
    longest = np.maximum((high - low) / 2.01, 1e-12)
    search.set_initial_step(np.minimum(0.5 * np.maximum(1, np.abs(course.x0)), longest))
    # An exception does not pass cleanly through NLopt, so it must stop before the counter does.
    search.set_stopval(np.nextafter(counter.target, np.inf))
    search.set_maxeval(counter.budget)
    search.set_min_objective(lambda x, _: counter(x))
    with suppress(nlopt.RoundoffLimited, nlopt.runtime_error):
        search.optimize(course.x0)


def values_to(target: float, course: Course, method: str, seed: int = 0) -> float:
    """How many a peer, or a composer of ours, takes to reach `target`; infinite past the budget."""
    counter = _Counter(course, target)
    with suppress(Finished), warnings.catch_warnings(action="ignore"):
        if method == "bobyqa":
            _bobyqa(counter, course)
        elif method in TIGHT:
            minimize(counter, course.x0, method=method, bounds=course.bounds, options=TIGHT[method])
        else:
            lago_minimize(
                counter,
                course.bounds,
                x0=course.x0,
                n_calls=counter.budget,
                tol=0,
                composer=composer_named(method),
                random_state=seed,
            )
    return counter.arrival


def values_to_match(course: Course, method: str, seed: int) -> tuple[float, float] | None:
    """Ours and the fastest peer's, or None for a problem that is left out."""
    if course.constraints or not 2 <= len(course.x0) <= _MOST_VARIABLES:
        return None
    values = [call.value for peer in TIGHT for call in course.run(peer)]
    start, lowest = values[0], min(filter(np.isfinite, values), default=np.nan)
    target = lowest + _LEFT * (start - lowest)
    if not start > target:
        return None
    theirs = min(values_to(target, course, peer) for peer in PEERS)
    return (values_to(target, course, method, seed), theirs) if theirs < np.inf else None
