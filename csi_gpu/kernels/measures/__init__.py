"""Magnitudes, the fat's composition and T1."""
