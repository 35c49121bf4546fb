"""The reconstruction. Four real scans set these, with simulated coils and sampling."""

# --- ADMM
ITERATIONS = 17
OVER_RELAXATION = 1.6  # without it, the same accuracy takes more
PENALTY_SHARE = 0.35  # of the mean eigenvalue of AᴴA
STEPS_PER_ITERATION = 4  # of conjugate gradients; with 3, radial scans lose 3% of their accuracy
FIRST_STEPS = 12  # of a plain fit, whose residual also gives the noise to about 7%
FIRST_PENALTY_SHARE = 0.03
ITERATIONS_PER_FIELDMAP = 3
ALIASING_SHARES = (0.2, 0.01)  # of the signal, in the first iteration and in the last

# --- The prior
PHASE_BLUR_VOXELS = 1.5  # a Gaussian's deviation; a rough phase would put noise into the echoes
WAVELET_LEVELS = 3
POWER_RADIUS_VOXELS = 3  # of the window in which a band's signal is measured
THRESHOLD_FACTOR = 4.0  # times the noise's variance over the signal's deviation

# --- The noise
FAINT_SAMPLES_SHARE = 0.1  # of k-space, which is taken to hold only noise
ODD_NOISE_RATIOS = (0.02, 3.0)  # of a caller's noise to theirs; beyond these, its unit is in doubt
# Neighbours share their errors. Slopes by chance were up to 2.7 times those of independent voxels.
VOXELS_PER_ERROR = 9.0
