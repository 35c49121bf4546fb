"""A voxel's fit: residuals, steps, maps and their derivatives."""
