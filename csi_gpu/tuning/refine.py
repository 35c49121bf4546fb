"""The descent, and what holds weak voxels."""

# --- Steps
# A voxel rests after a step below this many Hz, or once about a twentieth of its deviation is left.
AT_REST, BESIDE_SCATTER = 0.005, 1e-3
# A step leaves a share of itself to do. In 99% of real tissue, its square is below this times the
# objective per energy.
LEFT, LEAST_LEFT = 60.0, 0.01

# --- Weak signal
# A voxel needs pooling fully up to the first ratio ‖s‖/σ, and not at all from the second, where its
# own fit is unbiased and reaches the Cramér–Rao bound.
WEAK, STRONG = 10.0, 16.0
# It also needs it from a deviation of R2* of so many 1/s plus that share of R2*, up to that R2*;
# fully at `FULL_NEED` times as much. The limit at zero then raises a muscle's 30/s by under 1%.
HARMLESS_R2STAR_STD, HARMLESS_SHARE, HARMLESS_UP_TO, FULL_NEED = 11.5, 0.1, 400.0, 1.6
FIELD_SPREAD = 10.0  # Hz; with 6 or 20, noisy real scans score lower
R2STAR_SPREAD, R2STAR_SPREAD_SHARE = 15.0, 0.05  # 1/s, and of R2* on top; 10 to 30/s read alike
# A voxel's need is judged at an R2* this far from its own to its pool's. At 0, those that are low
# by chance are held more, which raises a mean by 4%; at 1, a mean falls by as much.
NEED_FROM_POOL = 0.4
POOLED_SCATTER = 1.4  # the variance of narrow pools in uniform tissue, over that of a linear fit
SURPRISING_DEVIATIONS = 3.0  # at which a prior counts half; without it, three echoes swap at edges
MERE_NOISE = (1.4, 2.0)  # times the mean norm of noise; air hardly ever passes the first
TISSUE_R2STAR = 30.0  # 1/s, the low end for soft tissue
NOISIEST = 1.2  # times the typical variance; more sharpens the field's wraps beside the lungs
UNSETTLED = 0.01  # the share of voxels that may still be moving in a converged result
SLACK = 3.0  # Hz per voxel that the automatic bound allows beyond the guide's gradient

# --- A caller's bound
FADING = 0.99  # per voxel; any factor below 1 ranks distances alike
BLENDING = 0.95  # of a running mean; with 0.8, enforcing a bound takes twice as long
MARGIN_IN_AIR = 0.005  # of a bound; aiming at it exactly takes twice the iterations

# --- Pooling
POOLED_ECHOES = 6  # later ones are noise in a fast decay, and their products fill the memory
# The width in blocks is the deviation of R2* over so many 1/s plus that share of R2*, or the last
# over ‖s‖²/σ². Wider pools let the slope of the field raise a normal liver's R2* by over a tenth.
WIDTH_PER_DEVIATION, WIDTH_PER_R2STAR, WIDTH_TIMES_SNR2 = 29.0, 0.06, 200.0
NARROWEST, WIDEST = 1.5, 12.0  # blocks in the plane; at 7, a slice's iron reads a fifth too low
DEEPEST = 3.0  # slices; a first echo at 0.8 σ needs them to be seen at all
EDGE_DEVIATIONS = 2.5  # a step of energy that halves a link; 2 to 5 read alike
STRONG_WEIGHT = 0.15  # beside 1 for a weak voxel; at 0.3, a vertebra's rim lowers its R2* by 5%
RINGING_CONTRAST = 4.0  # of energies, at which a block counts half; with more, iron reads too low
SHARED_NOISE = 0.7  # gives the variance after a sweep there and back, to 10% at any width
# Voxels share the ringing of the tissue around, so a pool never counts as more than this many.
MOST_VOXELS = 100.0
DARK_DEVIATIONS = 4.0  # of a block's energy; with less, stray noise is pooled, which takes time
MOST_FADING = 8.0  # σ² that one voxel may add, so that no few voxels pass for faint tissue
FADING_DEVIATIONS = 3.0  # air is pooled from here; 2 to 4 find the same livers

# --- The pooled fit
POOLED_STEPS = 3  # from 2 to 8, no mean moves by 1%
NOISE_MAP_MARGIN = 1.3  # by which the noise map may be too low; 1 to 3 read alike
PRESENT_DEVIATIONS = (2.0, 3.0)  # between which a signal appears; pure noise gives about 2
BOUND_DEVIATIONS = 2.0  # by which an echo may be larger than it seems
# The lines have merged as their width and a voxel's deviation pass these shares of the fat shift.
# From less, marrow and dephased fat turn into water with three echoes.
MERGED_LINES_IN_SWAPS, UNSURE_FIELD_IN_SWAPS = (0.25, 0.4), (0.08, 0.15)
WATER_ADVANTAGE = 6.0  # in χ²; 6 and 15 read alike
