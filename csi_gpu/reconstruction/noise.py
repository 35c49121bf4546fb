"""The noise of k-space."""

import math

import numpy as np

from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler.arrays import row_quantiles
from csi_gpu.reconstruction.least_squares import fit_plainly
from csi_gpu.reconstruction.operator import Problem, draw_noise
from csi_gpu.tuning import reconstruction as tuned

_SAMPLES = 100_000


def estimate_noise(problem: Problem) -> float:
    """Compare what a plain fit leaves of the samples with what it leaves of pure noise.

    With one coil it leaves signal, since no sample is to spare. The faintest ones then do better.
    """
    kspace = problem.kspace
    xp = array_namespace(kspace)
    is_acquired = xp.astype(xp.abs(kspace) > 0, kspace.dtype)
    noise = math.sqrt(2) * draw_noise(np.random.default_rng(0), kspace) * is_acquired
    left_of_samples = _find_size(_leave_over(problem, kspace), 0.5)
    left_of_noise = _find_size(_leave_over(problem, noise), 0.5)
    return min(left_of_samples / left_of_noise, _bound_noise(kspace))


def describe_odd_noise(given: float, problem: Problem) -> list[str]:
    """Warn of a noise that seems to be in other units than the caller's samples."""
    bound = _bound_noise(problem.kspace) * problem.sample_unit
    least, most = tuned.ODD_NOISE_RATIOS
    if least <= given / bound <= most:
        return []
    return [
        f"noise_std is {given:.3g}, but the faintest samples suggest about {bound:.3g}, so the "
        "echoes may be blurred or aliased. Pass it in the units of kspace, or leave it out."
    ]


def _leave_over(problem: Problem, samples: Array) -> Array:
    fit = fit_plainly(problem.normal, problem.adjoint(samples))
    return samples - problem.forward(fit.x)


def _bound_noise(kspace: Array) -> float:
    """Take the faintest samples for noise alone, whose size has Rayleigh's distribution."""
    share = tuned.FAINT_SAMPLES_SHARE
    return _find_size(kspace, share) / math.sqrt(-2 * math.log(1 - share))


def _find_size(samples: Array, share: float) -> float:
    """Return that quantile of the sizes that are not zero, among a sample of them."""
    xp = array_namespace(samples)
    flat = xp.reshape(samples, (1, -1))
    stride = int(xp.count_nonzero(flat)) // _SAMPLES | 1  # odd, so that it visits most columns
    sizes = xp.abs(flat[:, ::stride])
    return float(row_quantiles(xp.where(sizes > 0, sizes, math.nan), share)[0, 0])
