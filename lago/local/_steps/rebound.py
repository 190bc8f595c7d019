"""A second step from a rejected trial, back into the curved valley that the first one left.

The trial is often far along the valley, and only a little way up its side. Its own Jacobian or
Hessian knows the way down, so two calls go farther than two shorter steps would.
"""

from attrs import evolve

from lago._core.precision import SLACK
from lago._core.records import Array, Evaluation, Task, has_curvatures
from lago.local._checks import script
from lago.local._models.learning import refreshed
from lago.local._region import DescentRegion, Probes, Script, Settings
from lago.local._steps.planning import planned


def rebounded(
    before: DescentRegion, region: DescentRegion, trial: Evaluation, task: Task, how: Settings
) -> DescentRegion:
    """The region with such a step as its candidate, if that promises a new best point."""
    if not (has_curvatures(trial) and region.models.is_trusted.all()) or region.is_limited:
        return region
    there = evolve(before, centre=trial, radius=before.radius / 2, neighbours=())
    plan = planned(refreshed(there, task, how), task).plan
    assert plan is not None
    gain = plan.gain - (trial.value - region.centre.value)
    if not (plan.is_worthwhile and gain > SLACK * region.tolerance):
        return region
    step = region.step_to(trial) + plan.step
    return script.started(_rebound, region, task, step, gain, before.radius)


def _rebound(
    region: DescentRegion, task: Task, step: Array, gain: float, radius: float
) -> Script[DescentRegion]:
    (point,) = yield Probes(step[None], gain, wants_slopes=True, may_fail=True)
    if not (point.value < region.centre.value and region.can_move_to(point)):
        return region if point.failed else region.with_neighbour(point)
    return evolve(region.with_centre(point), radius=radius, failures=0)
