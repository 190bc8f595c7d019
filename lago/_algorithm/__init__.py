"""Algorithm 1, in the unit cube, with no I/O. It may use `_core`, and strategies as defaults."""
