"""The model of the residuals, against finite differences and exact polynomials."""

import numpy as np
import pytest
from support import central_differences

from lago import Evaluation, Task
from lago._core.frame import Frame
from lago._core.losses import LOSSES, Loss
from lago.local._models.residuals import fit_model

RNG = np.random.default_rng(0)
LINEAR, BENT = RNG.normal(size=(7, 2)), RNG.normal(size=(7, 2, 2))
BENT = BENT + BENT.swapaxes(1, 2)


def evaluate(x, with_jacobian, loss):
    residuals, jacobian = 0.3 + LINEAR @ x + BENT @ x @ x / 2, LINEAR + BENT @ x
    slopes = {"gradient": 2 * residuals @ jacobian, "residual_jacobian": jacobian}
    return Evaluation(
        x, loss.total(residuals), residuals=residuals, **slopes if with_jacobian else {}
    )


def modelled(with_jacobian, loss):
    points = 0.5 + 0.05 * np.random.default_rng(1).normal(size=(10, 2))
    known = [evaluate(x, with_jacobian, loss) for x in points]
    frame = Frame(np.array([1.0, 0.5]), np.zeros(2))
    nearest = frame.nearest(known[0], known, 10, task := Task(2, loss=loss))
    return known[0], fit_model(known[0], nearest, frame, task, 0.0)


@pytest.mark.parametrize("with_jacobian", [True, False])
@pytest.mark.parametrize("name", LOSSES)
def test_its_expansion_is_that_of_its_gain(name, with_jacobian):
    _, model = modelled(with_jacobian, Loss(name, 0.7))
    step = np.array([0.02, -0.03])
    gradient, _, hessian = model.expansion(step)
    np.testing.assert_allclose(gradient, -central_differences(model.gain, step), rtol=1e-6)
    numerical = central_differences(lambda s: model.expansion(s)[0], step)
    np.testing.assert_allclose(hessian, numerical, rtol=1e-5)


@pytest.mark.parametrize("with_jacobian", [True, False])
def test_it_learns_the_curvature_that_gauss_newton_lacks(with_jacobian):
    centre, model = modelled(with_jacobian, Loss())
    jacobian = LINEAR + BENT @ centre.x
    exact = 2 * (jacobian.T @ jacobian + np.tensordot(centre.residuals, BENT, 1))
    _, gauss, whole = model.expansion(np.zeros(2))
    assert np.abs(whole - exact).max() < 0.03 * np.abs(gauss - exact).max()
