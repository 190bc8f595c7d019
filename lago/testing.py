"""Property tests for your own strategies. They need the `testing` extra.

Each `check_*` call runs short optimisations with the strategy in place, in sequence and in batches,
and then its interface's properties on generated problems. A broken rule raises
`lago.ContractError`, which names it.
A proposer that says `handles_constraints` is checked under constraints as well, and a local one
that says `needs_residuals` is checked on fits.
"""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.typing import NDArray
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from lago import (
    Composer,
    ContractError,
    DataFilter,
    Evaluation,
    GlobalProposer,
    LocalProposer,
    Optimizer,
    Posterior,
    Proposal,
    Region,
    Run,
    Selector,
    Surrogate,
    Task,
    lago_least_squares,
    lago_minimize,
)
from lago._core.extras import needs_extra
from lago.strategies import GlobalOnly
from lago.surrogates import GaussianProcess

with needs_extra("testing"):
    from hypothesis import HealthCheck, Phase, given, settings, strategies

__all__ = [
    "check_data_filter",
    "check_global_proposer",
    "check_local_proposer",
    "check_selector",
    "check_surrogate",
]

_Array = NDArray[np.float64]
_Require = Callable[[Any, str], None]


def _bare(point: Evaluation) -> Evaluation:
    return evolve(point, gradient=None, hessian=None, jacobian=None, residual_jacobian=None)


@frozen
class _Case:
    """A convex objective, whose minimum may lie outside the cube, and a run on it."""

    n_dims: int
    seed: int
    scale: float
    is_fit: bool = False

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def evaluate(self, x: _Array) -> Evaluation:
        rng = self.rng()
        bottom, weights = rng.uniform(-0.1, 1.1, self.n_dims), rng.uniform(1, 3, self.n_dims)
        z = weights * (x - bottom)
        value = self.scale * float(np.cosh(z).sum() + 50)
        fit: dict[str, Any] = {}
        if self.is_fit:
            # The same objective, as cosh z = 1 + 2 sinh²(z/2).
            root, level = (2 * self.scale) ** 0.5, (25 + self.n_dims / 2) ** 0.5
            fit["residuals"] = root * np.append(np.sinh(z / 2), level)
            fit["residual_jacobian"] = (
                root * weights * np.cosh(z / 2) / 2 * np.eye(len(z) + 1, len(z))
            )
        hessian = np.diag(self.scale * weights**2 * np.cosh(z))
        gradient = self.scale * weights * np.sinh(z)
        return Evaluation(np.array(x), value, gradient, hessian, "initial", **fit)

    def run(self) -> Run:
        points = np.random.default_rng([self.seed, 1]).random((6 + 3 * self.n_dims, self.n_dims))
        history = [_bare(self.evaluate(x)) for x in points]
        return Run(Task(self.n_dims), history, budget_left=100, kept=tuple(range(len(history))))

    def modelled(self, radius: float | None = None) -> tuple[Run, Posterior]:
        """With a posterior, and a region whose radius is that share of the farthest corner's."""
        run = self.run()
        surrogate = GaussianProcess(anisotropic=False, additive=False)
        posterior = surrogate.fit(run.history, run.task, None)
        run = evolve(run, posterior=posterior)
        if radius is not None:
            centre = run.history[run.best]
            farthest = float(np.linalg.norm(np.maximum(centre.x, 1 - centre.x)))
            run = evolve(run, region=Region(centre, radius * farthest), started_at=len(run.history))
            run = evolve(run, starts=(run.best,), refined=frozenset([run.best]))
        return run, posterior

    def with_second_descent(self, run: Run) -> Run:
        """One that is in flight, at the second best point."""
        assert run.region is not None
        second = int(np.argsort(run.values)[1])
        region = evolve(run.region, centre=run.history[second])
        lane = evolve(run.lane, region=region, track=evolve(run.track, number=2, path=(second,)))
        return evolve(run, others=(lane,), refined=run.refined | {second})


@frozen
class _Constrained:
    """A case's objective in a ball and a half-space, which both cut off its minimum."""

    case: _Case
    middle: _Array
    radius: float
    normal: _Array
    offset: float

    @classmethod
    def of(cls, case: _Case) -> "_Constrained":
        rng, d = np.random.default_rng([case.seed, 2]), case.n_dims
        bottom = minimize(lambda x: case.evaluate(x).value, np.zeros(d), bounds=[(0, 1)] * d).x
        middle = bottom + np.where(bottom < 0.5, 1, -1) * rng.uniform(0.25, 0.45, d)
        way = bottom - middle
        normal = way * rng.uniform(0.1, 1, d)
        radius = rng.uniform(0.5, 0.7) * float(np.linalg.norm(way))
        return cls(case, middle, radius, normal, normal @ (middle + rng.uniform(0.4, 0.7) * way))

    def excess(self, x: _Array) -> float:
        return float(np.square(x - self.middle).sum() / self.radius**2 - 1)

    def slope(self, x: _Array) -> _Array:
        return 2 * (x - self.middle)[None] / self.radius**2

    def constraints(self) -> list[Any]:
        ball = NonlinearConstraint(self.excess, -np.inf, 0, jac=self.slope)
        return [LinearConstraint(self.normal, -np.inf, self.offset), ball]

    def evaluate(self, x: _Array) -> Evaluation:
        outputs = np.array([self.normal @ x, self.excess(x)])
        return evolve(self.case.evaluate(x), outputs=outputs, jacobian=self.slope(x))

    def minimum(self) -> float:
        found = minimize(
            lambda x: self.case.evaluate(x).value / self.case.scale,
            self.middle,
            method="SLSQP",
            bounds=[(0, 1)] * self.case.n_dims,
            constraints=self.constraints(),
            tol=1e-12,
        )
        return self.case.evaluate(found.x).value

    def modelled(self) -> tuple[Run, Posterior]:
        """A run that was told points on both sides of the limits, with its models fitted."""
        optimizer = Optimizer(
            [(0.0, 1.0)] * self.case.n_dims,
            n_initial_points=0,
            random_state=0,
            composer=Composer(selector=GlobalOnly()),
            constraints=self.constraints(),
        )
        points = [*self.case.run().points, self.middle]
        values = [self.case.evaluate(x).value for x in points]
        optimizer.tell(np.array(points), values, constraints=list(map(self.excess, points)))
        optimizer.ask()
        run = evolve(optimizer.state, pending=())
        assert run.posterior is not None
        return run, run.posterior


def _check(
    strategy: Any,
    slot: str,
    properties: Callable[[Any, _Case, float, _Require], None],
    max_examples: int,
) -> None:
    composer = Composer(**{slot: strategy})
    is_fit = composer.local_proposer.needs_residuals
    failures: list[Exception] = []

    def require(holds: Any, rule: str) -> None:
        if not holds:
            raise ContractError(f"{type(strategy).__name__} broke its contract: {rule}")

    cases = strategies.builds(
        _Case,
        strategies.integers(1, 10),
        strategies.integers(0, 2**31),
        strategies.sampled_from([1.0, 0.1, 30.0]),
        strategies.just(is_fit),
    )

    @settings(
        max_examples=max_examples,
        deadline=None,
        derandomize=True,
        database=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    @given(cases, strategies.sampled_from([0.05, 0.3, 0.6, 0.95, 1.1]))
    def holds_on(case: _Case, radius: float) -> None:
        # Hypothesis replays a failing case, which a strategy that is random might then pass.
        if failures:
            raise failures[0]
        before = _snapshot(strategy)
        try:
            properties(strategy, case, radius, require)
            unchanged = _snapshot(strategy) == before
            require(unchanged, "it must not change itself; keep state in the records")
        except Exception as error:
            failures.append(error)
            raise

    # A run checks shapes and ranges as it goes, so it comes first.
    case, box = _Case(2, 0, 1.0, is_fit), [(0.0, 1.0)] * 2
    options: dict[str, Any] = {"n_calls": 30, "random_state": 0, "composer": composer}

    def part(name: str) -> Callable[[Any], Any]:
        return lambda x: getattr(case.evaluate(x), name)

    if is_fit:
        lago_least_squares(part("residuals"), box, jac=part("residual_jacobian"), **options)
    else:
        hess = part("hessian") if composer.local_proposer.needs_hessian else None
        lago_minimize(part("value"), box, jac=part("gradient"), hess=hess, **options)
    if not (is_fit or composer.local_proposer.needs_hessian):
        # In batches, several descents are alive at once.
        optimizer = Optimizer(box, jac=True, tol=0, **options)
        while batch := [each.x for each in (optimizer.request() for _ in range(5)) if each]:
            optimizer.tell(
                batch, list(map(part("value"), batch)), grad=list(map(part("gradient"), batch))
            )
    holds_on()


def _snapshot(item: Any) -> str:
    # Hexadecimal is exact, and much quicker than NumPy's decimals.
    with np.printoptions(formatter={"float_kind": lambda x: float(x).hex()}, threshold=10**6):
        return repr((item, getattr(item, "__dict__", None)))


def _pickles(item: Any) -> bool:
    # A class defined inside a function, as in many tests, can be blamed for nothing.
    try:
        pickle.loads(pickle.dumps(item))
    except (pickle.PicklingError, AttributeError, TypeError):
        return "<locals>" in type(item).__qualname__
    return True


def _agree(found: Any, expected: _Array, rtol: float, atol: float) -> bool:
    return np.shape(found) == expected.shape and np.allclose(found, expected, rtol, atol)


def _require_candidate(proposal: Any, case: _Case, require: _Require) -> None:
    require(isinstance(proposal, Proposal), "it must return a Proposal or None")
    require(np.shape(proposal.x) == (case.n_dims,), "a candidate must have shape (d,)")
    require(((proposal.x >= 0) & (proposal.x <= 1)).all(), "a candidate must lie in the unit cube")
    require(0 <= proposal.gain < np.inf, "a gain must be finite and not negative")


def _surrogate(surrogate: Surrogate, case: _Case, _: float, require: _Require) -> None:
    run = case.run()
    first = surrogate.fit(run.history[:-1], run.task, None)
    points = case.rng().uniform(0.05, 0.95, (4, case.n_dims))
    earlier = first.predict(points)
    posterior = surrogate.condition(run.history, run.task, first)
    require(np.array_equal(first.predict(points), earlier), "a posterior must never change")
    require(_pickles(posterior), "a posterior must pickle")

    mean, std = posterior.predict(points)
    require(np.shape(mean) == np.shape(std) == (4,), "mean and deviation must have shape (n,)")
    are_valid = np.isfinite([mean, std]).all() and min(std) >= 0
    require(are_valid, "predictions must be finite, and the deviation not negative")
    spread = np.ptp(run.values)
    misfit = np.abs(posterior.unwarp(posterior.mean(run.points)) - run.values).mean()
    require(misfit <= 0.5 * spread, "the mean must follow the data, in the objective's units")
    stretched = [evolve(e, value=e.value * 64) for e in run.history[:-1]]
    wider = surrogate.fit(stretched, run.task, None).predict(points)[1].sum()
    has_grown = 8 * earlier[1].sum() <= wider + 1e-3 * spread
    require(has_grown, "the deviation must be in the objective's units")

    # The base class's derivatives are finite differences.
    ours = posterior.predict_with_gradients(points)
    numerical = Posterior.predict_with_gradients(posterior, points)
    for given_, expected in zip(ours, numerical, strict=True):
        agree = _agree(given_, expected, 1e-2, 1e-2 * spread)
        require(agree, "the gradients of mean and deviation must match finite differences")
    x = points[mean.argmax()]
    hessian, expected = posterior.mean_hessian(x), Posterior.mean_hessian(posterior, x)
    agree = _agree(hessian, expected, 0, 0.05 * (np.abs(expected).max() + spread))
    require(agree, "the mean's Hessian must match finite differences")


def _global_proposer(
    proposer: GlobalProposer, case: _Case, radius: float, require: _Require
) -> None:
    run, posterior = case.modelled(radius)
    if radius < 0.3:
        run = case.with_second_descent(run)
    proposal, again = (proposer.propose(posterior, run, case.rng()) for _ in range(2))
    if proposal is None:
        is_crowded = radius > 0.3
        require(is_crowded, "it must find a candidate while most of the cube is outside the region")
        return
    _require_candidate(proposal, case, require)
    require(run.is_outside(proposal.x), "a global candidate must lie outside the regions")
    require(run.is_open(proposal.x), "a candidate must be a new point")
    repeats = again and np.array_equal(proposal.x, again.x)
    require(repeats, "all its randomness must come from `rng`")
    expected = posterior.expected_improvement(proposal.x[None], run.values.min())[0]
    is_ei = np.isclose(proposal.gain, expected, 1e-3, 1e-9 * case.scale)
    require(is_ei, "the gain must be the candidate's EI")
    if proposer.handles_constraints:
        _constrained_global(proposer, case, require)


def _constrained_global(proposer: GlobalProposer, case: _Case, require: _Require) -> None:
    run, posterior = _Constrained.of(case).modelled()
    proposal = proposer.propose(posterior, run, case.rng())
    require(proposal is not None, "it must find a candidate under constraints")
    assert proposal is not None
    _require_candidate(proposal, case, require)
    require(run.is_open(proposal.x), "a candidate must be new and keep the linear constraints")
    x = proposal.x[None]
    expected = (posterior.expected_improvement(x, run.target) * np.exp(run.log_chance(x)))[0]
    is_weighed = np.isclose(proposal.gain, expected, 1e-3, 1e-9 * case.scale)
    require(is_weighed, "the gain must be the EI below `run.target` times the chance")


def _local_proposer(proposer: LocalProposer, case: _Case, _: float, require: _Require) -> None:
    run, posterior = case.modelled()
    first = case.evaluate(run.points[run.best])
    is_bare = case.is_fit and not proposer.needs_gradient
    region = proposer.start(_bare(first) if is_bare else first, posterior, run)
    for step in range(10 + 4 * case.n_dims):
        proposal = None if region.ended else proposer.propose(region, run.task)
        if proposal is None:
            break
        _require_candidate(proposal, case, require)
        inside = np.linalg.norm(proposal.x - region.centre.x) <= region.radius * (1 + 1e-9) + 1e-15
        require(inside, "a local candidate must lie in the region")
        trial = Evaluation(proposal.x, np.inf) if step == 1 else case.evaluate(proposal.x)
        if not (proposer.needs_gradient and proposer.wants_derivatives(region, trial)):
            trial = _bare(trial)
        before, updated = _snapshot(region), proposer.update(region, trial, run.task)
        require(_snapshot(region) == before, "`update` must not change the region it is given")
        require(updated.centre.value <= region.centre.value, "the centre must never get worse")
        if trial.failed and not updated.ended and (retried := proposer.propose(updated, run.task)):
            is_new = not np.array_equal(retried.x, trial.x)
            require(is_new, "a failed trial must not be proposed again")
        region = updated
    require(_pickles(region), "a region must pickle")

    def slope(at: Evaluation) -> float:
        downhill = np.asarray(case.evaluate(at.x).gradient) / case.scale
        return float(np.linalg.norm(np.clip(at.x - downhill, 0, 1) - at.x))

    descends = region.centre.value < first.value or slope(first) < 0.1
    require(descends, "it must descend on a convex function")
    if proposer.handles_constraints:
        _constrained_local(proposer, case, require)


def _constrained_local(proposer: LocalProposer, case: _Case, require: _Require) -> None:
    problem = _Constrained.of(case)
    run, posterior = problem.modelled()

    # A region may start at any point that keeps the linear constraints, feasible or not.
    allowed = [x for x in run.points if run.task.allows(x)]
    first = problem.evaluate(allowed[case.rng().integers(len(allowed))])
    region = proposer.start(first if proposer.needs_gradient else _bare(first), posterior, run)
    for _ in range(50 + 30 * case.n_dims):
        proposal = None if region.ended else proposer.propose(region, run.task)
        if proposal is None:
            break
        _require_candidate(proposal, case, require)
        holds = problem.normal @ proposal.x <= problem.offset + 1e-7
        require(holds, "a local candidate must keep the linear constraints")
        trial = problem.evaluate(proposal.x)
        if not (proposer.needs_gradient and proposer.wants_derivatives(region, _bare(trial))):
            trial = _bare(trial)
        region = proposer.update(region, trial, run.task)
    require(_pickles(region), "a region must pickle")
    require(problem.excess(region.centre.x) < 1e-6, "it must end within the nonlinear constraints")
    is_near = region.centre.value - problem.minimum() < 1e-4 * case.scale
    require(is_near, "it must reach the minimum of a convex problem with constraints")


def _selector(selector: Selector, case: _Case, radius: float, require: _Require) -> None:
    run, _ = case.modelled(radius)
    gains = case.scale * 10 ** case.rng().uniform(-6, 1, 2)
    local = Proposal(run.points[run.best], gains[0])
    global_ = Proposal(np.ones(case.n_dims), gains[1])
    run = evolve(run, local=local, last_global=global_)
    chosen = [selector.choose(local, global_, run) for _ in range(8)]
    require(chosen[0] is local or chosen[0] is global_, "it must choose one of the proposals")
    require(len(set(chosen)) == 1, "the same run must give the same choice")
    require(selector.explores(run) in (True, False), "`explores` must return a bool")
    centre = selector.next_centre(run)
    exists = centre is None or centre in range(len(run.history))
    require(exists, "a centre must be an index of the history")
    moves_on = centre != run.best
    require(moves_on, "it must not restart a region from the centre it has just started from")
    if selector.keeps_descents:
        run = case.with_second_descent(run)
        is_free = selector.next_centre(run) not in run.refined
        require(is_free, "it must not start a descent where another one is")


def _data_filter(data_filter: DataFilter, case: _Case, radius: float, require: _Require) -> None:
    run = case.run()
    cluster = np.clip(run.points[0] + 1e-3 * case.rng().normal(size=(4, case.n_dims)), 0, 1)
    points = np.vstack([run.points, cluster])
    original = points.copy()
    for lengthscale in (radius, np.full(case.n_dims, radius)):
        keep = data_filter.select(points, 0, lengthscale, run.task)
        fits = isinstance(keep, np.ndarray) and keep.dtype == bool and keep.shape == (len(points),)
        require(fits, "it must return a boolean array of shape (n,)")
        require(keep[0], "it must keep the centre")
        require(np.array_equal(points, original), "it must not change the points")
        again = data_filter.select(points, 0, lengthscale, run.task)
        require(np.array_equal(keep, again), "the same points must give the same choice")


def check_surrogate(surrogate: Surrogate, max_examples: int = 15) -> None:
    """Its posteriors follow the data in the objective's units, with correct derivatives."""
    _check(surrogate, "surrogate", _surrogate, max_examples)


def check_global_proposer(proposer: GlobalProposer, max_examples: int = 15) -> None:
    """Its candidates are new, in the cube, outside all regions, seeded, and carry their EI.

    If it handles constraints, that is the EI below `run.target` times the chance of feasibility.
    """
    _check(proposer, "global_proposer", _global_proposer, max_examples)


def check_local_proposer(proposer: LocalProposer, max_examples: int = 15) -> None:
    """Its candidates are in the region and the cube; it descends, and survives a failed trial.

    If it handles constraints, it keeps the linear ones and ends feasible, near SciPy's minimum.
    """
    _check(proposer, "local_proposer", _local_proposer, max_examples)


def check_selector(selector: Selector, max_examples: int = 15) -> None:
    """It returns one of the proposals, repeatably, and names only valid centres."""
    _check(selector, "selector", _selector, max_examples)


def check_data_filter(data_filter: DataFilter, max_examples: int = 15) -> None:
    """It returns a mask that keeps the centre, repeatably, and changes nothing."""
    _check(data_filter, "data_filter", _data_filter, max_examples)
