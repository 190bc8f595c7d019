"""The problems by name and by group."""

from lago.benchmarks._more_problems import HELD_OUT, LARGE, ROTATED_RUGGED, TUNING
from lago.benchmarks._paper_problems import PAPER, RUGGED

GROUPS = {
    "paper": PAPER,
    "tuning": TUNING,
    "held-out": HELD_OUT,
    "rugged": RUGGED + ROTATED_RUGGED,
    "large": LARGE,
    "up-to-5d": [problem for problem in PAPER + TUNING + HELD_OUT if len(problem.bounds) <= 5],
}
PROBLEMS = {problem.name: problem for group in GROUPS.values() for problem in group}


def problem_names(words: list[str]) -> list[str]:
    """The names of the problems that `words`, each a problem or a group, stand for."""
    names = []
    for word in words:
        if word not in GROUPS and word not in PROBLEMS:
            raise ValueError(f"unknown problem {word!r}; choose from {[*GROUPS, *PROBLEMS]}")
        names += [problem.name for problem in GROUPS[word]] if word in GROUPS else [word]
    return names
