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
FEWEST_POINTS, MOST_POINTS, TWO_ECHO_POINTS = 16, 2048, 64
MOST_CANDIDATES = 6
SETTLED_DECAY = 0.4  # a step of R2* times the train's length; without a limit, 400/s swaps livers
MOST_ECHOES = 12  # later echoes sharpen the minima but hardly reorder them
JITTER = 0.015  # of the spacing; times this close to a grid repeat well enough to be unwrapped
# Without a period, the search reaches 1/(mean spacing) to either side of zero, and at least this.
# Without spare echoes every alias fits exactly, and a wide search would crowd out the true field.
REACH_PPM, REACH_HZ, REACH_HZ_WITHOUT_SPARE = 5.0, 1100.0, 700.0
PHASE_PENALTY = 0.025  # without spare echoes many fits are exact, and only the amounts rank them
RARE_PRIOR = 0.001  # pure water and pure silicone fit each other exactly; the commoner one wins
FAT_PRIOR = 1.5e-4  # under fast decay, multi-peak fat mimics water better than water mimics fat
# Fat's many peaks also soak up what no species explains, such as the fields of two tissues in one
# voxel. With less, swaps beside the lungs grow once the echoes are corrected.
OVERFIT = 3.0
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
SMOOTHNESS = 3.0  # weight of a field jump against the residual; 3 and 4 score alike
# The share of its belief that a voxel passes on, in each round of messages. At 0.9 beliefs harden
# in a few rounds, walls and all. Where the data are near a tie, twelve rounds of tree reweighting
# (½) first let a whole region vote; with eight, real thighs keep a wall. Only an implant's rim
# tells it from water, so with such species the first rounds pass everything, however far.
SHARES = (0.9,) * 3
PATIENT_SHARES = (0.5,) * 12 + (0.9,) * 2
FAR_SHARES = (1.0, 1.0, 0.9, 0.9, 0.9, 0.9)
FINER_SHARES = (0.9, 0.9)  # below the coarsest level; a third round changes no score

# --- Ties
# The cost per energy of a field far from zero. With two echoes it has to outweigh `FAT_PRIOR`. With
# three, more than twice this overrules the little that simulated thighs show of a real offset.
OFF_RESONANCE, OFF_RESONANCE_WITH_TWO_ECHOES = 5e-5, 2.5e-4
TIE_PER_MISFIT = 0.15  # on top of that; without it, a real thigh's fattest slice swaps as a whole
SHIM_PPM = 0.35  # what a shim leaves in most of a body; more swaps limbs that lie in a steep ramp

# --- The pyramid
# Voxels across the coarsest level, at most. Spare echoes outvote a wall on their own, and a steep
# field at 7 T needs the finer blocks. Near a tie, 28 to 47 score alike, and from 48 walls remain.
COARSEST_WIDTH, COARSEST_WIDTH_NEAR_TIES = 48, 40
# A block's contact lies this far from its darkest voxel's energy to their mean. At 1, a heart is
# drawn to the field of the liver beyond the lung.
CONTACT_ACROSS_GAPS = 0.1
# The weight of a jump from the level above. Real thighs swap below 0.025; above 0.04, three echoes
# can no longer overrule it in a heart.
INHERITANCE = 0.035
# A finer level searches where the evidence is below the first, the field steps by more than the
# second, or the fit leaves more than the third share of the energy. Each may be halved or doubled.
SURE_EVIDENCE, SEAM_IN_SWAPS, MISFIT_TO_SEARCH = 0.3, 0.25, 0.003
NOISE_TO_FOLLOW = 5.0  # σ² per echo up to which a voxel is never searched; 3 to 10 score alike

# --- The evidence of a region
ABSTENTION = 0.003  # the squared contrast at which a voxel half abstains, above model errors
REGION_CREDIT = 2.0  # a region's mean has no noise, so half a voxel's contrast is as convincing
# A region that lies at the water's frequency is then just valid if its echoes say nothing. One far
# from it loses as much, since steep fields in fat can fake a little evidence.
RESONANCE_CREDIT = 0.2
REGION_ENDS_IN_SWAPS = (0.15, 0.35)  # steps of the field between which a link fades
GAP_ENERGY = 0.25  # a fall to less than this share weakens it; opposed borders keep a third

# --- Unwrapping
# Wider images are unwrapped on blocks. Over a body, a field that steps by half a period between
# two of these blocks has dephased the signal within them.
UNWRAPPED_WIDTH = 128
# Edges with a squared step, in periods, below this are free. A smooth organ is then entered at
# one place and moves as a whole; with any cost, two ways in would meet in its middle.
SAFE = 0.004
WEAK_VARIANCE = 0.05  # no edge between weak voxels is free, so each follows the nearest tissue
# The share and number of voxels that may change in the last round. On real scans, later rounds move
# only some tens of bright voxels.
SETTLED, MOST_UNSETTLED = 0.015, 2000
DIM_BLOCK = 0.2  # periods by which a voxel prefers a bright block to a dark one
