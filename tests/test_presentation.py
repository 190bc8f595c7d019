"""Progress, printing, the history table and the pictures."""

import io
import pickle
import sys

import numpy as np
import pandas
import pytest
from matplotlib import pyplot
from skopt.space import Real
from support import BRANIN, SQUARE, q

from lago import Optimizer, lago_minimize
from lago.plots import plot_competition, plot_convergence, plot_iteration


@pytest.fixture(scope="module")
def results():
    space = [Real(-5, 10, name="width"), Real(0, 15, name="cost")]
    return [
        lago_minimize(BRANIN.func, space, jac=BRANIN.jac, n_calls=40, random_state=s)
        for s in range(3)
    ]


def test_it_is_silent_by_default_and_logs_each_step(capfd, caplog):
    with caplog.at_level("DEBUG", "lago"):
        lago_minimize(q, SQUARE, n_calls=10)
    assert capfd.readouterr() == ("", "") and len(caplog.records) == 10


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    result = lago_minimize(q, SQUARE, n_calls=10, verbose=True)
    shown = stream.getvalue()
    assert ("\r" in shown) == terminal and shown.endswith(result.message + "\n")
    assert (
        "cost 10/10" in shown and f"best {result.fun:.10g}, {result.step_kinds[-1]} step" in shown
    )


def test_a_result_prints_a_short_summary(results):
    text = str(results[0])
    assert len(text.splitlines()) == 8 and repr(results[0].fun) in text and "local" in text


def test_the_history_is_one_call_from_a_data_frame(results):
    frame = pandas.DataFrame(results[0].history)
    assert frame[["width", "cost_1"]].to_numpy().tolist() == results[0].x_iters
    assert list(frame["kind"]) == results[0].step_kinds and frame["value"].min() == results[0].fun


def test_convergence_tells_the_steps_apart_and_draws_quartiles(results):
    ax, first = pyplot.subplots()[1], results[0]
    assert plot_convergence(first, ax, minimum=BRANIN.minimum) is ax and ax.get_yscale() == "log"
    drawn = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    for kind in ("global", "local"):
        assert drawn[f"{kind} step"] == list(first.costs[np.array(first.step_kinds) == kind])
    ax = plot_convergence({"three": results, "one": results[:1]})
    assert len(ax.collections) == 2 and ax.lines[0].get_ydata()[-1] == np.median(
        [r.fun for r in results]
    )


def test_the_competition_shows_both_gains_and_the_radius(results):
    ax = plot_competition(results[0])
    assert [text.get_text() for text in ax.get_legend().texts] == ["EI", "local gain", "radius"]
    won = np.array(results[0].step_kinds) == "local"
    assert list(ax.lines[2].get_ydata()) == list(results[0].local_gains[won])


@pytest.mark.parametrize("space", [[(0.01, 1.0, "log-uniform")], SQUARE])
def test_an_iteration_shows_the_next_point_and_leaves_the_optimizer_alone(space):
    optimizer = Optimizer(space, random_state=0)
    with pytest.raises(ValueError, match="initial design"):
        plot_iteration(optimizer)
    optimizer.run(lambda x: q(x) + np.sin(9 * x[0]), 3 * len(space) + 1)
    before = pickle.dumps(optimizer)
    drawn = {line.get_label(): line for line in plot_iteration(optimizer).lines}
    assert pickle.dumps(optimizer) == before and "global candidate" in drawn
    assert drawn["local candidate (next)"].get_xdata()[0] == pytest.approx(optimizer.ask()[0])


def test_a_missing_extra_says_what_to_install(monkeypatch):
    for module, dependency, extra in [
        ("plots", "matplotlib", "plots"),
        ("testing", "hypothesis", "testing"),
    ]:
        with monkeypatch.context() as patch:
            patch.delitem(sys.modules, f"lago.{module}", raising=False)
            patch.setitem(sys.modules, dependency, None)
            with pytest.raises(ImportError, match=rf"scikit-lago\[{extra}\]"):
                __import__(f"lago.{module}")


@pytest.mark.parametrize(
    ("name", "is_math"),
    [("cost_$a_$b", False), ("US$ per CA$", False), ("$a_$", False), (r"$\alpha$", True)],
)
def test_dollar_signs_in_a_name_are_drawn(name, is_math):
    optimizer = Optimizer([Real(0, 1, name=name)] * 2, random_state=0)
    result = optimizer.run(q, 7)
    ax = plot_iteration(optimizer)
    for label in (ax.xaxis.label, ax.yaxis.label):
        assert label.get_text() == name and label.get_parse_math() == is_math
    for figure in (ax.figure, plot_convergence({name: [result]}).figure):
        figure.savefig(io.BytesIO())
        pyplot.close(figure)
