"""What a descent has found out about the outputs, and what that changes for the whole run."""

import numpy as np
from attrs import evolve

from lago._core.records import Evaluation, Finding, Flaw, Report
from lago._core.run import Run


def with_noise(run: Run, report: Report) -> Run:
    """With room in the default tolerances for the constraints' noise."""
    if run.task.limits is None or not np.any(report.constraint_noise > run.constraint_noise):
        return run
    noise = np.maximum(run.constraint_noise, report.constraint_noise)
    task = evolve(run.task, limits=run.task.limits.allowing(noise))
    return evolve(run, task=task, constraint_noise=noise)


def with_finding(run: Run, finding: Finding) -> Run:
    """With that output's slopes rescaled, or dropped if they are wrong, from the first to come."""
    if finding.flaw is Flaw.SCALED and _is_rescaled(run, finding.output):
        # It was no factor after all. The descent that starts again finds out what it is.
        finding = evolve(finding, flaw=Flaw.WRONG)
    run = evolve(run, findings=(*run.findings, finding))
    if finding.flaw is Flaw.INEXACT:
        return run
    if finding.output == 0 and finding.flaw is Flaw.WRONG:
        return evolve(run, is_gradient_wrong=True, fitted_at=0, conditioned_on=())
    factor = finding.factor if finding.flaw is Flaw.SCALED else np.nan
    if finding.output == 0:
        history = [_with_gradient_times(e, factor) for e in run.history]
        run = evolve(run, gradient_factor=factor * run.gradient_factor)
    else:
        assert run.task.limits is not None
        factors = np.ones(len(run.task.limits.low) - run.task.limits.n_linear)
        factors[finding.output - 1] = factor
        history = [
            e if e.jacobian is None else evolve(e, jacobian=factors[:, None] * e.jacobian)
            for e in run.history
        ]
        run = evolve(run, jacobian_factors=factors * run.jacobian_factors)
    return evolve(run, history=history, fitted_at=0)


def _is_rescaled(run: Run, output: int) -> bool:
    factors = np.append(run.gradient_factor, run.jacobian_factors)
    return bool(factors[min(output, len(factors) - 1)] != 1)


def _with_gradient_times(point: Evaluation, factor: float) -> Evaluation:
    if point.gradient is None:
        return point
    jacobian = None if point.residual_jacobian is None else factor * point.residual_jacobian
    return evolve(point, gradient=factor * point.gradient, residual_jacobian=jacobian)
