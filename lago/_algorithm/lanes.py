"""Several descents in one run. One has the turn, and the strategies see only that one."""

from collections.abc import Callable, Iterator

from attrs import evolve

from lago._core.records import Ending, Report
from lago._core.run import Run
from lago._core.steps import Descent, Lane

# So many of the descents that have levelled off too high are kept, to be taken up again.
_N_WAITING = 8


def turned_to(run: Run, lane: Lane) -> Run:
    if lane.track is run.track:
        return run
    return evolve(
        run,
        track=lane.track,
        region=lane.region,
        local=lane.local,
        awaited=lane.awaited,
        started_at=lane.started_at,
        guess=lane.guess,
        others=tuple(other for other in run.lanes if other.track is not lane.track),
    )


def numbered(run: Run, number: int) -> Lane | None:
    return next((lane for lane in run.lanes if lane.track.number == number), None)


def in_turn(run: Run, number: int, change: Callable[[Run], Run]) -> Run:
    """The run after a change to that descent, if it is still there. The turn stays as it is."""
    if (lane := numbered(run, number)) is None:
        return run
    changed = change(turned_to(run, lane))
    if lane.track is run.track:
        return changed
    return turned_to(changed, numbered(changed, run.track.number) or changed.lane)


def by_promise(run: Run) -> Iterator[Run]:
    """The run in the turn of each descent: that from the guess first, and then the lowest."""

    def promise(lane: Lane) -> tuple[bool, float]:
        merit = run.history[lane.track.path[0]].value if lane.region is None else lane.region.merit
        return lane.guess is None, merit

    ranked = sorted(run.lanes, key=promise) if run.others else run.lanes
    return (turned_to(run, lane) for lane in ranked)


def with_leader(run: Run) -> Run:
    return next(by_promise(run), run)


def record_of(lane: Lane, run: Run) -> Descent | None:
    """Of a descent that has not ended, were it to be dropped now."""
    if lane.region is None or lane.region.ended:
        return None
    report = Report(lane.track.outlook or Ending.ABANDONED)
    return Descent(lane.track.path[-1], len(run.history), report, lane.track)


def let_go(run: Run, lane: Lane) -> Run:
    """The run with what it keeps of a descent that is gone."""
    if dropped := record_of(lane, run):
        run = evolve(run, dropped=(*run.dropped, dropped))
    if (last := lane.region) is None:
        return run
    lowest = min(last, run.lowest_region or last, key=lambda region: region.centre.value)
    return evolve(run, ends=(*run.ends, run.index_of(last.centre)), lowest_region=lowest)


def keeping(run: Run, lanes: list[Lane]) -> Run:
    """With only these beside the descent whose turn it is."""
    for lane in run.others:
        run = run if lane in lanes else let_go(run, lane)
    return evolve(run, others=tuple(lanes))


def pruned(run: Run) -> Run:
    """Without the other descents that have ended, have met a better one, or are far too high."""
    going = [lane for lane in run.others if lane.track.outlook is not Ending.JOINED]
    going = [lane for lane in going if lane.is_going]
    waiting = [(lane.region.merit, lane) for lane in going if lane.region and lane.track.outlook]
    highest = [lane for _, lane in sorted(waiting, key=lambda pair: pair[0])[_N_WAITING:]]
    going = [lane for lane in going if lane not in highest]
    return run if len(going) == len(run.others) else keeping(run, going)
