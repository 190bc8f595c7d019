"""Pictures of a run. They need the `plots` extra. Each takes and returns axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve
from numpy.typing import NDArray

from lago import Optimizer, Posterior, Result, Run
from lago._core.extras import needs_extra

with needs_extra("plots"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.mathtext import MathTextParser
    from matplotlib.text import Text

__all__ = ["plot_competition", "plot_convergence", "plot_descents", "plot_iteration"]

_Array = NDArray[np.float64]
_GLOBAL, _LOCAL, _OTHER = "#0072B2", "#D55E00", "#777777"
_STEPS = {"global": (_GLOBAL, "o"), "local": (_LOCAL, "^"), "other": (_OTHER, ".")}
_ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _mark(ax: Axes, side: str, x: Any, y: Any, size: int = 4, **style: Any) -> None:
    colour, marker = _STEPS[side]
    ax.plot(x, y, marker, color=colour, markersize=size, **style)


def _keep_drawable(text: Text) -> None:
    """Dollar signs that enclose no valid formula would fail when the figure is drawn."""
    try:
        if text.get_text().count("$") > 1:
            MathTextParser("path").parse(text.get_text())
    except ValueError:
        text.set_parse_math(False)


def _show_name(label: Text, name: str) -> None:
    """A name is plain text, unless it is clearly TeX."""
    label.set_text(name)
    label.set_parse_math("\\" in name or name[:1] == name[-1:] == "$")
    _keep_drawable(label)


def _sides(result: Result) -> NDArray[np.str_]:
    return np.array([kind if kind in _STEPS else "other" for kind in result.step_kinds])


def plot_convergence(
    results: Result | Sequence[Result] | Mapping[str, Sequence[Result]],
    ax: Axes | None = None,
    *,
    minimum: float | None = None,
) -> Axes:
    """The best feasible value against the cost spent.

    Args:
        results: One result, whose global and local steps are told apart; or several, drawn as
            their median and quartiles; or a dict of such lists, to compare them.
        ax: Where to draw.
        minimum: The true minimum. The error is then drawn, on a log scale.
    """
    ax = _axes(ax)

    def best_of(result: Result) -> _Array:
        values = np.where(result.get("feasible", True), result.func_vals, np.inf)
        best: _Array = np.minimum.accumulate(values)
        return best if minimum is None else np.maximum(best - minimum, 1e-16 * (abs(minimum) or 1))

    if isinstance(results, Result):
        best, sides = best_of(results), _sides(results)
        ax.step(results.costs, best, where="post", color="black", linewidth=0.8)
        for side in _STEPS:
            if (chosen := sides == side).any():
                label = "initial and other" if side == "other" else f"{side} step"
                _mark(ax, side, results.costs[chosen], best[chosen], label=label)
    else:
        groups = results if isinstance(results, Mapping) else {f"{len(results)} runs": results}
        for label, runs in groups.items():
            if not runs:
                raise ValueError("`results` must not be empty")
            costs = np.unique(np.concatenate([run.costs for run in runs]))
            curves = [
                np.append(np.inf, best_of(r))[np.searchsorted(r.costs, costs, "right")]
                for r in runs
            ]
            low, median, high = np.percentile(curves, [25, 50, 75], axis=0, method="nearest")
            (line,) = ax.step(costs, median, where="post", label=label)
            colour = line.get_color()
            ax.fill_between(costs, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel="cost", ylabel="best value")
    if minimum is not None:
        ax.set(ylabel="error", yscale="log")
    for text in ax.legend().get_texts():
        _keep_drawable(text)
    return ax


def plot_competition(result: Result, ax: Axes | None = None) -> Axes:
    """EI against the local gain at each evaluation, the winner filled, and the radius behind.

    EI is absent where a descent had the turn and no global candidate was sought.
    """
    ax = _axes(ax)
    steps, sides = np.arange(1, len(result.x_iters) + 1), _sides(result)
    for side, label, gains in (
        ("global", "EI", result.global_gains),
        ("local", "local gain", result.local_gains),
    ):
        shown, won = np.where(gains > 0, gains, np.nan), sides == side
        _mark(ax, side, steps[won], shown[won], label=label)
        _mark(ax, side, steps[~won], shown[~won], fillstyle="none", alpha=0.5)
    ax.set(xlabel="evaluation", ylabel="predicted gain", yscale="log")
    # EI can fall by hundreds of decades, which would flatten all that matters.
    bottom, top = ax.get_ylim()
    highest = np.nanmax([*result.global_gains, *result.local_gains, 0.0]) or top
    ax.set_ylim(max(bottom, 1e-20 * highest), 10 * highest)
    twin = ax.twinx()
    radii = np.where(result.radii > 0, result.radii, np.nan)
    (line,) = twin.step(steps, radii, where="mid", color=_OTHER, linewidth=0.8, label="radius")
    twin.set(ylabel="radius, in the unit cube", yscale="log")
    handles = [*ax.get_legend_handles_labels()[0], line]
    ax.legend(handles=handles, ncols=3, **_ABOVE)
    return ax


def plot_descents(result: Result, ax: Axes | None = None) -> Axes:
    """The value that each descent came to, in order: the "waterfall" of a multistart.

    A descent that was dropped is drawn where it stood, with a line down to the minimum that it was
    heading for, if that is known. A long first step means that many starts agree.
    """
    ax, table = _axes(ax), result.descents
    values, basins, endings = (np.array(table[name]) for name in ("value", "basin", "ending"))
    is_feasible = np.array(table.get("feasible", np.ones(len(values))), dtype=bool)
    is_minimum = (endings == "converged") & is_feasible
    bottoms = dict(zip(basins[is_minimum], values[is_minimum], strict=True))
    goals = np.array([bottoms.get(b, value) for b, value in zip(basins, values, strict=True)])
    is_placed = is_feasible | np.isin(basins, list(bottoms))
    places = 1 + np.lexsort((values, goals, ~is_placed)).argsort()
    ax.vlines(places, goals, values, color=_OTHER, linewidth=0.8)
    for label, chosen, side in (
        ("converged", is_minimum, "global"),
        ("dropped or unfinished", is_placed & ~is_minimum, "local"),
        ("not feasible", ~is_placed, "other"),
    ):
        if chosen.any():
            _mark(ax, side, places[chosen], values[chosen], 5, label=label)
    ax.set(xlabel=f"descent (chance of a miss: {result.miss_chance:.2g})", ylabel="value")
    ax.locator_params(axis="x", integer=True)
    if len(values):
        ax.legend(ncols=3, **_ABOVE)
    return ax


def plot_iteration(optimizer: Optimizer, ax: Axes | None = None) -> Axes:
    """The next iteration on one or two Real dimensions: surrogate, region and both candidates.

    The optimiser is not changed. It must be past its initial design.
    """
    space = optimizer.space
    if not space.is_real or space.n_dims > 2:
        raise ValueError("`optimizer` must have one or two dimensions, all Real")
    twin = optimizer.copy()
    twin.update_next()
    twin.ask()
    run, composer = twin.state, twin.composer
    if run.posterior is None:
        raise ValueError("`optimizer` has not finished its initial design")
    data, step = [run.history[i] for i in run.kept], run.pending[-1]
    if run.conditioned_on:
        posterior = composer.surrogate.condition(data, run.task, run.posterior)
    else:
        posterior = composer.surrogate.fit(data, run.task, None)
    idle, rng = evolve(run, pending=()), np.random.default_rng(0)
    candidates = {"global": composer.global_proposer.propose(posterior, idle, rng)}
    if run.region is not None and not run.region.ended:
        candidates["local"] = composer.local_proposer.propose(run.region, run.task)
    points = {side: found.x for side, found in candidates.items() if found is not None}
    if step.kind in ("global", "local"):
        points[step.kind] = step.x

    ax = _axes(ax)
    (_draw_line if space.n_dims == 1 else _draw_plane)(ax, space, run, posterior)
    for side, x in points.items():
        label = f"{side} candidate" + " (next)" * (side == step.kind)
        place = [*_in_user_units(space, x[None])[0], posterior.unwarp(posterior.mean(x[None]))[0]]
        on_top = {"markeredgecolor": "white", "clip_on": False, "zorder": 5}
        _mark(ax, side, place[0], place[1], 10, label=label, **on_top)
    # A subclass of Real may have bounds in units of its own.
    ends = np.sort(_in_user_units(space, np.outer([0.0, 1.0], np.ones(space.n_dims))).T)
    for i, (axis, text) in enumerate([("x", ax.xaxis.label), ("y", ax.yaxis.label)][: len(ends)]):
        is_log = space.dimensions[i].prior == "log-uniform" and ends[i, 0] > 0
        ax.set(**{f"{axis}scale": "log" if is_log else "linear", f"{axis}lim": ends[i]})
        _show_name(text, space.dimension_names[i])
    ax.legend(ncols=2, fontsize="small", **_ABOVE)
    return ax


def _in_user_units(space: Any, points: _Array) -> _Array:
    return np.array(space.inverse_transform(np.clip(points, 0, 1)), dtype=float)


def _draw_line(ax: Axes, space: Any, run: Run, posterior: Posterior) -> None:
    grid = np.linspace(0, 1, 400)[:, None]
    x, (mean, std) = _in_user_units(space, grid)[:, 0], posterior.predict(grid)
    ax.plot(x, posterior.unwarp(mean), color=_GLOBAL, label="mean ± 2 deviations")
    low, high = posterior.unwarp(mean - 2 * std), posterior.unwarp(mean + 2 * std)
    ax.fill_between(x, low, high, color=_GLOBAL, alpha=0.15, linewidth=0)
    ax.plot(_in_user_units(space, run.points)[:, 0], run.values, "k.", label="evaluations")
    if run.region is not None:
        ends = run.region.centre.x + run.region.radius * np.array([[-1], [1]])
        left, right = _in_user_units(space, ends)[:, 0]
        ax.axvspan(left, right, color=_LOCAL, alpha=0.15, linewidth=0, label="trust region")
    ax.set_ylabel("value")


def _draw_plane(ax: Axes, space: Any, run: Run, posterior: Posterior) -> None:
    ticks = np.linspace(0, 1, 80)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    mean = posterior.unwarp(posterior.mean(grid))
    # Levels at quantiles show the basins even where the values span decades.
    quantiles = np.quantile(mean, np.linspace(0, 1, 14) ** 1.5)
    levels = np.unique([*quantiles, np.nextafter(mean.max(), np.inf)])
    colours = pyplot.get_cmap("Greys_r")(np.linspace(0.4, 1, len(levels) - 1))
    x, y = _in_user_units(space, grid).T.reshape(2, 80, 80)
    ax.contourf(x, y, mean.reshape(80, 80), levels, colors=colours)
    x, y = _in_user_units(space, run.points).T
    ax.plot(x, y, "k.", label="evaluations, on the surrogate's mean")
    if run.region is not None:
        angles = np.linspace(0, 2 * np.pi, 200)
        circle = np.transpose([np.cos(angles), np.sin(angles)])
        x, y = _in_user_units(space, run.region.centre.x + run.region.radius * circle).T
        ax.fill(x, y, facecolor=(_LOCAL, 0.15), edgecolor=_LOCAL, label="trust region")
