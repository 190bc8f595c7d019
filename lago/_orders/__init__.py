"""The user's units, the budget, gradients' sources and the result. Uses `_algorithm` and below."""
