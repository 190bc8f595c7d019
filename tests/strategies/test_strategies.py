"""Shipped strategies solve problems and pass the kit; broken ones are caught."""

import numpy as np
import pytest
from attrs import evolve, frozen
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, RationalQuadratic
from skopt.utils import cook_estimator
from support import BRANIN, SQUARE, Counted, Wavy, central_differences, q, q_gradient

from lago import Composer, ContractError, Posterior, Proposal, Status, lago_minimize, testing
from lago.local import (
    ConstrainedTrustRegion,
    DerivativeFreeTrustRegion,
    LeastSquaresTrustRegion,
    NewtonTrustRegion,
    TrustRegion,
    damped_bfgs,
)
from lago.presets import paper, paper_grad
from lago.strategies import (
    EI,
    LCB,
    PI,
    AcquisitionSearch,
    GammaSelector,
    GlobalOnly,
    Hedge,
    KeepAll,
    LengthscaleFilter,
    LocalOnly,
    SwitchOnBudget,
    SwitchOnEI,
)
from lago.surrogates import GaussianProcess, Regressor


def plain_acquisition(mean, std, best):
    return std - mean


SHIPPED = {
    "surrogate": [
        GaussianProcess(),
        GaussianProcess(nu=3.5, max_slopes=0),
        paper().surrogate,
        paper_grad().surrogate,
        Regressor(GaussianProcessRegressor(Matern(0.5, (0.1, 10), nu=2.5))),
    ],
    "global_proposer": [
        AcquisitionSearch(),
        AcquisitionSearch(acquisition=PI(0.01)),
        AcquisitionSearch(acquisition=LCB()),
        AcquisitionSearch(acquisition=plain_acquisition),
        Hedge([AcquisitionSearch(acquisition=a) for a in (EI(), LCB())]),
    ],
    "local_proposer": [
        TrustRegion(),
        paper().local_proposer,
        TrustRegion(curvature=damped_bfgs),
        NewtonTrustRegion(),
        DerivativeFreeTrustRegion(),
    ],
    "selector": [
        GammaSelector(),
        evolve(paper().selector, gamma=1e6),
        LocalOnly(),
        SwitchOnBudget(share=0.3),
        SwitchOnEI(threshold=1.0, patience=2),
    ],
    "data_filter": [LengthscaleFilter(), paper().data_filter, KeepAll()],
}
CHECKS = {slot: getattr(testing, f"check_{slot}") for slot in SHIPPED}
ALL = [(slot, s) for slot, strategies in SHIPPED.items() for s in strategies]
# The array of pairs below has room for five of a kind, each of which must solve its problem.
UNPAIRED = [
    ("selector", GlobalOnly()),
    ("selector", paper().selector),
    ("local_proposer", ConstrainedTrustRegion()),
    ("local_proposer", ConstrainedTrustRegion(uses_gradients=False)),
    ("local_proposer", LeastSquaresTrustRegion()),
    ("local_proposer", LeastSquaresTrustRegion(uses_gradients=False)),
]


@pytest.mark.parametrize(("slot", "strategy"), ALL + UNPAIRED)
def test_our_strategies_pass_the_kit(slot, strategy):
    assert CHECKS[slot](strategy, max_examples=5) is None


@pytest.mark.parametrize("a", range(5))
@pytest.mark.parametrize("b", range(5))
def test_every_pair_of_shipped_strategies_solves_a_smooth_problem(a, b):
    # An orthogonal array: any two strategies of different kinds meet in one of these 25 runs.
    picks = [a, b, a + b, a + 2 * b, a + 3 * b]
    chosen = {
        slot: SHIPPED[slot][i % 5 % len(SHIPPED[slot])]
        for slot, i in zip(SHIPPED, picks, strict=True)
    }
    problem = Wavy(2, 5 * a + b, ripple=0, inside=True)
    newton = chosen["local_proposer"].needs_hessian
    result = lago_minimize(
        problem.func,
        problem.bounds,
        jac=problem.jac,
        hess=(lambda x: central_differences(problem.jac, x)) if newton else None,
        n_calls=70,
        random_state=0,
        composer=Composer(**chosen),
        callback=lambda r: r.fun < 1e-10,
    )
    assert result.fun < 1e-10


def test_global_only_pays_for_no_gradient_unless_it_is_grad_bo():
    options = {"jac": BRANIN.jac, "n_calls": 50, "random_state": 0}
    plain = lago_minimize(
        BRANIN.func, BRANIN.bounds, composer=Composer(selector=GlobalOnly()), **options
    )
    assert plain.njev == 0 and "local" not in plain.step_kinds and plain.fun < 0.41
    grad_bo = evolve(paper_grad(), selector=GlobalOnly())
    result = lago_minimize(BRANIN.func, BRANIN.bounds, composer=grad_bo, **options)
    assert result.njev >= result.nfev - 2 and result.fun < 0.41


@pytest.mark.parametrize("selector", [LocalOnly(), SwitchOnBudget(), SwitchOnEI()])
def test_a_switch_makes_one_descent_and_ends(selector):
    result = lago_minimize(
        q,
        SQUARE,
        jac=lambda x: q_gradient(x),
        n_calls=200,
        random_state=0,
        composer=evolve(paper(), selector=selector),
    )
    kinds = "".join(kind[0] for kind in result.step_kinds)
    assert result.status == Status.CONVERGED and "lg" not in kinds and result.fun < 1e-14


def test_newton_needs_fewer_steps_and_its_hessian_crosses_a_log_dimension():
    def func(x):
        return np.log(x[0] / 3) ** 2 + 50 * (x[1] - 1) ** 2

    def jac(x):
        return np.array([2 * np.log(x[0] / 3) / x[0], 100 * (x[1] - 1)])

    def hess(x):
        return np.diag([2 * (1 - np.log(x[0] / 3)) / x[0] ** 2, 100])

    result = lago_minimize(
        func,
        [(0.1, 50, "log-uniform"), (0, 2)],
        jac=jac,
        hess=hess,
        n_initial_points=2,
        random_state=1,
        composer=Composer(selector=LocalOnly()),
    )
    # In the cube this is a quadratic, so every prediction is exact.
    first = result.step_kinds.index("local")
    assert result.func_vals[:first].min() - result.func_vals[first] == pytest.approx(
        result.local_gains[first]
    )
    assert result.fun < 1e-20 and result.nhev >= 1 and result.nit <= 3


@pytest.mark.parametrize(
    "estimator",
    [
        GaussianProcessRegressor(RBF(0.3) + RationalQuadratic()),
        GaussianProcessRegressor(),
        cook_estimator("GP", space=BRANIN.bounds).set_params(n_restarts_optimizer=0),
    ],
)
def test_a_users_regressor_works_and_is_not_changed(estimator):
    before = repr(estimator.get_params())
    result = lago_minimize(
        BRANIN.func, BRANIN.bounds, estimator, 45, jac=BRANIN.jac, random_state=0
    )
    assert result.fun < BRANIN.minimum + 1e-2
    assert repr(estimator.get_params()) == before and not hasattr(estimator, "X_train_")


class Reshaped(Posterior):
    def __init__(self, inner, change):
        self.inner, self.change = inner, change

    def predict(self, points):
        return self.change(*self.inner.predict(points))


class FlatSlopes(Reshaped):
    def predict_with_gradients(self, points):
        return *self.predict(points), 0 * points, 0 * points


def same(mean, std):
    return mean, std


def column(mean, std):
    return mean[:, None], std


def unitless(mean, std):
    return mean, 1 + 0 * std


@frozen(kw_only=True)
class BadSurrogate(GaussianProcess):
    change: object = same
    wrapper: type = Reshaped

    def fit(self, data, task, previous):
        return self.wrapper(GaussianProcess(warp=False).fit(data, task, None), self.change)

    condition = fit


@frozen(kw_only=True)
class BadGlobal(AcquisitionSearch):
    change: object

    def propose(self, posterior, run, rng):
        proposal = AcquisitionSearch().propose(posterior, run, rng)
        return proposal and self.change(proposal, run)

    def propose_first(self, posterior, run, rng):
        return None


@frozen(kw_only=True)
class BadLocal(TrustRegion):
    change: object

    def propose(self, region, task):
        return self.change(region)


class HeedlessLocal(TrustRegion):
    handles_constraints = True


class HeedlessOfOutputs(HeedlessLocal):
    """Keeps the linear constraints only."""

    def loosened(self, task):
        limits = task.limits
        high = np.where(np.arange(len(limits.high)) < limits.n_linear, limits.high, 1e6)
        return evolve(task, limits=evolve(limits, high=high))

    def start(self, centre, posterior, run):
        if run.task.limits:
            run = evolve(run, task=self.loosened(run.task))
            return ConstrainedTrustRegion().start(centre, posterior, run)
        return super().start(centre, posterior, run)

    def update(self, region, trial, task):
        return super().update(region, trial, self.loosened(task) if task.limits else task)


class HeedlessOfChance(AcquisitionSearch):
    def propose(self, posterior, run, rng):
        return super().propose(posterior, evolve(run, chance=None), rng)


def below_the_lowest_value(proposal, run):
    x = proposal.x[None]
    gain = run.posterior.expected_improvement(x, run.values.min()) * np.exp(run.log_chance(x))
    return evolve(proposal, gain=gain[0])


class BadSelector(GammaSelector):
    def explores(self, run):
        return True

    def choose(self, local, global_, run):
        return "local"


class MoodySelector(GammaSelector):
    def choose(self, local, global_, run):
        return local if np.random.default_rng().random() < 0.5 else global_


class BadFilter(KeepAll):
    def select(self, points, centre, lengthscale, task):
        return np.arange(len(points)) != centre


CAUGHT_IN_A_RUN = [
    ("surrogate", BadSurrogate(change=column), "shape"),
    ("global_proposer", BadGlobal(change=lambda p, _: evolve(p, x=p.x + 1.5)), "unit cube"),
    ("global_proposer", BadGlobal(change=lambda p, _: evolve(p, gain=np.nan)), "gain"),
    ("global_proposer", BadGlobal(change=lambda p, _: evolve(p, x=p.x[:1])), "shape"),
    (
        "global_proposer",
        BadGlobal(change=lambda p, run: evolve(p, x=run.region.centre.x)),
        "outside",
    ),
    ("global_proposer", AcquisitionSearch(acquisition=lambda *_: 1.0), "acquisition"),
    (
        "local_proposer",
        BadLocal(change=lambda r: Proposal(1.0 * (r.centre.x < 0.5), 1.0)),
        "in the region",
    ),
    ("local_proposer", BadLocal(change=lambda r: r.centre.x), "Proposal"),
    ("selector", BadSelector(), "one of the proposals"),
    ("data_filter", BadFilter(), "keep the centre"),
]
CAUGHT_BY_THE_KIT = [
    ("surrogate", BadSurrogate(change=unitless), "units"),
    ("surrogate", BadSurrogate(wrapper=FlatSlopes), "finite differences"),
    ("global_proposer", BadGlobal(change=lambda p, _: evolve(p, gain=2 * p.gain + 1)), "EI"),
    ("local_proposer", BadLocal(change=lambda _: None), "descend"),
    ("local_proposer", HeedlessLocal(), "the linear constraints"),
    ("local_proposer", HeedlessOfOutputs(), "nonlinear constraints"),
    ("global_proposer", HeedlessOfChance(), "times the chance"),
    ("global_proposer", BadGlobal(change=below_the_lowest_value), "run.target"),
    ("selector", MoodySelector(), "same choice"),
]


@pytest.mark.parametrize(("slot", "strategy", "rule"), CAUGHT_IN_A_RUN + CAUGHT_BY_THE_KIT)
def test_the_kit_names_the_class_and_the_broken_rule(slot, strategy, rule):
    with pytest.raises(ContractError, match=f"{type(strategy).__name__} broke .*{rule}"):
        CHECKS[slot](strategy)


@pytest.mark.parametrize("error", [ContractError, ZeroDivisionError])
def test_the_kit_reports_a_fault_that_does_not_recur(error):
    lapses = ["once"]

    class Erratic(GammaSelector):
        def choose(self, local, global_, run):
            # The kit's own runs have an initial design; its generated cases have none.
            if run.n_initial == 0 and lapses and lapses.pop():
                return None if error is ContractError else 1 / 0
            return super().choose(local, global_, run)

    with pytest.raises(error):
        CHECKS["selector"](Erratic())


@pytest.mark.parametrize(("slot", "strategy", "rule"), CAUGHT_IN_A_RUN)
def test_a_run_stops_at_a_broken_contract_before_spending_on_it(slot, strategy, rule):
    func = Counted(BRANIN.func)
    with pytest.raises(ContractError, match=f"{type(strategy).__name__} broke .*{rule}") as caught:
        lago_minimize(
            func,
            BRANIN.bounds,
            jac=BRANIN.jac,
            random_state=0,
            composer=Composer(**{slot: strategy}),
        )
    kept = caught.value.lago_result
    assert kept.x_iters == func.points
    if slot.endswith("proposer"):
        assert slot.removesuffix("_proposer") not in kept.step_kinds


@pytest.mark.parametrize("fails_from", [0, 10])
def test_the_surrogates_numerical_trouble_never_ends_a_run(fails_from):
    class Fragile(GaussianProcess):
        def fit(self, data, task, previous):
            if len(data) >= fails_from:
                raise np.linalg.LinAlgError
            return super().fit(data, task, previous)

        condition = fit

    result = lago_minimize(
        q,
        SQUARE,
        jac=q_gradient,
        n_calls=40,
        tol=0,
        random_state=0,
        composer=Composer(surrogate=Fragile()),
    )
    assert result.cost == 40 and result.fun < 1e-14
