"""`load_result`."""

import os
from pathlib import Path

import numpy as np

from lago._algorithm.composer import Composer
from lago._checkpoint.file import JournalError, parse
from lago._checkpoint.replay import Recording
from lago._core.run import Run
from lago._orders.gradients import Source
from lago._orders.search import Search
from lago._problem.space import SpaceTask
from lago._results.result import Result, Status, make_result
from lago._results.result_model import ModelSource, ResultModel


def load_result(checkpoint: str | os.PathLike[str]) -> Result:
    """The evaluations in a journal, as a result to inspect or plot. The run may still be going.

    Its status is `UNFINISHED`, since a journal can always be extended, and `models` holds one
    default surrogate. A category that JSON cannot hold appears as its repr. No descent is followed,
    so `descents` is empty and `miss_chance` is 1.
    """
    path = Path(checkpoint)
    entries, _ = parse(path.read_bytes(), path)
    if not entries:
        raise JournalError(f"checkpoint {path} is empty")
    recording = Recording(entries, path, None)
    space, composer = recording.space, Composer()
    gradient_cost = [1.0, *recording.settings("gradient_cost")][-1]
    run = Run(SpaceTask(space.n_columns, space=space, loss=space.loss))
    is_absolute = any(recording.settings("absolute_sigma")[-1:])
    search = Search(space, composer, run, Source.UNKNOWN, gradient_cost, is_absolute)
    recording.play(search, in_step=False)
    source = ModelSource(composer.surrogate, search.evaluations, search.space.varying)
    return make_result(
        search,
        Status.UNFINISHED,
        models=[ResultModel(source, len(search.evaluations), None)] if search.run.kept else [],
        random_state=np.random.RandomState(recording.seed % 2**32),
        specs={"args": {"checkpoint": str(path)}, "function": "load_result"},
    )
