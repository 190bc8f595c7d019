"""The problems by name and by group."""

from collections.abc import Mapping, Sequence
from functools import cache

from lago.benchmarks._problems import constrained, fits, landscapes, large, petab, shapes
from lago.benchmarks._problems.more import HELD_OUT, LARGE, ROTATED_RUGGED, TUNING
from lago.benchmarks._problems.paper import PAPER, RUGGED
from lago.benchmarks._problems.problem import Problem

GROUPS = {
    "paper": PAPER,
    "tuning": TUNING,
    "held-out": HELD_OUT,
    "rugged": RUGGED + ROTATED_RUGGED,
    "large": LARGE,
    "adjoint-tuning": [*large.TUNING, *shapes.TUNING],
    "adjoint-held-out": [*large.HELD_OUT, *shapes.HELD_OUT],
    "up-to-5d": [problem for problem in PAPER + TUNING + HELD_OUT if len(problem.bounds) <= 5],
}
PROBLEMS = {problem.name: problem for group in GROUPS.values() for problem in group}

_CONSTRAINED = constrained.TUNING + constrained.HELD_OUT
CONSTRAINED_GROUPS = {
    "tuning": constrained.TUNING,
    "held-out": constrained.HELD_OUT,
    "up-to-5d": [problem for problem in _CONSTRAINED if len(problem.bounds) <= 5],
}
CONSTRAINED = {problem.name: problem for problem in _CONSTRAINED}
FIT_GROUPS = {"tuning": fits.TUNING, "held-out": fits.HELD_OUT}
FITS = {problem.name: problem for group in FIT_GROUPS.values() for problem in group}
LANDSCAPES = {problem.name: problem for problem in landscapes.TUNING + landscapes.HELD_OUT}
# After the path of one of NIST's files, this asks for a wide box.
WIDE = ":wide"


@cache
def problem_named(name: str) -> Problem:
    """One of ours, or the path of one of NIST's files or of a PEtab problem."""
    if name.endswith(".yaml"):
        return petab.petab_problem(name)
    known = {**PROBLEMS, **CONSTRAINED, **FITS, **LANDSCAPES}
    return known.get(name) or fits.nist_problem(name.removesuffix(WIDE), name.endswith(WIDE))


def problem_names(words: list[str], groups: Mapping[str, Sequence[Problem]] = GROUPS) -> list[str]:
    """The names of the problems that `words`, each a problem or a group, stand for."""
    known = {problem.name: problem for group in groups.values() for problem in group}
    names = []
    for word in words:
        if word not in groups and word not in known:
            raise ValueError(f"unknown problem {word!r}; choose from {[*groups, *known]}")
        names += [problem.name for problem in groups[word]] if word in groups else [word]
    return names
