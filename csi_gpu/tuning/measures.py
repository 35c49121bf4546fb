"""The fits of magnitudes and of the fat's composition, and the tables of regions."""

# --- Magnitudes
MAGNITUDE_DAMPING = 0.2  # of the curvature, times the share of the signal that the fit still leaves
AIR_ENERGY_RATIO = 2.0  # times its mean energy, which six echoes of noise pass in 2% of voxels
# The share of the signal by which neighbours in one tissue may differ.
SAME_TISSUE_SIGNAL_SHARE = 0.05
ODDS_DECAY_PER_VOXEL = 0.85  # how much evidence survives one voxel of the same tissue
# Beyond these two, the model's own error would be counted.
MOST_LOG_ODDS_PER_VOXEL = 6.0
MOST_VOTING_VOXELS = 30.0
WATER_LOG_ODDS = 1.0  # the log odds without evidence
SAME_FAT_FRACTION = 0.1  # two fat fractions this close are no choice
MAGNITUDE_STEPS = (10, 4, 4)  # without the floor, and then with each estimate of the noise
UNDECIDED_TISSUE_SHARE = 0.1  # of the tissue
# Of the energy; real scans leave under 0.002, and an SNR of 6 this much.
MAGNITUDE_MISFIT_SHARE = 0.02
MOVING_TISSUE_SHARE = 0.05  # of the tissue; at an SNR of 25, noise keeps a few voxels moving
CONFIDENCE_PER_LOG_ODDS = 0.25  # a quarter, since neighbours share the model's error

# --- Composition
FIRST_DOUBLE_BONDS = 3.0
COMPOSITION_RANGES = ((-4.0, 12.0), (-6.0, 9.0), (6.0, 40.0))  # wide, or noise would be biased
LARGEST_COMPOSITION_STEP = 2.0
COMPOSITION_STEPS = 12
LARGEST_DOUBLE_BONDS_STD = 2.0  # in double bonds, beyond which a voxel says nothing

# --- Regions
# With fewer valid voxels, those are the slowest decays: a liver of 40 mg/g of iron read as 1.6.
LEAST_VALID_SHARE = 0.5
# Between these a voxel turns from gas into tissue: as a share of bright tissue's signal, which is
# about what ringing leaves in gas, and as its energy over the most that noise gives.
TISSUE_SIGNAL_SHARES = (0.05, 0.1)
TISSUE_OVER_NOISE_CEILING = (1.0, 2.0)
