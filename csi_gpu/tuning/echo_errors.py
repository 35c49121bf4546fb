"""The errors of the echoes, the fat's own spectrum and the sign."""

# --- The estimate
LARGEST_LOG_GAIN = 0.7  # a polynomial runs wild outside the tissue that it was fitted to
# The model is wrong where there is fat, whose spectrum varies. So as a witness of the errors, a
# voxel is doubted by this share of its fat. From 0.15 to 0.6, simulated livers read alike.
FAT_ERROR = 0.3
RICH = 0.2  # a fat fraction; in much less, a tissue's own misfit would pass for the spectrum
FAT_STEP = 0.25  # of the fat fraction to the next voxels of a sample, at which one counts half
UNSURE_FIELD = 0.04  # a deviation, of the fat shift; beyond it a voxel may be lean by its noise
OWN_ERRORS = 16  # later echoes have only the errors that they share by a readout or a shot
# A decay that is not exponential looks like a gain, and so does fat. So a gain must explain this
# much more for each spare value; the sound real scans reach two thirds of it.
GAIN_CAUTION = 25.0
LIKELY_GAIN = 0.03  # the real bipolar liver has half of it; a phase is likely within a radian
# Radians. The first moves PDFF by up to a quarter of a point. The second can change a basin or the
# sign, and between alternate echoes it shows a bipolar readout: other real scans reach 0.06.
NOTABLE, LARGE = 0.01, 0.1
# Neighbours share the model's error, so each of n voxels counts as n to the minus this power.
# With more, simulated errors of 0.02 rad are left in part; with less, noise alone gets corrected.
SHARING = 0.23
MOST_STEPS = 10  # real scans take three or four

# --- The start for a bipolar readout
TRIALS = 8  # over half a turn
FINER = (0.5, 3)  # times the sample, for a slice and a volume; that follows an error of 20 rad
# The share of the energy that the best fits must leave for a try. An error of many turns leaves
# 0.05 or more, and most sound scans under 0.02.
SUSPECT = 0.025
INCOHERENCE = 0.5  # a phase error can pass for fat, but only for fat out of phase with water
INDIFFERENT = 2.0  # a ratio of costs; an error of many turns gives 1, and sound scans above 3
BETTER_GUESS = (
    0.8  # the share of a cost that a guess must get below; the real bipolar liver gets 0.35
)

# --- Three echoes
HARMFUL_BIAS = 0.02  # of PDFF, as an RMS; sound real scans reach 0.006
SURE_SLOPE = 8.0  # deviations; displaced fat gives sound thighs up to 6, and 0.3 rad gives over 10
# A voxel counts half if only this share of its response to an error shows in the phase between
# water and fat. It keeps the estimate finite where none does, and is not tuned.
DEAF = 0.2

# --- The fat
COLD = -0.05  # ppm; five degrees move the PDFF of an even mixture by about a point
OUT_OF_PLACE = -0.2  # ppm
FAT_AT_REST = 0.03  # of `fat.SPREAD`; moves PDFF by under a tenth of a point
UNKNOWN = 0.25  # of `fat.SPREAD`; vials with four echoes reach half of it

# --- The sign
# Ratios of residuals that count as clear. Real scans with fat reach 1.19 or more and a fat-free
# one 1.09. Without spare echoes only priors leave a residual, and that one reaches 1.11.
CLEAR, CLEAR_WITHOUT_SPARE = 1.12, 1.3
DECISIVE = 1.6  # in simulation, an error of the echoes gave the wrong sign up to 1.4
SIGNIFICANT = 5.0  # standard errors
