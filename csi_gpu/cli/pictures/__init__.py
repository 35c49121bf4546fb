"""The overview, and the plot of a protocol."""
