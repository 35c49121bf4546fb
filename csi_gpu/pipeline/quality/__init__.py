"""Noise, checks, valid voxels and warnings."""
