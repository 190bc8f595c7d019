"""The race from a starting point, on CUTEst, against SLSQP and, without constraints, L-BFGS-B."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lago import lago_minimize
from lago._core.extras import needs_extra
from lago.benchmarks._problems.constraints import FEASIBLE, Constraints, metered, violation
from lago.benchmarks._problems.cutest_names import GROUPS, NAMES
from lago.benchmarks._races.meter import Finished
from lago.benchmarks._races.peers import TIGHT
from lago.benchmarks._races.tables import geometric_mean, table
from lago.benchmarks._races.variants import composer_named

BUDGET = 300


class Call(NamedTuple):
    value: float
    violation: float


def calls_to(target: float, calls: Sequence[Call]) -> float:
    """How many it took to reach `target` at a feasible point."""
    met = (call.value <= target and call.violation <= FEASIBLE for call in calls)
    return next((n for n, yes in enumerate(met, 1) if yes), np.inf)


class Course:
    """A problem with its start and its box. Each new point costs one call."""

    def __init__(self, problem: Any, constraints: Constraints = ()) -> None:
        self.problem = problem
        self.constraints = constraints
        self.x0 = np.clip(problem.x0, problem.xl, problem.xu)
        reach = 10 * np.maximum(1, np.abs(self.x0))
        low = np.where(np.isfinite(problem.xl), problem.xl, self.x0 - reach)
        high = np.where(np.isfinite(problem.xu), problem.xu, self.x0 + reach)
        self.bounds = np.transpose([low, high])
        self.calls: dict[bytes, Call] = {}
        self.target = -np.inf

    def opened(self) -> "Course":
        """The same with the problem's own bounds, which may be open."""
        self.bounds = np.transpose([self.problem.xl, self.problem.xu])
        return self

    def _value(self, point: NDArray[np.float64]) -> float:
        key = point.tobytes()
        if key not in self.calls:
            call = Call(float(self.problem.fun(point)), violation(self.constraints, point))
            # A failure keeps its value for the optimiser, but never meets a target.
            self.calls[key] = call if np.isfinite(call.value) else Call(call.value, np.inf)
            if len(self.calls) >= BUDGET or calls_to(self.target, [self.calls[key]]) == 1:
                raise Finished
        return self.calls[key].value

    def __call__(self, x: Any) -> tuple[float, NDArray[np.float64]]:
        point = np.array(x, dtype=float)
        return self._value(point), self.problem.grad(point)

    def run(self, method: str, seed: int = 0) -> list[Call]:
        self.calls = {}
        given: dict[str, Any] = {"x0": self.x0, "jac": True}
        if self.constraints:
            given["constraints"] = metered(self.constraints, self._value)
        with suppress(Finished), warnings.catch_warnings(action="ignore"):
            if method in TIGHT:
                minimize(self, method=method, bounds=self.bounds, options=TIGHT[method], **given)
            else:
                ours = partial(lago_minimize, composer=composer_named(method), random_state=seed)
                ours(self, Bounds(*self.bounds.T), n_calls=BUDGET, tol=0, **given)
        return list(self.calls.values())


def target_of(calls: Sequence[Call]) -> float:
    """A millionth above the lowest feasible value among these calls, of which x0 is the first."""
    # A point that uses up the tolerance can lie below the true minimum, out of honest reach.
    strict = [call.value for call in calls if call.violation <= 1e-9]
    lowest = min(strict or [call.value for call in calls if call.violation <= FEASIBLE])
    # The value at an infeasible start says nothing of how far there is to go.
    descent = abs(calls[0].value - lowest) if calls[0].violation <= FEASIBLE else np.inf
    return lowest + 1e-6 * min(max(0.01, abs(lowest)), descent)


# Our calls and the peer's for a course, a method and a seed, or None if it is left out.
Match = Callable[[Course, str, int], tuple[float, float] | None]


def calls_to_match(course: Course, method: str, seed: int) -> tuple[float, float]:
    """Ours and the faster peer's, to within a millionth of the lower of the peers' values."""
    peers = [course.run(peer) for peer in (["SLSQP"] if course.constraints else TIGHT)]
    course.target = target_of([call for calls in peers for call in calls])
    theirs = min(calls_to(course.target, calls) for calls in peers)
    return calls_to(course.target, course.run(method, seed)), theirs


def calls_in_the_open(course: Course, method: str, seed: int) -> tuple[float, float]:
    """The same, with no box invented for either side."""
    return calls_to_match(course.opened(), method, seed)


def constraints_of(problem: Any) -> Constraints:
    """Those of one of OptiProfiler's problems."""
    limits = []
    if len(problem.bub):
        limits.append(LinearConstraint(problem.aub, -np.inf, problem.bub))
    if len(problem.beq):
        limits.append(LinearConstraint(problem.aeq, problem.beq, problem.beq))
    if problem.m_nonlinear_ub:
        limits.append(NonlinearConstraint(problem.cub, -np.inf, 0, jac=problem.jcub))
    if problem.m_nonlinear_eq:
        limits.append(NonlinearConstraint(problem.ceq, 0, 0, jac=problem.jceq))
    return limits


def _race(match: Match, method: str, seed: int, name: str) -> tuple[float, float] | None:
    with needs_extra("peers"):
        from optiprofiler.problem_libs.s2mpj import s2mpj_load

    with threadpool_limits(1):
        problem = s2mpj_load(name)
        return match(Course(problem, constraints_of(problem)), method, seed)


def chosen(words: Sequence[str]) -> dict[str, list[str]]:
    """The problems that each word, a group or a problem, stands for."""
    for word in words:
        if word not in GROUPS and word not in NAMES:
            raise ValueError(f"unknown problem {word!r}; choose from {[*GROUPS, *NAMES]}")
    return {word: GROUPS.get(word, [word]) for word in words}


def summary(groups: dict[str, dict[str, tuple[float, float]]]) -> str:
    rows = []
    for group, calls in groups.items():
        ratios = [ours / theirs for ours, theirs in calls.values() if ours < np.inf]
        missed = [name for name, (ours, _) in calls.items() if ours == np.inf]
        ratio = f"{geometric_mean(ratios):.2f}" if ratios else "–"
        matched = f"{len(ratios) / len(calls):.1%}" if calls else "–"
        rows.append([group, len(calls), ratio, matched, ", ".join(missed)])
    return table(["group", "problems", "ratio where matched", "matched", "not matched"], rows)


def cutest(groups: dict[str, list[str]], match: Match, method: str, seed: int, workers: int) -> str:
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    with ProcessPoolExecutor(workers) as pool:
        outcomes = tqdm(pool.map(partial(_race, match, method, seed), names), total=len(names))
        calls = {name: pair for name, pair in zip(names, outcomes, strict=True) if pair}
    return summary(
        {word: {n: calls[n] for n in group if n in calls} for word, group in groups.items()}
    )
