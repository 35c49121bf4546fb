"""The errors of the echoes, the fat's own spectrum and the sign."""

# --- The estimate
LARGEST_LOG_GAIN = 0.7  # a polynomial runs wild outside the tissue that it was fitted to
# The model is wrong where there is fat, whose spectrum varies. So as a witness of the errors, a
# voxel is doubted by this share of its fat. From 0.15 to 0.6, simulated livers read alike.
FAT_MODEL_ERROR_SHARE = 0.3
# A fat fraction; in much less, a tissue's own misfit would pass for the spectrum.
RICH_FAT_FRACTION = 0.2
# Of the fat fraction to the next voxels of a sample, at which one counts half.
EDGE_FAT_FRACTION_STEP = 0.25
# A deviation, of the fat shift; beyond it a voxel may be lean by its noise.
WITNESS_FIELD_STD_IN_SWAPS = 0.04
# Later echoes have only the errors that they share by a readout or a shot.
ECHOES_WITH_OWN_ERRORS = 16
# A decay that is not exponential looks like a gain, and so does fat. So a gain must explain this
# much more for each spare value; the sound real scans reach two thirds of it.
GAIN_EVIDENCE_PER_SPARE_VALUE = 25.0
GAIN_PRIOR_STD = 0.03  # the real bipolar liver has half of it; a phase is likely within a radian
# Radians. The first moves PDFF by up to a quarter of a point. The second can change a basin or the
# sign, and between alternate echoes it shows a bipolar readout: other real scans reach 0.06.
NOTABLE_ERROR_RAD = 0.01
LARGE_ERROR_RAD = 0.1
# Neighbours share the model's error, so each of n voxels counts as n to the minus this power.
# With more, simulated errors of 0.02 rad are left in part; with less, noise alone gets corrected.
SHARED_ERROR_EXPONENT = 0.23
MOST_CORRECTION_STEPS = 10  # real scans take three or four
# The overfit penalty needs the noise, which is not yet known, so the estimate's basins are chosen
# with this share of `INCOHERENCE_COST` instead. More would swap noisy fat.
ESTIMATE_INCOHERENCE_SHARE = 0.25
WEIGHT_RIDGE = 1e-5  # of the largest weight; single-precision sums can leave it not quite positive
# What a gain must explain, in units of chance. The receiver's filter slopes along a readout, and a
# constant gain looks most like fat. Further evidence is asked of both unless a phase shows a
# bipolar readout; it fades with this power of that phase.
SLOPING_GAIN_FURTHER_EVIDENCE = 3
CONSTANT_GAIN_EVIDENCE = 2
OTHER_GAIN_CAUTION_SHARE = 1 / 3  # of the evidence for each spare value
BIPOLAR_EASING_EXPONENT = 8
# Where the species are hard to tell apart, a small misjudged error moves PDFF far. So the evidence
# needed doubles at this noise gain, which common protocols stay under, and then soars.
CAUTIOUS_NOISE_GAIN = 3
CAUTIOUS_NOISE_GAIN_EXPONENT = 12

# --- The start for a bipolar readout
TRIAL_PHASES = 8  # over half a turn
# The samples for the guess, over the estimate's. These follow an error of 20 rad.
GUESS_SAMPLE_RATIO_IN_A_SLICE = 0.5
GUESS_SAMPLE_RATIO_IN_A_VOLUME = 3
GUESS_RIDGE = 1e-5  # of the largest singular value; single-precision sums hold no more
# The share of the energy that the best fits must leave for a try. An error of many turns leaves
# 0.05 or more, and most sound scans under 0.02.
SUSPECT_MISFIT_SHARE = 0.025
INCOHERENCE_COST = 0.5  # a phase error can pass for fat, but only for fat out of phase with water
# A ratio of costs; an error of many turns gives 1, and sound scans above 3.
INDIFFERENT_COST_RATIO = 2.0
# The share of a cost that a guess must get below. The real bipolar liver gets 0.35.
GUESS_COST_RATIO = 0.8

# --- Three echoes
HARMFUL_PDFF_BIAS = 0.02  # of PDFF, as an RMS; sound real scans reach 0.006
# Deviations; displaced fat gives sound thighs up to 6, and 0.3 rad gives over 10.
SURE_SLOPE_DEVIATIONS = 8.0
# A voxel counts half if only this share of its response to an error shows in the phase between
# water and fat. It keeps the estimate finite where none does, and is not tuned.
LEAST_PHASE_RESPONSE = 0.2
SLOPE_RIDGE = 1e-4  # a variance of coordinates that run from −1 to 1; a flat axis has no slope

# --- The fat
COLD_FAT_DEVIATIONS = 3  # by which a whole scan's fat must be colder than that, for a warning
IMPOSSIBLE_SHIFT_SHARE = 0.95  # of the lowest shift allowed; an estimate beyond it rests on that
COLD_FAT_PPM = -0.05  # ppm; five degrees move the PDFF of an even mixture by about a point
MISPLACED_FAT_PPM = -0.2  # ppm
FAT_AT_REST_SHARE = 0.03  # of `fat.SPREAD`; moves PDFF by under a tenth of a point
FAT_UNKNOWN_SHARE = 0.25  # of `fat.SPREAD`; vials with four echoes reach half of it

# --- The sign
# Ratios of residuals that count as clear. Real scans with fat reach 1.19 or more and a fat-free
# one 1.09. Without spare echoes only priors leave a residual, and that one reaches 1.11.
CLEAR_SIGN_RATIO = 1.12
CLEAR_SIGN_RATIO_WITHOUT_SPARE = 1.3
DECISIVE_SIGN_RATIO = 1.6  # in simulation, an error of the echoes gave the wrong sign up to 1.4
SIGN_STANDARD_ERRORS = 5.0  # standard errors
