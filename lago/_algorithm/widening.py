"""The run in a wider window, where open sides have let the unit cube grow."""

from typing import Protocol

from attrs import evolve

from lago._algorithm import descent, lanes
from lago._algorithm.composer import Composer
from lago._algorithm.modelling import Ignorance
from lago._algorithm.transitions import is_busy
from lago._core.precision import at_window
from lago._core.records import Array, Evaluation, Region, Report, Task
from lago._core.run import Run
from lago._core.steps import Step


class Move(Protocol):
    """From the old cube to the new one, which is `stretch` times as long along each coordinate."""

    stretch: Array

    def point(self, x: Array) -> Array: ...

    def evaluation(self, old: Evaluation) -> Evaluation: ...

    def step(self, old: Step) -> Step: ...


def _stretched(report: Report, stretch: Array) -> Report:
    pull = None if report.pull is None else report.pull * stretch
    return evolve(report, blur=report.blur / stretch, pull=pull)


def widened(composer: Composer, run: Run, task: Task, move: Move) -> Run:
    """The surrogates start afresh. The leading descent goes on, even if the edge had ended it."""
    run = lanes.keeping(lanes.with_leader(run), [])
    region, was_busy = run.region, is_busy(run)
    goes_on = region is not None and (
        not region.ended or at_window(region.centre.x, run.task).any()
    )
    centre = None if region is None else run.index_of(region.centre)
    descents = [
        evolve(each, report=_stretched(each.report, move.stretch))
        for each in run.descents
        if not (goes_on and each.centre == centre)
    ]
    run = evolve(
        run,
        task=task,
        history=tuple(map(move.evaluation, run.history)),
        pending=tuple(map(move.step, run.pending)),
        guess=None if run.guess is None else move.point(run.guess),
        descents=tuple(descents),
        posterior=run.posterior and Ignorance([run.values.min()]),
        conditioned_on=(),
        chance=None,
        local=None,
        last_global=None,
        lowest_region=None,
        quiet_steps=0,
        rounding=None,
        track=evolve(run.track, asides=()),
    )
    if region is None or centre is None:
        return run
    if goes_on and not was_busy:
        proposer = composer.local_proposer
        if carried := proposer._carried_over(region, move.evaluation, move.stretch, task):
            return descent.resumed(evolve(run, region=carried))
    if goes_on:
        return descent.started_at(composer, evolve(run, region=None), centre)
    ended = Region(run.history[centre], region.radius / move.stretch.max(), ended=True)
    return evolve(run, region=ended)
