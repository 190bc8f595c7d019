"""The user's units, the budget and gradients' sources. Uses `_algorithm` and below."""
