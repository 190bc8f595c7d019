"""Leaps down an exponential wall, on which each step of a polynomial model gains a few e-folds."""

import numpy as np
from attrs import evolve

from lago._core.records import Evaluation, Task
from lago.local._region import DescentRegion, Probes, Script
from lago.local._steps.room import Room

# So many accepted steps that have cut the value to this share, and have not shortened, show a wall.
_N_STEPS, _FALL = 4, 0.15
# A leap that lands on level ground is taken back to where the wall is this many times as high.
_FOOT = 100


def is_on_wall(region: DescentRegion) -> bool:
    trail = (*region.trail, region.centre)
    if len(trail) <= _N_STEPS or len(region.multipliers) or region.failures:
        return False
    values = np.array([point.value for point in trail])
    if not (0 < values[-1] < _FALL * values[0] and (values[1:] < 0.7 * values[:-1]).all()):
        return False
    lengths = np.linalg.norm(np.diff(region.steps_to(trail), axis=0), axis=1)
    return bool(lengths[-2:].min() > 0.7 * lengths[:2].mean())


def leap(region: DescentRegion, task: Task) -> Script[DescentRegion]:
    """Goes on in the same direction, twice as far each time, while the logarithm falls in line."""
    start, way = region.centre, -region.step_to(region.trail[0])
    rate, room = np.log(region.trail[0].value / start.value), Room(region, region.sides, task)

    def at(multiple: float) -> Script[Evaluation]:
        step = room.permitted(room.nearest(multiple * way))
        return (yield Probes(step[None], start.value, wants_slopes=True, may_fail=True))[0]

    best, multiple = start, 1.0
    while 0 < (point := (yield from at(multiple))).value < 0.1 * best.value:
        reached = np.log(start.value / point.value) / rate
        if reached < 0.7 * multiple and best is not start:
            # On level ground a fit's model has nothing to go by.
            point = yield from at(reached - np.log(_FOOT) / rate)
            best = min(best, point, key=lambda each: each.value)
            break
        best, multiple = point, 2 * multiple + 1
    if best is start or not region.can_move_to(best):
        return evolve(region, trail=())
    share, models = best.value / start.value, region.models
    models = evolve(models, slopes=share * models.slopes, hessians=share * models.hessians)
    return evolve(region, centre=best, models=models, neighbours=(), inherited=(), trail=())
