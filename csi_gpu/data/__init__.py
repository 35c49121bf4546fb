"""The caller's echoes, read in parts, and statistics of samples of them."""
