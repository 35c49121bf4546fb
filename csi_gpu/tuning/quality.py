"""The noise, the check of the model, the valid voxels and the warnings."""

# --- Noise
FULL_WEIGHT = 0.02  # the energy per echo from which a voxel counts in full: tissue outvotes air
ALONE = 1e-6  # the weight of a voxel's own residual, which matters only if it has no neighbours
# A fit chases pure noise, and leaves about half of it. So where the whole signal is under twice
# the noise found, that noise counts double; the correction has faded out at four times.
ONLY_NOISE, MORE_THAN_NOISE = 2**0.5, 2.0
DIMMEST_TISSUE = 4e-4  # energy relative to bright tissue; ghosts and ringing lie below it
DISTANCES = (1, 2, 4, 8)  # twofold interpolation frees voxels at 2, and common filters at 4
LEVEL = 1.12  # a variance that grows by less than this, at twice the distance, has levelled off

# --- The check of the model
VISIBLE = 0.15**2  # of the first echo's energy in bright tissue; lungs and ghosts lie below it
ABOVE_NOISE = 9.0  # times σ²; one voxel of air in a hundred exceeds it
# A residual is beyond noise at this many times its mean square, and beyond ordinary scans at this
# share of the energy: the sound ones tried exceed both in at most 14% of their tissue.
BEYOND_NOISE, BEYOND_ORDINARY = 3.0, 0.03
MILDLY_BEYOND_NOISE, MILDLY_BEYOND_ORDINARY = 2.25, 0.0036
BLURRED = 0.2  # a field this uncertain, as a share of the fat shift, cannot tell the species
FATTY = 0.6  # a fat fraction from which a voxel is no witness of motion or of a phase error
MISFIT_OF_FAT = 0.1  # the share of it that still counts, or a few lean voxels would decide alone
SLOPE_REACH = 2  # voxels to either side, over which an edge's slope is taken
# Shares of the tissue. The check fails if this much is beyond noise and ordinary scans, where sound
# ones reach 0.14. Likely faults are tried from less: of that, of doubt, or of a mild misfit when
# the sign is not confirmed or a correction may hide a fault.
MISFITTING, WORTH_A_TRY, MUCH_DOUBT, MILDLY_MISFITTING = 0.25, 0.15, 0.2, 0.2
# Voxels by which an echo may seem displaced, or the share of the misfit that this may explain.
# Sound scans reach 0.35 and 0.02; an echo moved by one voxel gives 1 and 0.06.
DISPLACED, EXPLAINED = 0.8, 0.03
WITH_A_FAULT = 0.4  # the most confidence that is left when a fault spoils the whole image

# --- Naming a fault
ANY_PAIR_UP_TO = 6  # echoes; among more, only neighbours are exchanged
# The share of the cost that undoing a fault must get below: alone, beside a fault found by other
# means, and for an offset. Water fits at any field strength, and a phantom of it reaches 0.61.
BETTER, FAR_BETTER, BETTER_WITHOUT_OFFSET = 0.5, 0.25, 0.65
NOTICEABLE = 0.005  # an offset, as a share of bright tissue
FITTED = 0.2  # the most that the fit may leave of the energy without the offset, or all is noise

# --- Valid voxels
DOUBTFUL = 0.5  # a swap confidence
HOPELESS, CERTAIN = 0.1, 0.9  # confidences that noise hardly brings to `DOUBTFUL`
# With a larger deviation of PDFF, simulated livers read over two points high. The limit has halved
# at this R2*, where a pooled field makes the deviation too small.
PDFF_STD, HALVED_AT = 0.12, 900.0
R2STAR_STD, R2STAR_SHARE = 45.0, 0.2  # 1/s, and of R2* on top; more biases it, as it is positive
# A pure voxel of some energy has this much more deviation of PDFF than a fatty liver's.
PURE_VOXEL_MARGIN = 1.4
# A weak voxel's own deviation still decides above and below these multiples of the limit, which its
# noise hardly brings it to. From 0.8, a valid mean is 2 points off.
OWN_PDFF_STD_DECIDES = (3.0, 0.6)
# 1/s, and of R2* on top, for a pooled fit above `SLOW_DECAY`; with 0.1, valid means are 17% low.
POOLED_R2STAR_STD, POOLED_R2STAR_SHARE, SLOW_DECAY = 25.0, 0.06, 200.0
PRECISE_R2STAR = 0.15  # of its own limit: a voxel with less deviation needs no pool to vouch for it
SEEN = 9.5  # σ² in the first two echoes, which noise passes in one voxel of twenty
NEAR_SILICONE = 0.1  # of silicone's shift, or half a ppm: a swap lies three times as far
WORTH_A_LOOK = 0.002  # of the tissue; the rim of an implant of 3% has four times as much

# --- Warnings
LARGE_REGION, FEWEST_VOXELS = 0.03, 50  # of the tissue; sound scans without a swap reach 0.02
# Lungs and ghosts decay fast too, but in bands: a square of this share of the image's width is
# at most 85% full of them.
ORGAN, FULL = 1 / 6, 0.9
DECAY_PER_ECHO = 0.65  # R2* times the spacing to advise; at 1, R2* stays invalid at SNR 40
ALL_IN_DOUBT, HARDLY_ANY = 0.9, 0.03  # noise alone makes one voxel in a hundred visible
JUMP, FEW_JUMPS = 1 / 3, 0.2  # of the fat shift, and of a region's border
SURE_TO_HOLD = 0.25  # of a region in doubt: with less sure tissue, that may be sure by chance
AT_EDGE = 0.005  # the share of tissue in the outer twentieth of the search that raises a warning
