"""The problems by name and by group."""

from collections.abc import Mapping, Sequence

from lago.benchmarks import _constrained_problems
from lago.benchmarks._more_problems import HELD_OUT, LARGE, ROTATED_RUGGED, TUNING
from lago.benchmarks._paper_problems import PAPER, RUGGED
from lago.benchmarks._problem import Problem

GROUPS = {
    "paper": PAPER,
    "tuning": TUNING,
    "held-out": HELD_OUT,
    "rugged": RUGGED + ROTATED_RUGGED,
    "large": LARGE,
    "up-to-5d": [problem for problem in PAPER + TUNING + HELD_OUT if len(problem.bounds) <= 5],
}
PROBLEMS = {problem.name: problem for group in GROUPS.values() for problem in group}

_CONSTRAINED = _constrained_problems.TUNING + _constrained_problems.HELD_OUT
CONSTRAINED_GROUPS = {
    "tuning": _constrained_problems.TUNING,
    "held-out": _constrained_problems.HELD_OUT,
    "up-to-5d": [problem for problem in _CONSTRAINED if len(problem.bounds) <= 5],
}
CONSTRAINED = {problem.name: problem for problem in _CONSTRAINED}
ALL_PROBLEMS = PROBLEMS | CONSTRAINED


def problem_names(words: list[str], groups: Mapping[str, Sequence[Problem]] = GROUPS) -> list[str]:
    """The names of the problems that `words`, each a problem or a group, stand for."""
    known = {problem.name: problem for group in groups.values() for problem in group}
    names = []
    for word in words:
        if word not in groups and word not in known:
            raise ValueError(f"unknown problem {word!r}; choose from {[*groups, *known]}")
        names += [problem.name for problem in groups[word]] if word in groups else [word]
    return names
