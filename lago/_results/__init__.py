"""What a run has found, as the user gets it. Uses `_orders` and below."""
