"""From a path to a `Scan`."""
