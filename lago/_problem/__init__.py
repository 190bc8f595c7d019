"""The user's space, its map to the unit cube, and the initial design. It may use `_core`."""
