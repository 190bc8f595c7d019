"""What each of the default's additions is worth, and how sure that is."""

import numpy as np
from numpy.typing import NDArray

from lago.benchmarks._races.race import Results
from lago.benchmarks._races.runner import Outcome
from lago.benchmarks._races.tables import cost_to, success_rate, table
from lago.benchmarks._races.variants import ABLATIONS, composer_named

Array = NDArray[np.float64]


def chosen_variants(names: list[str] | None, gradient: str) -> list[str]:
    """`names`, or all that apply. Without a gradient the default has another trust region."""
    default = composer_named("default").local_proposer
    needing = [name for name, variant in ABLATIONS.items() if variant.local_proposer != default]
    unusable = needing if gradient == "none" else []
    for name in names or []:
        composer_named(name)
        if name in unusable:
            raise ValueError(f"{name} needs a gradient")
    return names or [name for name in ABLATIONS if name not in unusable]


def ablation(results: Results, target: float) -> str:
    """Each method's cost over the first one's, with a 90% interval from resampling the seeds."""
    rng = np.random.default_rng(0)

    def ratios(by_method: dict[str, list[Outcome]], method: str) -> Array:
        """For the seeds as they are, then for each resample. Both methods get the same ones."""
        n = len(by_method[method])
        picks = np.vstack([np.arange(n), rng.integers(n, size=(1000, n))])
        return _costs(by_method[method], picks, target) / _costs(by_method[first], picks, target)

    first, *others = next(iter(results.values()))
    rows = []
    for method in [first, *others]:
        by_problem = np.array([ratios(by_method, method) for by_method in results.values()])
        mean, *resampled = np.exp(np.log(by_problem).mean(axis=0))
        low, high = np.quantile(resampled, [0.05, 0.95])
        worst = f"{by_problem[:, 0].max():.1f} ({list(results)[by_problem[:, 0].argmax()]})"
        solved = np.mean([success_rate(runs[method], target) for runs in results.values()])
        figures = [f"{low:.2f} to {high:.2f}", worst] if method != first else ["", ""]
        rows.append([method, f"{mean:.2f}", *figures, f"{solved:.0%}"])
    return table(["variant", "cost ratio", "90% interval", "largest ratio", "solved"], rows)


def _costs(runs: list[Outcome], picks: NDArray[np.intp], target: float) -> Array:
    """The expected cost of each row of picks. A problem never solved counts half a success."""
    spent, solved = np.array([(cost_to(r, target), success_rate([r], target)) for r in runs]).T
    return np.asarray(spent[picks].sum(axis=1) / np.maximum(solved[picks].sum(axis=1), 0.5))
