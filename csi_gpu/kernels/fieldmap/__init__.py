"""Finding a field that swaps no species."""
