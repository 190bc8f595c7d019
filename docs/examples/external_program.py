"""Drive an external program by ask and tell. Kill this script and run it again: it resumes.

The program here is a line of Python that stands in for a simulator. It prints a value and a
gradient, and crashes in one corner of the box.
"""

import subprocess
import sys

from lago import Optimizer

SIMULATOR = """
import math, sys
a, b = map(float, sys.argv[1:])
if a + b > 5:
    sys.exit("the mesh is tangled")
print((a - 1) ** 2 + b**2 - math.cos(3 * b), 2 * (a - 1), 2 * b + 3 * math.sin(3 * b))
"""


def simulate(x):
    command = [sys.executable, "-S", "-c", SIMULATOR, *map(repr, x)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode != 0:
        return RuntimeError(done.stderr.strip()), None
    value, *gradient = map(float, done.stdout.split())
    return value, gradient


with Optimizer(
    [(-3, 4), (-2, 4)], jac=True, n_calls=40, checkpoint="simulation.jsonl"
) as optimizer:
    print(f"Starting with {len(optimizer.yi)} stored evaluations")
    while optimizer.get_result().cost < 40:
        x = optimizer.ask()
        value, gradient = simulate(x)
        optimizer.tell(x, value, grad=gradient)
    result = optimizer.get_result()

print(f"Minimum {result.fun:.12f} at {result.x}; {len(result.failures)} runs crashed")
