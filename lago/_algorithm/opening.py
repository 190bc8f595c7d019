"""What comes before the contest: the descent from a guess, the design, and the informed point."""

import numpy as np
from attrs import evolve

from lago._algorithm import descent
from lago._algorithm.composer import Composer
from lago._algorithm.modelling import conditioned, global_candidate
from lago._algorithm.transitions import candidate_step, may_request
from lago._core.outlook import is_slow
from lago._core.records import EPSILON
from lago._core.run import Run
from lago._core.steps import Step


def next_step(
    composer: Composer, run: Run, rng: np.random.Generator, lie: float | None
) -> tuple[Step | None, Run]:
    """None once the opening is over, or, with `run.informed` still false, if it cannot go on."""
    for index, evaluation in enumerate(run.history if composer.gradient_everywhere else ()):
        if evaluation.gradient is None and may_request(run, index, "gradient"):
            return Step(evaluation.x, "gradient", index), run

    if run.guess is not None and (run := _following_guess(composer, run)).guess is not None:
        if run.local:
            return candidate_step(run, run.local, None)
        if step := descent.derivative_step(composer, run):
            return step, run

    # The design goes on until enough of it is back and something has worked.
    n_known = sum(e.kind != "local" or not composer.selector.descends_first for e in run.history)
    n_pending = sum(step.kind != "local" and step.index is None for step in run.pending)
    if n_known + n_pending < run.n_initial or 2 * n_known < run.n_initial or not run.kept:
        for position, x in enumerate(run.design):
            if run.is_open(x):
                return Step(x, "initial"), evolve(run, design=run.design[position + 1 :])
        if (extra := run.random_open_point(rng)) is not None:
            return Step(extra, "initial"), run
        run = evolve(run, n_initial=n_known)
    if run.informed or not run.kept or run.task.n_dims == 0:
        return None, run

    run = evolve(conditioned(composer, run), informed=True)
    first = global_candidate(composer, evolve(run, region=None), rng, lie, first=True)
    return Step(first.x, "informed") if first else None, run


def index_of_guess(composer: Composer, run: Run) -> int | None:
    """Of the user's starting point, if it has its value and is to be descended from first."""
    has_slopes = composer.local_proposer.needs_gradient or run.task.loss
    # By values alone a descent is long, and wasted on noise or among the wrong discrete choices.
    is_smooth = run.task.continuous.all() and run.task.noise is None
    descends = composer.selector.descends_first and (has_slopes or is_smooth)
    if run.guess is None or not (descends and run.history and run.task.continuous.any()):
        return None
    found = np.flatnonzero((run.points == run.guess).all(axis=1) & (run.values < np.inf))
    return int(found[0]) if len(found) else None


def _following_guess(composer: Composer, run: Run) -> Run:
    """The run with the descent from the user's guess one step further, or without a guess."""
    index = index_of_guess(composer, run)
    # A journal that could not be followed step by step may hold that descent already.
    if index is None or (not run.starts and any(e.kind == "local" for e in run.history)):
        is_pending = any((step.x == run.guess).all() for step in run.pending)
        return run if is_pending else evolve(run, guess=None)
    if run.region is None and run.awaited is None:
        # Once the gradient has been dropped, the descent goes on from where it had come to.
        lowest = min(run.refined | {index, run.best if run.starts else index}, key=run.merits.item)
        run = descent.started_at(composer, run, lowest)
    if run.region is None:
        return run
    # At a degenerate minimum of 0 the digits never run out, and must not hold up the design.
    value, is_long = run.region.centre.value, len(run.history) > 2 + 6 * run.task.n_dims
    is_polishing = is_long and abs(value) < EPSILON * (run.values[index] - value)
    gives_way = (
        composer.selector.keeps_descents and is_slow(run) and run.budget_left > 2 * len(run.history)
    )
    return evolve(run, guess=None) if run.region.ended or is_polishing or gives_way else run
