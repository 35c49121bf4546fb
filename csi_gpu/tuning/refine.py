"""The descent, and what holds weak voxels."""

# --- Steps
# A voxel rests after a step below this many Hz, or once about a twentieth of its deviation is left.
AT_REST_HZ = 0.005
AT_REST_VARIANCE_SHARE = 1e-3
# A step leaves a share of itself to do. In 99% of real tissue, its square is below this times the
# objective per energy.
STEP_REMAINDER_FACTOR = 60.0
LEAST_STEP_REMAINDER = 0.01
STEP_DAMPING = 0.2  # of the typical curvature; keeps a step within the main lobe of the residual
VISIBLE_DECAY = 5.0  # beyond exp(−5) at the last echo that a fit needs, R2* is not measurable
FAINTEST_ENERGY = 1e-12  # relative to bright tissue; below it a voxel's steps slow down
# The same under a bound. A projection is slow to push strong voxels through weak ones.
FAINTEST_ENERGY_UNDER_BOUND = 1e-2
UNSETTLED_HZ = 0.05  # a step beyond a voxel's deviation by less than this is rounding

# --- Weak signal
# A voxel needs pooling fully up to the first ratio ‖s‖/σ, and not at all from the second, where its
# own fit is unbiased and reaches the Cramér–Rao bound.
WEAK_SNR = 10.0
STRONG_SNR = 16.0
# It also needs it from a deviation of R2* of so many 1/s plus a share of R2*. The limit at zero
# then raises a muscle's 30/s by under 1%.
HARMLESS_R2STAR_STD = 11.5
HARMLESS_R2STAR_STD_SHARE = 0.1
HARMLESS_UP_TO_R2STAR = 400.0  # beyond it, the share adds no more
FULL_NEED_STD_RATIO = 1.6  # times the harmless deviation, at which pooling is needed fully
FIELD_SPREAD_HZ = 10.0  # Hz; with 6 or 20, noisy real scans score lower
R2STAR_SPREAD = 15.0  # 1/s; 10 to 30 read alike
R2STAR_SPREAD_SHARE = 0.05  # of R2*, on top of that
# A voxel's need is judged at an R2* this far from its own to its pool's. At 0, those that are low
# by chance are held more, which raises a mean by 4%; at 1, a mean falls by as much.
NEED_FROM_POOL = 0.4
# The variance of narrow pools in uniform tissue, over that of a linear fit.
POOLED_VARIANCE_RATIO = 1.4
SURPRISING_DEVIATIONS = 3.0  # at which a prior counts half; without it, three echoes swap at edges
MERE_NOISE_RATIOS = (1.4, 2.0)  # times the mean norm of noise; air hardly ever passes the first
TISSUE_R2STAR = 30.0  # 1/s, the low end for soft tissue
# Times the typical variance; more sharpens the field's wraps beside the lungs.
NOISIEST_VARIANCE_RATIO = 1.2
UNSETTLED_VOXEL_SHARE = 0.01  # the share of voxels that may still be moving in a converged result
BOUND_SLACK_HZ = 3.0  # Hz per voxel that the automatic bound allows beyond the guide's gradient

# --- A caller's bound
NEARNESS_DECAY_PER_VOXEL = 0.99  # per voxel; any factor below 1 ranks distances alike
BLENDING_MEMORY = 0.95  # of a running mean; with 0.8, enforcing a bound takes twice as long
BOUND_MARGIN_IN_AIR = 0.005  # of a bound; aiming at it exactly takes twice the iterations
# A caller's bound may reshape the whole field. Many short steps fit better than few long ones.
BOUND_STEPS = 10
BOUND_DUAL_ITERATIONS = 6
# If tissue then still exceeds it by this many Hz on average, the bound is tight and needs more.
TIGHT_BOUND_EXCESS_HZ = 0.01
TIGHT_BOUND_STEPS = 8
TIGHT_BOUND_DUAL_ITERATIONS = 32

# --- Pooling
POOLED_ECHOES = 6  # later ones are noise in a fast decay, and their products fill the memory
# The width in blocks is the deviation of R2* over so many 1/s plus that share of R2*, or the last
# over ‖s‖²/σ². Wider pools let the slope of the field raise a normal liver's R2* by over a tenth.
WIDTH_PER_DEVIATION = 29.0
WIDTH_PER_R2STAR = 0.06
WIDTH_TIMES_SNR2 = 200.0
NARROWEST_POOL_BLOCKS = 1.5  # in the plane
WIDEST_POOL_BLOCKS = 12.0  # at 7, a slice's iron reads a fifth too low
DEEPEST_POOL_SLICES = 3.0  # slices; a first echo at 0.8 σ needs them to be seen at all
EDGE_DEVIATIONS = 2.5  # a step of energy that halves a link; 2 to 5 read alike
# Beside 1 for a weak voxel; at 0.3, a vertebra's rim lowers its R2* by 5%.
STRONG_VOXEL_WEIGHT = 0.15
RINGING_CONTRAST = 4.0  # of energies, at which a block counts half; with more, iron reads too low
SWEPT_VARIANCE_FACTOR = 0.7  # gives the variance after a sweep there and back, to 10% at any width
# Voxels share the ringing of the tissue around, so a pool never counts as more than this many.
MOST_POOLED_VOXELS = 100.0
DARK_DEVIATIONS = 4.0  # of a block's energy; with less, stray noise is pooled, which takes time
# Σ² that one voxel may add, so that no few voxels pass for faint tissue.
MOST_FADING_PER_VOXEL = 8.0
FADING_DEVIATIONS = 3.0  # air is pooled from here; 2 to 4 find the same livers

# --- The pooled fit
POWER_STEPS = 2  # without the noise on the diagonal, the other eigenvalues are near zero
POOLED_STEPS = 3  # from 2 to 8, no mean moves by 1%
NOISE_MAP_MARGIN = 1.3  # by which the noise map may be too low; 1 to 3 read alike
PRESENT_DEVIATIONS = (2.0, 3.0)  # between which a signal appears; pure noise gives about 2
BOUND_DEVIATIONS = 2.0  # by which an echo may be larger than it seems
# The lines have merged as their width and a voxel's deviation pass these shares of the fat shift.
# From less, marrow and dephased fat turn into water with three echoes.
MERGED_LINES_IN_SWAPS = (0.25, 0.4)
UNSURE_FIELD_IN_SWAPS = (0.08, 0.15)
WATER_ADVANTAGE = 6.0  # in χ²; 6 and 15 read alike
