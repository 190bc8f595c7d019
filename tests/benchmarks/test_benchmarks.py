"""The problems are what they claim, and the runner counts and resumes."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize
from support import BRANIN, Counted, central_differences

from lago import Composer
from lago.benchmarks import PROBLEMS
from lago.benchmarks.__main__ import main
from lago.benchmarks._problems.catalogue import FITS, problem_named
from lago.benchmarks._races.ablation import ablation, chosen_variants
from lago.benchmarks._races.cutest import Course, calls_to_match, summary
from lago.benchmarks._races.meter import Finished, Meter
from lago.benchmarks._races.tables import expected_cost
from lago.strategies import LocalOnly

MINE = Composer(selector=LocalOnly())
PUBLISHED = {
    "branin": 5 / (4 * np.pi),
    "perturbed-branin": 5 / (4 * np.pi),
    "styblinski-tang-10": -391.6616570377142,
    "goldstein-price": 3,
    **dict.fromkeys(["rosenbrock-2", "levy-2", "rastrigin-2", "griewank-2", "beale", "wood-4"], 0),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_gradient_and_minimum(name):
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    starts = rng.uniform(*np.transpose(problem.bounds), (4, len(problem.bounds)))
    gradient = problem.jac(starts[0])
    expected = central_differences(problem.func, starts[0])
    np.testing.assert_allclose(gradient, expected, atol=1e-6 * np.abs(gradient).max() + 1e-8)
    for start in [*starts, problem.minimizer]:
        found = minimize(problem.func, start, jac=problem.jac, bounds=problem.bounds)
        assert found.fun >= problem.minimum - 1e-12 * max(1, abs(problem.minimum))
    if name in PUBLISHED:
        assert problem.minimum == pytest.approx(PUBLISHED[name], abs=1e-12)


def test_no_node_of_the_mesh_beats_the_pdes_minimum():
    pde, ticks = PROBLEMS["pde"], np.linspace(0, 1, 51)
    assert pde.minimum <= min(pde.func([a, b]) for a in ticks for b in ticks)
    assert pde.minimizer == pytest.approx([0.88, 0.88], abs=0.005)


def test_the_meter_charges_gradients_and_ends_the_run():
    meter = Meter(BRANIN, budget=5, gradient_cost=2, target=1e-10)
    meter.func([0, 0]), meter.jac([0, 0]), meter.func([3, 2])
    with pytest.raises(Finished):
        meter.jac([3, 2])
    assert [cost for cost, _ in meter.trace] == [1, 4] and meter.cost == 4


def test_expected_cost_charges_failures_to_the_successes():
    solved, failed = (
        {"cost": 50, "trace": [(1, 3.0), (20, 0.0)]},
        {"cost": 100, "trace": [(1, 3.0)]},
    )
    assert expected_cost([solved, solved, failed]) == 70 and expected_cost([failed]) == np.inf


def test_the_ablations_interval_pairs_the_seeds():
    def runs(*costs):
        return [{"cost": cost, "trace": [(cost, 0.0)]} for cost in costs]

    methods = {"a": runs(10, 20, 90), "doubled": runs(20, 40, 180), "shuffled": runs(90, 10, 20)}
    *_, doubled, shuffled = (row.split(" | ") for row in ablation({"p": methods}, 0).splitlines())
    low, high = map(float, shuffled[2].split(" to "))
    assert doubled[1:3] == ["2.00", "2.00 to 2.00"] and shuffled[1] == "1.00" and low < 1 < high


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_an_ablation_without_a_gradient_uses_its_target_and_skips_the_sr1_variants(
    tmp_path, capsys
):
    command = ["ablation", "--problems", "branin", "--gradient", "none", "--target", "1"]
    command += ["--seeds", "1", "--out", str(tmp_path / "runs.jsonl")]
    main(command)
    printed = capsys.readouterr().out
    assert "no-warp" in printed and "no-thrift" not in printed
    assert all(row.endswith("| 100% |") for row in printed.splitlines()[2:])
    with pytest.raises(SystemExit):
        main([*command, "--variants", "no-thrift"])
    assert "no-thrift needs a gradient" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_researchers_composer_races_the_presets_and_the_race_resumes(tmp_path, capsys):
    out, plot = tmp_path / "runs.jsonl", tmp_path / "race.png"
    methods = ["test_benchmarks:MINE", "default", "slsqp"]
    command = ["race", "--problems", "branin", "--methods", *methods, "--out", str(out), "--seeds"]
    main([*command, "1"])
    first = out.read_text() + '\n{"job": {"torn'
    out.write_text(first)
    main([*command, "2", "--plot", str(plot)])
    assert out.read_text().startswith(first) and out.read_text().count('"trace"') == 6
    row = capsys.readouterr().out.splitlines()[-3].split("|")
    assert float(row[5]) == pytest.approx(float(row[2]) / float(row[4]), rel=0.06) and plot.exists()


def test_the_race_from_a_start_counts_new_points_up_to_the_peers_value():
    valley = PROBLEMS["rosenbrock-2"]
    func = Counted(valley.func)
    limits = {"xl": np.array([-np.inf, -2]), "xu": np.array([np.inf, np.inf])}
    course = Course(SimpleNamespace(fun=func, grad=valley.jac, x0=np.array([-1.2, 0.5]), **limits))
    assert course.bounds.tolist() == [[-13.2, 10.8], [-2, 10.5]]

    ours, theirs = calls_to_match(course, "default", 0)

    values = list(map(valley.func, func.points[-int(ours) :]))
    assert func.points[-int(ours)] == [-1.2, 0.5] and values[-1] <= 1.01e-8 < min(values[:-1])
    assert ours < theirs < 100
    printed = summary({"all": {"A": (1, 2), "B": (16, 2), "C": (np.inf, 9)}})
    assert printed.endswith("| all | 3 | 2.00 | 66.7% | C |")


@pytest.mark.parametrize(
    "words",
    [["--methods", "best"], ["--methods", "os:name"], ["--problems", "x"], ["--gradient", "none"]],
)
def test_bad_names_are_refused_at_once(words, capsys):
    with pytest.raises(SystemExit):
        main(["race", *words])
    assert "error" in capsys.readouterr().err


def test_the_ablation_refuses_an_unknown_variant_and_takes_any_known_one(capsys):
    with pytest.raises(SystemExit):
        main(["ablation", "--variants", "best"])
    assert "unknown method 'best'" in capsys.readouterr().err
    known = ["drop-rejected", "paper-filter", "keep-rejected", "test_benchmarks:MINE"]
    assert chosen_variants(known, "d") == known


@pytest.mark.parametrize("name", FITS)
def test_a_fits_jacobian_and_minimum(name):
    problem, rng = FITS[name], np.random.default_rng(0)
    starts = rng.uniform(*np.transpose(problem.bounds), (4, len(problem.bounds)))
    expected = central_differences(problem.residuals, starts[0]).T
    np.testing.assert_allclose(
        problem.jacobian(starts[0]), expected, atol=1e-6 * abs(expected).max()
    )
    for start in starts:
        found = least_squares(problem.residuals, start, bounds=np.transpose(problem.bounds))
        assert 2 * found.cost >= problem.minimum * (1 - 1e-9)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_file_in_nists_layout_joins_the_race_of_fits(tmp_path, capsys):
    rows = "\n".join(f"  {3 * np.exp(-0.5 * x) + 0.01 * (-1) ** x:.6f}  {x}" for x in range(8))
    text = "   y = b1 *\n exp[b2*x]  +  e\n"
    text += "  b1 = 1 2 3.0 0.1\n  b2 = -0.1 -0.2 -0.5 0.1\nData: y x\n"
    (file := tmp_path / "Decay.dat").write_text(text + rows)
    assert problem_named(str(file)).bounds == [(0.25, 4), (-1, -0.025)]
    np.testing.assert_allclose(problem_named(f"{file}:wide").bounds, [(0.01, 40), (-10, -0.001)])
    command = [
        "fits",
        "--problems",
        "--seeds",
        "2",
        "--out",
        str(tmp_path / "runs.jsonl"),
        "--nist",
    ]
    main([*command, str(file)])
    row = capsys.readouterr().out.splitlines()[2].split(" | ")
    assert row[0] == "| Decay" and row[-1] == "100% |" and 3 < int(row[1]) < 15
    (other := tmp_path / "Other.dat").write_text(text.replace("exp[", "print[") + rows)
    with pytest.raises(SystemExit):
        main([*command, str(other)])
    assert "no model that can be read" in capsys.readouterr().err
