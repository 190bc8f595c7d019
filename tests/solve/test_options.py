"""No option is lost on its way to the optimiser, or to `result.specs`."""

import sys
from inspect import signature

import pytest
from support import SQUARE

from lago import Optimizer, lago_least_squares, lago_minimize

pytestmark = pytest.mark.parametrize("solver", [lago_minimize, lago_least_squares])


class Reached(Exception):
    pass


def test_every_option_that_the_optimizer_has_too_reaches_it(solver, monkeypatch):
    def spy(*args, **options):
        raise Reached(signature(Optimizer).bind(*args, **options).arguments)

    monkeypatch.setattr(sys.modules[solver.__module__], "Optimizer", spy)
    shared = set(signature(solver).parameters) & set(signature(Optimizer).parameters)
    given = {name: object() for name in shared - {"jac", "hess"}}
    given |= {"n_calls": 7, "constraints": [], "jac": "3-point"}
    with pytest.raises(Reached) as caught:
        solver(sum, **given)
    assert {name: caught.value.args[0].get(name) for name in given} == given


def test_the_specs_hold_every_argument_but_args(solver):
    func = sum if solver is lago_minimize else list
    specs = solver(func, SQUARE, n_calls=3, tol=0.5).specs
    assert list(specs["args"]) == [name for name in signature(solver).parameters if name != "args"]
    assert specs["args"]["func"] is func and specs["args"]["tol"] == 0.5
    assert specs["function"] == solver.__name__
