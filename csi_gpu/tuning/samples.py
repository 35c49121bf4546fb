"""The samples from which each item's statistics are taken, and its first look."""

# --- Sizes, in usable voxels
USUAL_SAMPLE_VOXELS = 8192  # gives a median to about 1%
NEIGHBOUR_SAMPLE_VOXELS = 2048  # for each axis; a noise level to 2% is enough for the start
TIMING_SAMPLE_VOXELS = 4096
FIRST_SIGN_SAMPLE_VOXELS = 1024  # most scans are clear at once
SIGN_SAMPLE_VOXELS = 4096
RIVAL_SIGN_SAMPLE_VOXELS = 2048  # its errors need be precise only once it has won
FAULT_SAMPLE_VOXELS = 2048  # each of some dozen faults is searched in it
COIL_SAMPLE_VOXELS = 1024  # only to choose the reference coil
WHOLE_SLICES_VOXELS = 30_000  # for what a voxel's next neighbours have to show
FEWEST_SAMPLED_VOXELS = 200  # a sample with fewer has missed the object
WINDOW_RADIUS_BLOCKS = 3  # 14 × 14 voxels give σ to 4% with six echoes

# --- The first look
BRIGHT_QUANTILE = 0.99  # of the energy, for bright tissue; a few voxels may be far brighter
TISSUE_ENERGY_SHARE = 0.04  # of that; darker voxels do not speak for the image
DENSITY_STEP = 4  # between the sizes of samples; coarse, so that most batches share one
COIL_POWER_ITERATIONS = 3
NOISE_ESTIMATE_STEPS = 5  # that polish each candidate, for `estimate_noise`

# --- Slabs
SLAB_OVERLAP_SLICES = 4  # on each side, which are solved with a slab and then dropped
THINNEST_SLAB_SLICES = 4
