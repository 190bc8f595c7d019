"""`result.descents`."""

from typing import Any

import numpy as np

from lago._algorithm.evidence import all_descents, basins_of
from lago._core.records import Ending
from lago._core.run import Run
from lago._core.steps import Descent
from lago._orders.ledger import Call

COLUMNS = ("start", "end", "value", "cost", "ending", "basin")


def descents_table(run: Run, calls: list[Call]) -> dict[str, Any]:
    """`calls` has one for each entry of the history."""
    descents, live = all_descents(run), {lane.track.number for lane in run.lanes}
    ends = np.array([each.centre for each in descents], dtype=int)

    def ending(descent: Descent) -> str:
        if descent.report.ending is Ending.LEFT and descent.track.number in live:
            return "unfinished"
        return (descent.report.ending or Ending.LEFT).name.lower().replace("_", " ")

    columns = (
        [list(calls[each.track.path[0]].x) if each.track.path else None for each in descents],
        [list(calls[index].x) for index in ends],
        run.values[ends],
        np.array([run.history.costs[list(each.track.trials)].sum() for each in descents]),
        list(map(ending, descents)),
        basins_of(descents, run),
    )
    table: dict[str, Any] = dict(zip(COLUMNS, columns, strict=True))
    return table | {"feasible": run.violations[ends] == 0} if run.task.limits else table
