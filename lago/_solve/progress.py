"""What `verbose=True` shows."""

import sys
import time

from tqdm import tqdm

from lago._results.result import Result

_LOG_SECONDS = 10.0


class Progress:
    """A live bar on a terminal or in a notebook, and whole lines in a log file."""

    def __init__(self, budget: float) -> None:
        self.budget = budget
        # Not tqdm's {total}: a resumed run may have spent more, and the bar must hold that.
        self.format = f"cost {{n:g}}/{budget:g} |{{bar}}| {{elapsed}}{{postfix}}"
        self.started, self.logged = time.monotonic(), -_LOG_SECONDS
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.bar = tqdm(total=budget, bar_format=self.format, miniters=0) if live else None

    def show(self, result: Result, last: bool = False) -> None:
        status = f"best {result.fun:.10g}"
        if "feasible" in result and not result.feasible.any():
            status += f", infeasible by {result.maxcv:.3g}"
        if result.step_kinds:
            status += f", {result.step_kinds[-1]} step"
        status += f", miss chance {result.miss_chance:.2g}"
        elapsed = time.monotonic() - self.started
        total = max(self.budget, result.cost)
        if self.bar is not None:
            self.bar.total = total
            self.bar.set_postfix_str(status, refresh=False)
            self.bar.update(result.cost - self.bar.n)
        elif last or elapsed - self.logged >= _LOG_SECONDS:
            self.logged = elapsed
            line = tqdm.format_meter(
                result.cost, total, elapsed, ascii=True, bar_format=self.format, postfix=status
            )
            print(line, file=sys.stderr, flush=True)

    def close(self, result: Result) -> None:
        self.show(result, last=True)
        if self.bar is not None:
            self.bar.close()
        print(result.message, file=sys.stderr, flush=True)
