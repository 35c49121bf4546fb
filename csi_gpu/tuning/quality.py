"""The noise, the check of the model, the valid voxels and the warnings."""

# --- Noise
# The energy per echo from which a voxel counts in full: tissue outvotes air.
FULL_VOTE_ENERGY = 0.02
# The weight of a voxel's own residual, which matters only if it has no neighbours.
LONE_VOXEL_WEIGHT = 1e-6
# A fit chases pure noise, and leaves about half of it. So where the whole signal is under twice
# the noise found, that noise counts double; the correction has faded out at four times.
ONLY_NOISE_RATIO = 2**0.5
MORE_THAN_NOISE_RATIO = 2.0
DIMMEST_TISSUE_ENERGY = 4e-4  # energy relative to bright tissue; ghosts and ringing lie below it
NOISE_DISTANCES = (1, 2, 4, 8)  # twofold interpolation frees voxels at 2, and common filters at 4
# A variance that grows by less than this, at twice the distance, has levelled off.
LEVEL_VARIANCE_RATIO = 1.12
EXACT_FIT_ENERGY_SHARE = 1e-4  # what the search's quadratic model may leave of an exact fit
USUAL_TISSUE_SHARE = 0.3  # of an image; the real scans have from a quarter to a half

# --- The check of the model
# Of the first echo's energy in bright tissue; lungs and ghosts lie below it.
VISIBLE_ENERGY_SHARE = 0.15**2
VISIBLE_ENERGY_OVER_NOISE = 9.0  # times σ²; one voxel of air in a hundred exceeds it
# A residual is beyond noise at this many times its mean square, and beyond ordinary scans at this
# share of the energy: the sound ones tried exceed both in at most 14% of their tissue.
MISFIT_OVER_NOISE = 3.0
MISFIT_ENERGY_SHARE = 0.03
MILD_MISFIT_OVER_NOISE = 2.25
MILD_MISFIT_ENERGY_SHARE = 0.0036
# A field this uncertain, as a share of the fat shift, cannot tell the species.
BLURRED_FIELD_STD_IN_SWAPS = 0.2
# A fat fraction from which a voxel is no witness of motion or of a phase error.
FATTY_FRACTION = 0.6
# The share of it that still counts, or a few lean voxels would decide alone.
FAT_MISFIT_WEIGHT = 0.1
SLOPE_REACH_VOXELS = 2  # voxels to either side, over which an edge's slope is taken
# Shares of the tissue. The check fails if this much is beyond noise and ordinary scans, where sound
# ones reach 0.14. Likely faults are tried from less: of that, of doubt, or of a mild misfit when
# the sign is not confirmed or a correction may hide a fault.
MISFITTING_TISSUE_SHARE = 0.25
SUSPECT_TISSUE_SHARE = 0.15
DOUBTFUL_TISSUE_SHARE = 0.2
MILDLY_MISFITTING_TISSUE_SHARE = 0.2
# Voxels by which an echo may seem displaced, or the share of the misfit that this may explain.
# Sound scans reach 0.35 and 0.02; an echo moved by one voxel gives 1 and 0.06.
DISPLACED_VOXELS = 0.8
DISPLACED_MISFIT_SHARE = 0.03
# The most confidence that is left when a fault spoils the whole image.
CONFIDENCE_WITH_A_FAULT = 0.4

# --- Naming a fault
MOST_ECHOES_FOR_ANY_EXCHANGE = 6  # echoes; among more, only neighbours are exchanged
# The share of the cost that undoing a fault must get below: alone, beside a fault found by other
# means, and for an offset. Water fits at any field strength, and a phantom of it reaches 0.61.
FAULT_COST_RATIO = 0.5
SECOND_FAULT_COST_RATIO = 0.25
OFFSET_COST_RATIO = 0.65
NOTICEABLE_OFFSET = 0.005  # an offset, as a share of bright tissue
# The most that the fit may leave of the energy without the offset, or all is noise.
MISFIT_SHARE_WITHOUT_OFFSET = 0.2
# Trial factors of the fat's frequency. Cold fat lies between the next two, as real bodies do.
FREQUENCY_FACTORS = (
    *(0.18, 0.36, 0.47, 0.56, 0.66, 0.74, 0.82, 0.92),
    *(1.08, 1.22, 1.35, 1.55, 1.85, 2.1, 2.6, 5.2),
)
LEAST_POSSIBLE_FREQUENCY_FACTOR = 0.85
MOST_POSSIBLE_FREQUENCY_FACTOR = 1.15
USUAL_FIELD_TOLERANCE = 0.15  # the steps of those factors; within it a usual magnet is named

# --- Valid voxels
DOUBTFUL_CONFIDENCE = 0.5  # a swap confidence
# Noise hardly brings these two to `DOUBTFUL_CONFIDENCE`.
HOPELESS_CONFIDENCE = 0.1
CERTAIN_CONFIDENCE = 0.9
# With a larger deviation of PDFF, simulated livers read over two points high. The limit has halved
# at this R2*, where a pooled field makes the deviation too small.
VALID_PDFF_STD = 0.12
PDFF_STD_HALVING_R2STAR = 900.0
VALID_R2STAR_STD = 45.0  # 1/s; more biases R2*, which is positive
VALID_R2STAR_STD_SHARE = 0.2  # of R2*, on top of that
# A pure voxel of some energy has this much more deviation of PDFF than a fatty liver's.
PURE_VOXEL_MARGIN = 1.4
# A weak voxel's own deviation still decides above and below these multiples of the limit, which its
# noise hardly brings it to. From 0.8, a valid mean is 2 points off.
OWN_PDFF_STD_DECIDES = (3.0, 0.6)
# 1/s, and of R2* on top, for a pooled fit above `SLOW_R2STAR`; with 0.1, valid means are 17% low.
POOLED_R2STAR_STD = 25.0
POOLED_R2STAR_STD_SHARE = 0.06
SLOW_R2STAR = 200.0
FAST_R2STAR = 250.0  # 1/s; a normal liver stays under a third of it
# Of its own limit: a voxel with less deviation needs no pool to vouch for it.
PRECISE_R2STAR_SHARE = 0.15
# Σ² in the first two echoes, which noise passes in one voxel of twenty.
FIRST_ECHOES_OVER_NOISE = 9.5
SILICONE_TOLERANCE_SHARE = 0.1  # of silicone's shift, or half a ppm: a swap lies three times as far
SILICONE_RIM_SHARE = 0.002  # of the tissue; the rim of an implant of 3% has four times as much
SILICONE_RIM_VOXELS = 3  # across which silicone is compared with sure tissue, beyond their mixture
SILICONE_APART_TOLERANCES = 2.5  # by which its line must miss the aliases of water and fat
THIRD_ECHO_OVER_NOISE = 2.2  # σ² for a fast decay to count as followed; noise has a median of 1.4

# --- Warnings
LARGE_REGION_SHARE = 0.03  # of the tissue; sound scans without a swap reach 0.02
LARGE_REGION_VOXELS = 50
# Lungs and ghosts decay fast too, but in bands: a square of this share of the image's width is
# at most 85% full of them.
ORGAN_WIDTH_SHARE = 1 / 6
ORGAN_FILL_SHARE = 0.9
DECAY_PER_ECHO = 0.65  # R2* times the spacing to advise; at 1, R2* stays invalid at SNR 40
NEARLY_ALL_TISSUE_SHARE = 0.9
HARDLY_ANY_VISIBLE_SHARE = 0.03  # noise alone makes one voxel in a hundred visible
FIELD_JUMP_IN_SWAPS = 1 / 3
JUMPING_BORDER_SHARE = 0.2  # of a region's border
# Of a region in doubt: with less sure tissue, that may be sure by chance.
SURE_TISSUE_SHARE_TO_HOLD = 0.25
# A warning is raised if this share of the tissue lies beyond that share of the search's reach.
AT_EDGE_TISSUE_SHARE = 0.005
EDGE_OF_SEARCH_SHARE = 0.95
# Voxels across the square in which most must be marked, since every scan misfits along thin rims.
# Iron must be a thick region anyway, so its square need not wear away a faint organ.
REGION_SMOOTHING_VOXELS = 5
IRON_SMOOTHING_VOXELS = 3
IRON_LOST_PDFF_SHARE = 0.25  # of a region; with less, its valid mean is still near the truth
IRON_LOST_R2STAR_SHARE = 0.4  # of a region; from here on only a lower bound is given
ADVISED_FIRST_ECHO_SHARE = 0.75  # of the present one at most, so that the advice is a change
