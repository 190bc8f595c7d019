"""The journal: its file, its events, and resuming from it. It may use `_orders` and below."""
