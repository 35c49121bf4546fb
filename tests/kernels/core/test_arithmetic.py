import math

import numpy as np

from csi_gpu.kernels.core.arithmetic import ramp
from csi_gpu.kernels.core.wrapping import Wrapping
from tests.support import close

X = np.random.default_rng(0).uniform(-900, 900, 50)


def test_a_ramp_is_a_linear_interpolation():
    close(ramp(np, X, 200.0, 500.0), np.interp(X, [200, 500], [0, 1]), 1e-12)


def test_fields_differ_by_the_remainder_of_their_period():
    found = Wrapping(400.0, 1 / 400, 1.0, 200.0).difference(np, X, 30.0)
    close(found, [math.remainder(x - 30, 400) for x in X], 1e-9)
