"""The regions of earlier releases. Their models are let go, and their descents start afresh."""

from typing import Any

import attrs

from lago._algorithm.transitions import without_region
from lago._core.interfaces import LocalProposer
from lago._core.records import Region
from lago._core.run import Run
from lago._core.steps import Track
from lago.local._paper import PaperRegion


class RetiredPart:
    """Takes any state, and has no behaviour."""

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else (state,):
            for name, value in (part or {}).items():
                object.__setattr__(self, name, value)


class RetiredRegion(RetiredPart, Region):
    __setstate__ = RetiredPart.__setstate__


def with_todays_region(run: Run, proposer: LocalProposer) -> Run:
    if _is_retired(run.lowest_region):
        run = attrs.evolve(run, lowest_region=None)
    old: Any = run.region
    if not _is_retired(old):
        return run
    common = {name: getattr(old, name) for name in attrs.fields_dict(Region)}
    if getattr(proposer, "_is_as_printed", False) and isinstance(old, RetiredRegion):
        model = {name: getattr(old, name) for name in ("gradient", "hessian", "noise")}
        return attrs.evolve(run, region=PaperRegion(**common, **model))
    if old.ended:
        return attrs.evolve(run, region=Region(**common))
    # As a further start, so that a trial in flight is not taken for the new region's.
    index = run.index_of(old.centre)
    restarted = attrs.evolve(without_region(run), refined=run.refined, awaited=index)
    track = Track(len(run.starts) + 1, (index,))
    return attrs.evolve(restarted, starts=(*run.starts, index), track=track)


def _is_retired(region: Region | None) -> bool:
    """A plug-in's region may hold one of ours."""
    if region is None:
        return False
    parts = [getattr(region, field.name, None) for field in attrs.fields(type(region))]
    parts += getattr(region, "__dict__", {}).values()
    return any(isinstance(part, RetiredRegion) for part in (region, *parts))
