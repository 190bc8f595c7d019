"""The table of troubles has the troubles that it names, and judges fairly."""

import numpy as np
import pytest

from lago.benchmarks.__main__ import main
from lago.benchmarks._problems.curves import CURVES, LIMITED_CURVES, Curve
from lago.benchmarks._problems.simulator import TROUBLES, Simulator
from lago.benchmarks._races import troubles
from lago.benchmarks._races.judge import allowance, judge
from lago.benchmarks._races.troubles import Cell, Outcome, cells, report, run_cell

ALL = [*CURVES.values(), *LIMITED_CURVES.values()]
every_curve = pytest.mark.parametrize("curve", ALL, ids=lambda c: f"{c.name}-{c.is_limited}")
PEAK, CLEAN = LIMITED_CURVES["peak-4"], TROUBLES["clean"]


def simulated(trouble, is_fit=False):
    return Simulator(PEAK, TROUBLES[trouble], is_fit, seed=0)


@every_curve
def test_the_reference_is_a_minimum_far_within_the_allowance(curve):
    best, allowed = curve.minimizer, allowance(curve, CLEAN, False)
    slope = curve.gradient(best) + curve.multiplier * curve.normal(best)
    jacobian = curve.jacobian(best)
    assert slope @ np.linalg.solve(jacobian.T @ jacobian, slope) < 1e-3 * allowed.value
    assert curve.violation(best) < 1e-3 * allowed.violation
    assert (curve.multiplier > 0) == curve.is_limited
    assert (curve.box[:, 0] < 0.8 * best).all() and (1.2 * best < curve.box[:, 1]).all()


@every_curve
def test_a_claim_away_from_the_minimum_is_false(curve):
    allowed = allowance(curve, CLEAN, False)
    assert judge(curve, curve.minimizer, curve.box, allowed) == "right"
    for p in curve.minimizer * np.random.default_rng(0).uniform(0.95, 1.05, (5, len(curve.truth))):
        # Onto the limit, so that the polish has to decide.
        for _ in range(6 * curve.is_limited):
            normal = curve.normal(p)
            p = p - normal * (curve.load(p) - curve.level) / (normal @ normal)
        assert judge(curve, p, curve.box, allowed) == "false"


def test_a_near_miss_is_neither_right_nor_false():
    curve = CURVES["decay-3"]
    allowed = allowance(curve, CLEAN, False)
    offset = [0, 0, np.sqrt(10 * allowed.value / len(curve.data))]
    assert judge(curve, curve.minimizer + offset, curve.box, allowed) == "imprecise"


def test_another_local_minimum_counts():
    wave = Curve("wave", lambda p, t: p[0] * np.cos(p[1] * t), [1.0, 2.0], 0.01, sum, False)
    other = wave.polished(np.array([0.3, 3.3]), np.array([[0.1, 1], [3, 3.6]]))
    assert wave.value(other) > 100 * wave.value(wave.minimizer)
    assert judge(wave, other, np.array([[0, 9.0]] * 2), allowance(wave, CLEAN, True)) == "elsewhere"


@pytest.mark.parametrize("is_fit", [False, True])
@pytest.mark.parametrize("trouble", TROUBLES)
def test_only_a_trouble_in_the_values_widens_the_allowance(trouble, is_fit):
    allowed, least = (allowance(PEAK, each, is_fit) for each in (TROUBLES[trouble], CLEAN))
    if trouble in ("noise", "single", "printed", "solver"):
        assert 10 * least.value < allowed.value < 1e-3 * PEAK.value(PEAK.minimizer)
        assert 10 * least.violation < allowed.violation < 1e-4 * PEAK.level
    else:
        assert allowed == least


@pytest.mark.parametrize("is_fit", [False, True])
def test_the_slopes_are_as_wrong_as_the_trouble_says(is_fit):
    def slopes(trouble):
        simulator = simulated(trouble, is_fit)
        x = PEAK.truth * simulator.units
        rows = [simulator.func_and_slopes(x)[1], simulator.constraints(True)[0].jac(x)]
        return (np.vstack(rows) * simulator.units)[:, [0, 2]]  # Those that the limit depends on

    ratios = {trouble: slopes(trouble) / slopes("clean") for trouble in TROUBLES}
    np.testing.assert_allclose(ratios["units"], 1)
    for trouble, factors in {
        "doubled": (2, 1),
        "limit-halved": (1, 0.5),
        "limit-reversed": (1, -1),
    }.items():
        np.testing.assert_allclose(ratios[trouble][:-1], factors[0])
        np.testing.assert_allclose(ratios[trouble][-1], factors[1])
    assert abs(ratios["skewed"] - 1).max() <= 0.03
    assert len(np.unique(ratios["skewed"].round(9))) == ratios["skewed"].size


def test_the_solvers_answer_depends_on_the_call_before():
    simulator, x = simulated("solver"), PEAK.truth
    first, _, again = (simulator.values(point) for point in (x, 1.1 * x, x))
    assert first != again and again == pytest.approx(first, rel=1e-5)


def test_about_one_call_in_ten_fails():
    simulator = simulated("failures")
    assert 30 < np.isnan([simulator.func(PEAK.truth) for _ in range(500)]).sum() < 70


def test_a_trouble_of_slopes_or_limits_needs_them():
    assert len(cells()) == 8 * 12 + 2 * 4 + 2 * 2
    with pytest.raises(ValueError, match="cannot occur"):
        run_cell("doubled", "sum", "none")
    with pytest.raises(SystemExit):
        main(["troubles", "--troubles", "limit-halved", "--kinds", "fit"])


@pytest.mark.parametrize("kind", ["sum", "fit-limit"])
def test_a_cell_runs_by_one_call(kind):
    outcomes = run_cell("units", kind, "given", ["decay-3", "peak-4"])
    assert [outcome.verdict for outcome in outcomes] == ["right"] * 2
    assert all(0 < outcome.calls <= 80 and abs(outcome.error) <= 1 for outcome in outcomes)


def test_a_run_that_raises_is_listed(monkeypatch):
    monkeypatch.setattr(troubles, "lago_minimize", lambda *_, **__: 1 / 0)
    (outcome,) = run_cell("clean", "sum", "none", ["decay-3"])
    assert not outcome.is_right and "ZeroDivisionError" in report([outcome])


def test_the_report_counts_and_stars():
    verdicts = ["right", "elsewhere", "false", "unconverged"]
    cell = Cell("noise", "fit", "none")
    printed = report([Outcome(cell, "peak-4", 0, each, f"<{each}>") for each in verdicts])
    assert "| Relative noise of 1e-7 in all values | 2* |" in printed
    assert "Right: 2 of 4 (50.0%), 1 of them at another minimum. False: 1." in printed
    assert [f"<{each}>" in printed for each in verdicts] == [False, False, True, True]


def test_the_command_prints_the_table(capsys):
    subset = "--models decay-3 --troubles clean --kinds fit --slopes given none"
    main(f"troubles {subset} --seeds 1 --workers 1".split())
    assert "| Clean | 1 / 1 |" in capsys.readouterr().out
