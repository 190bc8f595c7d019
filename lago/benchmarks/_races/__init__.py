"""The benchmarks themselves, with their peers, meters and tables."""
