"""The paper's descent, and the projection onto gradient-norm balls."""

# --- The descent
STEPS_BETWEEN_CHECKS = 10  # each check waits for the device
# For each step; the warm start lets them add up. Fixed steps are many and short, and need fewer.
DUAL_ITERATIONS = 10
DUAL_ITERATIONS_IF_FIXED = 3

# --- The projection
OVER_RELAXATION = 1.8  # below 2 it converges; from 1.6 to 1.9 it takes about half the passes of 1
PACE_MEMORY = 4.0  # the pace falls as this over the iterations; 3 to 5 need about as many
FEWEST_ITERATIONS_BETWEEN_CHECKS = 8
# Against exact answers, a run this quick has less left to go than its last block moved. A longer
# one has up to so many times more.
QUICK_RUN_ITERATIONS = 128
MOST_REMAINDER_RATIO = 4
DUAL_ROUNDING_GAIN = 8  # the duals' rounding shows about this many times over in their target
ENFORCED_HZ = 0.01  # by which a caller's bound may be exceeded
MOST_ENFORCING_ITERATIONS = 8192
