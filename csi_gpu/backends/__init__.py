"""Array libraries and devices: which to use, and how the caller's values get there."""
