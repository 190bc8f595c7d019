"""Every snippet and example runs, and the top layer keeps to public names."""

import ast
import importlib
import re
import runpy
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from scipy.optimize import check_grad, minimize

from lago.benchmarks import PROBLEMS

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "docs" / "examples"
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if SNIPPET.search(p.read_text("utf-8"))
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_run(page, monkeypatch):
    module = ModuleType("snippets")
    monkeypatch.setitem(sys.modules, "snippets", module)
    for snippet in SNIPPET.findall(page.read_text("utf-8")):
        exec(compile(snippet, page.name, "exec"), vars(module))
    assert vars(module)["result"].nfev > 0


def test_the_demo_solves_the_pde_and_says_where_its_picture_is(capsys):
    names = runpy.run_path(EXAMPLES / "pde.py")
    assert names["result"].fun == pytest.approx(PROBLEMS["pde"].minimum, rel=1e-10)
    assert names["picture"].exists() and str(names["picture"]) in capsys.readouterr().out


def test_the_autodiff_fit_finds_the_frequency_that_a_descent_misses():
    names = runpy.run_path(EXAMPLES / "autodiff_fit.py")
    result, errors = names["result"], names["result"].standard_errors
    assert (abs(np.subtract(result.x, [2.0, 2.6, 0.8, 12.3])) < 3 * errors).all() and max(
        errors
    ) < 0.05
    assert 2 * names["descent"].cost > 100 * result.fun
    assert len(result.minima) > 1 and Path("fit.png").exists()


def test_lago_finds_a_better_likelihood_than_scikit_learns_default():
    names = runpy.run_path(EXAMPLES / "gp_hyperparameters.py")
    ours, theirs = (
        names[model].log_marginal_likelihood_value_ for model in ("with_lago", "default")
    )
    assert ours > theirs + 10


def test_the_external_program_is_minimised_and_not_run_again(capsys):
    first, second = (runpy.run_path(EXAMPLES / "external_program.py")["result"] for _ in range(2))
    assert first.fun == pytest.approx(-1, abs=1e-10) and first.x_iters == second.x_iters
    assert "Starting with 40 stored" in capsys.readouterr().out


def test_the_truss_is_as_light_as_slsqps_and_is_simulated_once_per_point():
    names = runpy.run_path(EXAMPLES / "truss.py")
    result, limits = names["result"], names["limits"]
    assert names["simulate"].cache_info().misses == result.nfev
    assert result.converged and result.maxcv < 1e-8
    assert check_grad(limits.fun, limits.jac, result.x) < 1e-3
    settings = {"jac": True, "bounds": names["bounds"], "constraints": limits, "tol": 1e-9}
    theirs = min(
        minimize(names["mass"], [area] * 10, method="SLSQP", **settings).fun for area in (5, 10, 30)
    )
    assert result.fun == pytest.approx(theirs, rel=1e-8)


def test_the_beam_is_as_stiff_as_theory_says():
    """Compliance goes with the inverse cube of the volume, which gives the multiplier."""
    names = runpy.run_path(EXAMPLES / "beam.py")
    (compliance,) = names["prob"]["compliance_comp.compliance"]
    assert names["outcome"].success and names["price"] == pytest.approx(3 * compliance / 0.01)
    heights, moments = names["prob"]["h"], 1 - (np.arange(50) + 0.5) / 50
    np.testing.assert_allclose(
        heights[:45] / heights[0], (moments[:45] / moments[0]) ** 0.5, rtol=2e-3
    )


def test_the_top_layer_uses_public_names_only():
    package = ROOT / "lago"
    for path in [package / "plots.py", package / "testing.py", *package.glob("[bi]*/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            source = node.module if isinstance(node, ast.ImportFrom) else ""
            if source.startswith("lago") and not source.startswith(
                ("lago.benchmarks", "lago._core.extras", "lago._problem.dimensions")
            ):
                public = getattr(importlib.import_module(source), "__all__", [])
                assert {name.name for name in node.names} <= set(public), path
