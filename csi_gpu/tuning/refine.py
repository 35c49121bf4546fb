"""The descent, and what holds weak voxels and those of fast decay."""

# --- Steps
# A voxel rests after a step below this many Hz, or once about a twentieth of its deviation is left.
AT_REST, BESIDE_SCATTER = 0.05, 1e-3
# A step leaves a share of itself to do. In 99% of real tissue, its square is below this times the
# objective per energy.
LEFT, LEAST_LEFT = 60.0, 0.01

# --- Weak signal
# Neighbours count fully up to the first ratio ‖s‖/σ, and not at all from the second, where a
# voxel's own fit is unbiased and reaches the Cramér–Rao bound.
WEAK, STRONG = 10.0, 16.0
FIELD_SPREAD = 10.0  # Hz by which a voxel's true field may differ from its neighbours' mean
R2STAR_SPREAD = 20.0  # the same for R2*, in 1/s
TISSUE_R2STAR = 30.0  # 1/s, the low end for soft tissue
NOISIEST = 1.5  # times the typical variance; more sharpens the field's wraps beside the lungs
UNSETTLED = 0.01  # the share of voxels that may still be moving in a converged result
SLACK = 3.0  # Hz per voxel that the automatic bound allows beyond the guide's gradient

# --- A caller's bound
FADING = 0.99  # per voxel; any factor below 1 ranks distances alike
BLENDING = 0.95  # of a running mean; with 0.8, enforcing a bound takes twice as long
MARGIN_IN_AIR = 0.005  # of a bound; aiming at it exactly takes twice the iterations

# --- Fast decay
# A voxel is loose from the first value to fully so at the second: by its window's R2* in
# 1/s, and by the deviation of its field, as a share of the fat shift.
FAST, FASTER = 540.0, 640.0
UNSURE, MORE_UNSURE = 0.04, 0.08
FIELD_IN_WINDOW = 10.0  # Hz by which a voxel's true field may differ from its window's
EVEN_WEIGHT = 20.0  # Hz; more precise voxels count no more, or a window's mean would be its edge's
R2STAR_IN_WINDOW = 0.05  # as a share of the window's
ROUNDS = 8  # R2* of 1000/s has then come within 3%, and the field within 15 Hz
WORTH_POOLING = 0.02  # the share of the visible voxels; edges at air stay below it

# --- Water alone
# Signals in units of σ. Late echoes count as gone up to the first, which noise hardly ever passes,
# and not at all from the second; with more, the rim of the tissue around lowers R2*.
GONE, NOT_GONE = 3.0, 4.0
# Of the echoes after the second: between the first two values the fit with fat takes over, which in
# simulation is then as good. Below the third, no voxel knows its own R2*.
WATER_ALONE, WITH_FAT, TOO_WEAK = 0.55, 0.95, 2.0
WATER_SPREAD = 0.1  # of R2*, mostly by the fat that was left out
