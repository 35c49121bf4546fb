"""Complex arithmetic, the signal basis, differences and sums."""
