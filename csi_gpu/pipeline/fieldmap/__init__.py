"""The global start: each voxel's basin, and unwrapping."""
