"""What the benchmarks minimise. Knows nothing of the races."""
