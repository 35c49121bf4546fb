import numpy as np
from scipy import ndimage

from csi_gpu.data import polynomials
from csi_gpu.data.reductions import sum_windows
from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.core.preparation import Signals
from tests.support import close

RANDOM = np.random.default_rng(0)


def test_window_sums_are_those_of_scipy(on):
    x = RANDOM.standard_normal((1, 2, 17, 30)).astype(np.float32)
    expected = 196 * ndimage.uniform_filter(
        x, (1, 1, 14, 14), mode="constant", origin=(0, 0, -1, -1)
    )
    close(sum_windows([on(x)])[0].array, expected[..., ::2, ::2], 1e-4)


def test_an_echos_error_is_the_exponential_of_its_polynomial():
    shape, errors = (3, 4, 5), RANDOM.uniform(-0.03, 0.03, (1, 1, 20, 2)) @ [1, 10j]
    z, y, x = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in shape), indexing="ij")
    terms = [z**a * y**b * x**c for a, b, c in polynomials.TERMS]
    one = np.ones((1, *shape))
    ones, where = Signals([Complex(one, 0 * one)], one), polynomials.coordinates_of(shape)
    (found,) = polynomials.remove_errors(ones, polynomials.coefficients_of(errors), where).echoes
    close(found.re + 1j * found.im, np.exp(-np.tensordot(errors[0], terms, 1)), 1e-12)
