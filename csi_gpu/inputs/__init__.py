"""From the caller's arguments to checked, scaled arrays that kernels can take."""
