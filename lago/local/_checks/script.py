"""Runs a check that is written as a script: a generator that yields probes and gets their values.

A generator can be neither copied nor pickled, and a region must be both. So the region holds the
script's arguments and the answers so far, and the script is played again for each new batch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import evolve

from lago._core.records import Array, Ending, Evaluation, Task
from lago.local._region import Check, DescentRegion, Script

# A failure may be chance, or a point that is known already. Each further try is a little shorter.
_N_RETRIES, _SHORTER = 3, 0.9


def started(
    script: Callable[..., Script[DescentRegion]], region: DescentRegion, task: Task, *further: Any
) -> DescentRegion:
    """The region with the script's first probe as its candidate, or with its outcome."""
    return _played(script, (region, task, *further), ())


def answered(region: DescentRegion, point: Evaluation) -> DescentRegion:
    """The same for its next probe."""
    check = region.check
    assert check is not None
    if point.failed and not check.probes.may_fail:
        if check.n_retries == _N_RETRIES:
            return region.finished(Ending.BLOCKED)
        return evolve(region, check=evolve(check, n_retries=check.n_retries + 1))
    batch = (*check.batch, point)
    if len(batch) < len(check.probes.steps):
        return evolve(region, check=evolve(check, batch=batch, n_retries=0))
    return _played(check.script, check.arguments, (*check.answers, batch))


def next_step(check: Check) -> Array:
    return np.asarray(check.probes.steps[len(check.batch)] * _SHORTER**check.n_retries)


def _played(
    script: Callable[..., Script[DescentRegion]],
    arguments: tuple[Any, ...],
    answers: tuple[tuple[Evaluation, ...], ...],
) -> DescentRegion:
    player = script(*arguments)
    try:
        probes = next(player)
        for batch in answers:
            probes = player.send(batch)
    except StopIteration as stop:
        outcome: DescentRegion = stop.value
        return outcome
    region: DescentRegion = arguments[0]
    if not np.isfinite(probes.steps).all():
        return region.finished(Ending.STALLED)
    radius = max(region.radius, float(np.linalg.norm(probes.steps, axis=1).max()))
    return evolve(region, check=Check(script, arguments, answers, probes), radius=radius)
