"""The global start: which field each voxel takes."""

# --- Air
# Voxels to either side in the plane. With less, dark tissue between bright organs passes for air.
AIR_REACH_VOXELS = 4
# The mean energy around a voxel of air may be this much above that of noise: three deviations with
# six echoes. With more, a few voxels of dim tissue pass for air.
AIR_ENERGY_OVER_NOISE = 1.28

# --- Echo times
# The share of the even times' cost that the given ones must get below. Uneven times fit noise and
# echo errors a little better by the choice of aliases alone.
GIVEN_TIMES_COST_RATIO = 0.9

# --- Neighbourhoods
# Slices may differ this much more than neighbours in the plane, by anatomy alone.
SLICE_DIFFERENCE_RATIO = 2.0
NEGLIGIBLE_VARIANCE = 1e-4  # a variance, relative to bright tissue, that counts as no difference

# --- The search
GRID_R2STARS = (40.0, 140.0, 350.0, 800.0)  # tried on the grid, in 1/s
POINTS_PER_LOBE = 5.0  # grid points per 1/(last − first echo time)
POINTS_PER_SWAP = 5.0  # resolves the two minima where water and fat are nearly in phase
FEWEST_GRID_POINTS = 16
MOST_GRID_POINTS = 2048
TWO_ECHO_GRID_POINTS = 64
MOST_CANDIDATES = 6
SETTLED_DECAY = 0.4  # a step of R2* times the train's length; without a limit, 400/s swaps livers
MOST_SEARCHED_ECHOES = 12  # later echoes sharpen the minima but hardly reorder them
# Of the spacing; times this close to a grid repeat well enough to be unwrapped.
PERIODIC_JITTER_SHARE = 0.015
MOST_STEPS_IN_A_SPACING = 8  # of that grid; a finer one has a period beyond any search
LEAST_SWAP_IN_PERIODS = 0.1  # where fat aliases onto water, so that the grid stays finite
# Without a period, the search reaches 1/(mean spacing) to either side of zero, and at least this.
# Without spare echoes every alias fits exactly, and a wide search would crowd out the true field.
REACH_PPM = 5.0
REACH_HZ = 1100.0
REACH_HZ_WITHOUT_SPARE = 700.0
PHASE_PENALTY = 0.025  # without spare echoes many fits are exact, and only the amounts rank them
RARE_PRIOR = 0.001  # pure water and pure silicone fit each other exactly; the commoner one wins
FAT_PRIOR = 1.5e-4  # under fast decay, multi-peak fat mimics water better than water mimics fat
# Fat's many peaks also soak up what no species explains, such as the fields of two tissues in one
# voxel. With less, swaps beside the lungs grow once the echoes are corrected.
FAT_OVERFIT_COST = 3.0
CLEAR_PENALTY = 0.02  # of the energy; from 0.005 to 0.03 the same simulations come out right
GOOD_FIT_ENERGY_SHARE = 0.01  # the share of the energy that a right fit leaves in a real scan
MOST_RESIDUAL_OVER_NOISE = 5  # σ² per echo that a residual of noise all but never reaches
NEGATIVE_AMPLITUDE_COST = 0.05  # cost per unit of −water·fat; tissue holds no negative amounts
SPARE_CANDIDATE_COST = 1.5  # of the energy; no fit leaves more, so this marks one that is absent
ASSESSING_STEPS = 2  # from a point of the grid; the second is taken only if R2* has moved far
LEADING_ECHOES_CONDITIONING = 0.5  # of all echoes'; with less, the search takes them all
# Steps that polish each voxel's fit. The global start has taken one already, whereas a caller's
# field may lie anywhere in its basin.
POLISHING_STEPS = 4
POLISHING_STEPS_FROM_GIVEN = 10

# --- The choice among candidates
JUMP_UNIT_IN_SWAPS = 3  # the unit of a jump is the period of the echoes, but at most this
# In squared units, of which a swap is about 0.1. Real jumps at air cost no more than a swap. Small
# ones must be free, or the candidate whose field is less noisy would win whole organs.
LARGEST_JUMP_COST = 0.1
FREE_JUMP_COST = 0.01
# Beyond this energy a voxel gains little weight, as its errors are the model's and not the noise's.
# Else a step of the field is drawn towards darker tissue, and swaps all that lies between.
FULL_WEIGHT_ENERGY = 0.1
# Residuals closer than this share of the energy are within the grid's error.
TIE_ENERGY_SHARE = 0.002
EVIDENCE_DECAY_PER_VOXEL = 0.85  # how much evidence survives one voxel: it is pooled over about six
# A contrast below minus this counts against a voxel, whatever its neighbours say.
CHANCE_CONTRAST = 0.5
CONVINCING_CONTRAST = 0.15  # the mean contrast of residuals that gives a confidence of 1 − 1/e
SMOOTHNESS_WEIGHT = 3.0  # weight of a field jump against the residual; 3 and 4 score alike
IMPOSED_FIELD_WEIGHT = 100  # times a voxel's weight: more than all its neighbours together
EVIDENCE_LOST_PER_JUMP = 50  # so that none passes a fifth of a swap's cost
EVIDENCE_PER_MARGIN = 10  # the most that a voxel keeps, for the margin of its beliefs
# The share of its belief that a voxel passes on, in each round of messages. At 0.9 beliefs harden
# in a few rounds, walls and all. Where the data are near a tie, twelve rounds of tree reweighting
# (½) first let a whole region vote; with eight, real thighs keep a wall. Only an implant's rim
# tells it from water, so with such species the first rounds pass everything, however far.
MESSAGE_SHARES = (0.9,) * 3
PATIENT_MESSAGE_SHARES = (0.5,) * 12 + (0.9,) * 2
FAR_MESSAGE_SHARES = (1.0, 1.0, 0.9, 0.9, 0.9, 0.9)
FINER_MESSAGE_SHARES = (0.9, 0.9)  # below the coarsest level; a third round changes no score

# --- Ties
# The cost per energy of a field far from zero. With two echoes it has to outweigh `FAT_PRIOR`. With
# three, more than twice this overrules the little that simulated thighs show of a real offset.
OFF_RESONANCE_COST = 5e-5
TWO_ECHO_OFF_RESONANCE_COST = 2.5e-4
TIE_PER_MISFIT = 0.15  # on top of that; without it, a real thigh's fattest slice swaps as a whole
SHIM_PPM = 0.35  # what a shim leaves in most of a body; more swaps limbs that lie in a steep ramp

# --- The pyramid
# Voxels across the coarsest level, at most. Spare echoes outvote a wall on their own, and a steep
# field at 7 T needs the finer blocks. Near a tie, 28 to 47 score alike, and from 48 walls remain.
COARSEST_WIDTH = 48
COARSEST_WIDTH_NEAR_TIES = 40
# A block's contact lies this far from its darkest voxel's energy to their mean. At 1, a heart is
# drawn to the field of the liver beyond the lung.
CONTACT_ACROSS_GAPS = 0.1
# The weight of a jump from the level above. Real thighs swap below 0.025; above 0.04, three echoes
# can no longer overrule it in a heart.
INHERITED_FIELD_WEIGHT = 0.035
# A finer level searches where the evidence is below the first, the field steps by more than the
# second, or the fit leaves more than the third share of the energy. Each may be halved or doubled.
SURE_EVIDENCE = 0.3
SEAM_IN_SWAPS = 0.25
MISFIT_TO_SEARCH = 0.003
NOISE_TO_FOLLOW = 5.0  # σ² per echo up to which a voxel is never searched; 3 to 10 score alike

# --- The evidence of a region
# The squared contrast at which a voxel half abstains, above model errors.
ABSTAINING_SQUARED_CONTRAST = 0.003
REGION_CREDIT = 2.0  # a region's mean has no noise, so half a voxel's contrast is as convincing
# A region that lies at the water's frequency is then just valid if its echoes say nothing. One far
# from it loses as much, since steep fields in fat can fake a little evidence.
RESONANCE_CREDIT = 0.2
REGION_ENDS_IN_SWAPS = (0.15, 0.35)  # steps of the field between which a link fades
GAP_ENERGY_SHARE = 0.25  # a fall to less than this share weakens it; opposed borders keep a third

# --- Unwrapping
# Wider images are unwrapped on blocks. Over a body, a field that steps by half a period between
# two of these blocks has dephased the signal within them.
UNWRAPPED_WIDTH = 128
# Edges with a squared step, in periods, below this are free. A smooth organ is then entered at
# one place and moves as a whole; with any cost, two ways in would meet in its middle.
FREE_SQUARED_STEP = 0.004
# No edge between weak voxels is free, so each follows the nearest tissue.
WEAK_VOXEL_VARIANCE = 0.05
# The share and number of voxels that may change in the last round. On real scans, later rounds move
# only some tens of bright voxels.
SETTLED_VOXEL_SHARE = 0.015
MOST_UNSETTLED_VOXELS = 2000
DIM_BLOCK_PERIODS = 0.2  # periods by which a voxel prefers a bright block to a dark one
# The rounds of sweeps between two checks for the end; a round follows two bends of a path. The
# first few checks are made on the device, and real scans seldom need more.
ROUNDS_BETWEEN_CHECKS = (1, 1, 1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16)
CHECKS_ON_THE_DEVICE = 4
# A part's mean takes every nth voxel of an image beyond each size, so that float32 can sum them.
MEAN_STRIDES = {0: 1, 1 << 13: 7, 1 << 21: 61, 1 << 25: 509, 1 << 28: 4093}
