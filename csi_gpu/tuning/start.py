"""The global start: which field each voxel takes."""

# --- Air
# Voxels to either side in the plane. With less, dark tissue between bright organs passes for air.
AIR_REACH = 4
# The mean energy around a voxel of air may be this much above that of noise: three deviations with
# six echoes. With more, a few voxels of dim tissue pass for air.
ABOVE_NOISE = 1.28

# --- Neighbourhoods
ALIKE = 2.0  # slices may differ this much more than neighbours in the plane, by anatomy alone
NO_DIFFERENCE = 1e-4  # a variance, relative to bright tissue, that counts as no difference

# --- The search
R2STARS = (40.0, 140.0, 350.0, 800.0)  # tried on the grid, in 1/s
POINTS_PER_LOBE = 5.0  # grid points per 1/(last − first echo time)
POINTS_PER_SWAP = 5.0  # resolves the two minima where water and fat are nearly in phase
FEWEST_POINTS, MOST_POINTS, TWO_ECHO_POINTS = 24, 2048, 64
MOST_CANDIDATES = 6
SETTLED_DECAY = 0.4  # a step of R2* times the train's length; without a limit, 400/s swaps livers
MOST_ECHOES = 12  # later echoes sharpen the minima but hardly reorder them
JITTER = 0.015  # of the spacing; times this close to a grid repeat well enough to be unwrapped
# Without a period, the search reaches 1/(mean spacing) to either side of zero, and at least this.
# Without spare echoes every alias fits exactly, and a wide search would crowd out the true field.
REACH_PPM, REACH_HZ, REACH_HZ_WITHOUT_SPARE = 5.0, 1100.0, 700.0
PHASE_PENALTY = 0.025  # without spare echoes many fits are exact, and only the amounts rank them
# The share of its belief that a voxel passes on, in each round of messages. Tree reweighting (½)
# needs some 40 rounds on real scans for what 0.9 does in 6. Only an implant's rim tells it from
# water, so with such species the first rounds pass everything, however far.
SHARES, FAR_SHARES = (0.9,) * 6, (1.0, 1.0, 0.9, 0.9, 0.9, 0.9)
RARE_PRIOR = 0.001  # pure water and pure silicone fit each other exactly; the commoner one wins
FAT_PRIOR = 1.5e-4  # under fast decay, multi-peak fat mimics water better than water mimics fat
# Fat's many peaks also soak up what no species explains, such as the fields of two tissues in one
# voxel. With less, swaps beside the lungs grow once the echoes are corrected.
OVERFIT = 3.0
OFF_CENTRE = 2e-4  # per period²; breaks the exact ties of one-peak spectra
POOLED, UNPOOLED = 20.0, 50.0  # the ratios ‖s‖/σ between which pooling fades out
CLEAR_PENALTY = 0.02  # of the energy; from 0.005 to 0.03 the same simulations come out right
GOOD_FIT = 0.01  # the share of the energy that a right fit leaves in a real scan
NOISE_AT_MOST = 5  # σ² per echo that a residual of noise all but never reaches
NEGATIVE_AMPLITUDE = 0.05  # cost per unit of −water·fat; tissue holds no negative amounts

# --- The choice among candidates
# In squared units, of which a swap is about 0.1. Real jumps at air cost no more than a swap. Small
# ones must be free, or the candidate whose field is less noisy would win whole organs.
LARGEST_JUMP, NOISE_JUMP = 0.1, 0.01
# Beyond this energy a voxel gains little weight, as its errors are the model's and not the noise's.
# Else a step of the field is drawn towards darker tissue, and swaps all that lies between.
BRIGHT_ENOUGH = 0.1
TIE = 0.002  # residuals closer than this share of the energy are within the grid's error
MEMORY = 0.85  # how much evidence survives one voxel: it is pooled over about six
BY_CHANCE = 0.5  # a contrast below minus this counts against a voxel, whatever its neighbours say
CONVINCING = 0.15  # the mean contrast of residuals that gives a confidence of 1 − 1/e
SMOOTHNESS = 4.0  # weight of a field jump against the residual; 2 to 8 score alike
# The share of the weight that may change its label in the last round; at 0.001 real scans suffer.
LABELS_AT_REST = 3e-4

# --- Unwrapping
# Edges with a squared step, in periods, below this are free. A smooth organ is then entered at
# one place and moves as a whole; with any cost, two ways in would meet in its middle.
SAFE = 0.002
WEAK_VARIANCE = 0.05  # no edge between weak voxels is free, so each follows the nearest tissue
# The share and number of voxels that may change in the last round. On real scans, later rounds move
# only some tens of bright voxels.
SETTLED, MOST_UNSETTLED = 0.015, 2000
