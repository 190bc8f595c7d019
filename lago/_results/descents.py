"""`result.descents`."""

from typing import Any

import numpy as np

from lago._algorithm.evidence import all_descents, basins_of
from lago._core.records import Ending, Indices
from lago._core.run import Run
from lago._core.steps import Descent
from lago._orders.ledger import Call

COLUMNS = ("start", "end", "value", "cost", "ending", "basin")


def _known_basins(descents: list[Descent], run: Run) -> Indices:
    """Those in which a descent has ended, from the lowest. The others are only guesses."""
    basins, ended = basins_of(descents, run).tolist(), set(run.descents)
    merits = run.merits
    pairs = sorted(zip(descents, basins, strict=True), key=lambda pair: merits[pair[0].centre])
    known = list(dict.fromkeys(basin for each, basin in pairs if each in ended and basin >= 0))
    return np.array([known.index(basin) if basin in known else -1 for basin in basins], np.intp)


def descents_table(run: Run, calls: list[Call]) -> dict[str, Any]:
    """`calls` has one for each entry of the history."""
    descents, live = all_descents(run), {lane.track.number for lane in run.lanes}
    ends = np.array([each.centre for each in descents], dtype=int)

    def ending(descent: Descent) -> str:
        if descent.report.ending is Ending.ABANDONED and descent.track.number in live:
            return "unfinished"
        return (descent.report.ending or Ending.ABANDONED).name.lower().replace("_", " ")

    columns = (
        [list(calls[each.track.path[0]].x) if each.track.path else None for each in descents],
        [list(calls[index].x) for index in ends],
        run.values[ends],
        np.array([run.history.costs[list(each.track.trials)].sum() for each in descents]),
        list(map(ending, descents)),
        _known_basins(descents, run),
    )
    table: dict[str, Any] = dict(zip(COLUMNS, columns, strict=True))
    return table | {"feasible": run.violations[ends] == 0} if run.task.limits else table
