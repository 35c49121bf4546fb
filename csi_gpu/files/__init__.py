"""From a path to a `Scan`, and from a result to files."""
