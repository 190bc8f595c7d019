"""`LagoDriver` in real OpenMDAO, against its SciPy driver."""

from importlib.metadata import entry_points

import numpy as np
import openmdao.api as om
import pytest

from lago import LagoWarning
from lago.integrations.openmdao import LagoDriver

GOAL = np.array([3.0, -1.0, 2.0, 0.5])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Plate(om.ExplicitComponent):
    """Its `state` stands for a solver's, which a failure spoils."""

    def __init__(self, fails=lambda x, n: False):
        super().__init__()
        self.fails, self.points, self.sloped = fails, [], []

    def setup(self):
        self.add_input("x", np.ones(4), units="m")
        self.add_output("mass", units="kg")
        self.add_output("stress", np.ones(4))
        self.add_output("length", units="m")
        self.add_output("product")
        self.add_output("state")
        self.declare_partials(["mass", "product"], "x")
        self.declare_partials("stress", "x", rows=np.arange(4), cols=np.arange(4))
        self.declare_partials("length", "x", val=1.0)

    def compute(self, inputs, outputs):
        x = inputs["x"]
        self.points.append(tuple(x))
        assert outputs["state"] == 1
        if self.fails(x, len(self.points)):
            outputs["state"] = np.nan
            raise om.AnalysisError("no convergence")
        outputs["mass"], outputs["stress"] = np.square(x - GOAL).sum(), x**3
        outputs["length"], outputs["product"] = x.sum() + 1, x[1] * x[3]

    def compute_partials(self, inputs, partials):
        x = inputs["x"]
        self.sloped.append(tuple(x))
        partials["mass", "x"], partials["stress", "x"] = 2 * (x - GOAL), 3 * x**2
        partials["product", "x"] = [0, x[3], 0, x[1]]


def built(driver, plate=None, longest=400.0, product=0.1):
    prob = om.Problem(driver=driver, reports=False)
    # The SciPy driver does not swap the limits under a negative scaler.
    model, sign = prob.model, -1 if isinstance(driver, LagoDriver) else 1
    model.add_subsystem("plate", plate or Plate(), promotes=["*"])
    model.add_design_var("x", indices=[0, 1, 2], lower=[-np.inf, -300, 0], units="cm", ref=50)
    model.add_objective("mass", units="g", ref0=100, ref=600)
    model.add_constraint("stress", indices=[0, 2], lower=-1, upper=[4, 9], scaler=[2 * sign, 3])
    model.add_constraint("length", upper=longest, units="cm", linear=True, ref=100)
    model.add_constraint("product", equals=product)
    prob.setup()
    return prob


def optimum(**limits):
    prob = built(om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-13, disp=False), **limits)
    prob.run_driver()
    return prob["x"], prob.get_val("mass", "g")[0]


@pytest.mark.parametrize(
    "options", [{"miss_chance": 1}, {"n_calls": 60}, {"miss_chance": 1, "gradients": False}]
)
def test_it_agrees_with_the_scipy_driver_and_runs_each_point_once(options, capsys):
    prob = built(LagoDriver(**options), plate := Plate(), longest=500.0)
    outcome, ours = prob.run_driver(), prob.driver.lago_result
    x, mass = optimum(longest=500.0)
    assert outcome.success and outcome.exit_status == "SUCCESS" and ours.converged
    assert prob["x"] == pytest.approx(x, abs=1e-6) and prob["stress"] == pytest.approx(
        x**3, abs=1e-5
    )
    assert prob.get_val("mass", "g") == pytest.approx(mass)
    assert (
        outcome.model_evals == len(plate.points)
        and len(set(plate.points[:-1])) == len(plate.points) - 1
    )
    assert bool(plate.sloped) == prob.driver.supports["gradients"] == options.get("gradients", True)
    assert "Active: value 0 of `stress`, `length`, `product`." in capsys.readouterr().out
    if "gradients" not in options:
        assert np.sum(plate.points, axis=1)[1:].max() <= 4 + 1e-9


def test_the_multipliers_are_in_the_models_units():
    prob = built(LagoDriver(miss_chance=1))
    prob.run_driver()
    for name, option, at, step in [
        ("length", "longest", 400, 0.1),
        ("product", "product", 0.1, 1e-3),
    ]:
        gain = optimum(**{option: at - step})[1] - optimum(**{option: at + step})[1]
        assert prob.driver.multipliers[name] == pytest.approx([gain / (2 * step)], rel=1e-4)


def test_an_analysis_error_is_a_failed_evaluation_that_spoils_no_state():
    prob = built(LagoDriver(miss_chance=1), Plate(lambda x, n: n in (3, 4, 7)))
    assert prob.run_driver().success and len(prob.driver.lago_result.failures) == 3
    assert prob["x"] == pytest.approx(optimum()[0], abs=1e-6)
    hopeless = built(LagoDriver(n_calls=8), Plate(lambda x, n: True))
    assert hopeless.run_driver().exit_status == "FAIL"


def test_a_run_that_has_not_converged_has_failed():
    assert not built(LagoDriver(n_calls=3)).run_driver().success


def test_a_start_outside_the_bounds_is_moved_inside():
    prob = built(LagoDriver(miss_chance=1, invalid_desvar_behavior="ignore"), plate := Plate())
    prob["x"] = [1, -7, -2, 1]
    assert prob.run_driver().success and plate.points[0] == pytest.approx((1, -3, 0, 1))


def test_a_killed_run_resumes(tmp_path):
    def kill(x, n):
        if n == 6:
            raise KeyboardInterrupt

    options = {"miss_chance": 1, "checkpoint": tmp_path / "run.jsonl"}
    with pytest.raises(KeyboardInterrupt):
        built(LagoDriver(**options), first := Plate(kill)).run_driver()
    resumed, whole = (
        built(LagoDriver(**options), second := Plate()),
        built(LagoDriver(miss_chance=1)),
    )
    assert resumed.run_driver().success and whole.run_driver().success
    assert resumed.driver.lago_result.x_iters == whole.driver.lago_result.x_iters
    assert not set(first.points[1:5]) & set(second.points[:-1])


def test_colouring_recorders_and_debug_printing(capsys):
    driver = LagoDriver(miss_chance=1, debug_print=["desvars", "objs"])
    driver.declare_coloring(show_summary=False, min_improve_pct=0)
    driver.add_recorder(om.SqliteRecorder("cases.sql"))
    prob = om.Problem(driver=driver, reports=False)
    parts = om.ExecComp(["y = x**2"], x=np.ones(6), y=np.ones(6), has_diag_partials=True)
    prob.model.add_subsystem("parts", parts, promotes=["*"])
    prob.model.add_subsystem("total", om.ExecComp("f = -sum(x)", x=np.ones(6)), promotes=["*"])
    prob.model.add_design_var("x", lower=0)
    prob.model.add_constraint("y", upper=np.arange(1, 7) ** 2)
    prob.model.add_objective("f")
    prob.setup()
    outcome = prob.run_driver()
    prob.cleanup()
    cases = om.CaseReader(prob.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert len(cases) == outcome.iter_count and cases[-1]["x"] == pytest.approx(np.arange(1, 7))
    assert prob.get_total_coloring().total_solves() < 6
    assert capsys.readouterr().out.count("Design Vars") == len(cases)


def test_it_is_registered_and_claims_no_more_than_it_does():
    assert entry_points(group="openmdao_driver")["lagodriver"].load() is LagoDriver
    supports = LagoDriver().supports
    assert supports["equality_constraints"] and not supports["integer_design_vars"]
    with pytest.raises(KeyError, match="maxiter"):
        LagoDriver(maxiter=5)


def plane(formula, variables, constraint, limit):
    prob = om.Problem(driver=LagoDriver(miss_chance=1, disp=False), reports=False)
    part = om.ExecComp(
        ["f = sum((x - 2)**2)", f"s = {formula}"],
        x={"val": np.ones(2) / 9, "units": "m"},
        s={"units": "m"},
    )
    prob.model.add_subsystem("part", part, promotes=["*"])
    prob.model.add_design_var("x", units=variables)
    prob.model.add_constraint("s", upper=limit, units=constraint, linear=True)
    prob.model.add_objective("f")
    prob.setup()
    return prob


@pytest.mark.parametrize("units", [("m", "cm", 100), ("m", "ft", 1 / 0.3048), ("ft", "m", 1)])
def test_a_linear_constraint_is_in_its_own_units(units):
    prob = plane("sum(x)", *units)
    assert prob.run_driver().success and prob["x"] == pytest.approx([0.5, 0.5])


def test_one_that_is_not_linear_after_all_fails_the_run():
    with pytest.warns(LagoWarning, match="`s` has linear=True"):
        assert not plane("sum(x**2)", "m", "m", 1).run_driver().success
