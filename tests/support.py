"""Small problems that many tests share."""

import functools
import os
import re

import numpy as np
import pytest

import csi_gpu
from benchmarks.scenarios import SIX
from csi_gpu import phantoms
from csi_gpu.backends.devices import to_host

MODEL = csi_gpu.SignalModel(SIX, 3.0)
UNEVEN = csi_gpu.SignalModel(np.array([3.6, 1.1, 7.3, 1.9, 4.2, 6.7]) / 1000, 3.0)  # and unsorted
MAPS = (
    "concentrations",
    "pdff",
    "fieldmap",
    "r2star",
    "residual",
    "pdff_std",
    "r2star_std",
    "noise_map",
)


def signal(model, concentrations, fieldmap, r2star):
    """The forward model in plain NumPy."""
    times = model.echo_times.reshape(-1, *[1] * np.ndim(fieldmap))
    return np.exp((2j * np.pi * fieldmap - r2star) * times) * np.tensordot(
        model.matrix, concentrations, 1
    )


def voxels(model=MODEL, count=37, seed=0, noise=0.0):
    """(echoes, concentrations, fieldmap, r2star) of unrelated voxels, in float64."""
    random = np.random.default_rng(seed)
    shape = (len(model.names), count)
    c = random.uniform(0.2, 1, shape) * np.exp(1j * random.uniform(-3, 3, shape))
    fieldmap, r2star = random.uniform(-200, 200, count), random.uniform(10, 150, count)
    echoes = signal(model, c, fieldmap, r2star)
    jitter = random.standard_normal((2, *echoes.shape))
    return echoes + noise * (jitter[0] + 1j * jitter[1]), c, fieldmap, r2star


@functools.cache
def small_body(shape=(22, 27), snr=80.0, field_span=500.0):
    """(truth, read-only complex64 echoes)"""
    truth = phantoms.body(shape, field_span=field_span)
    echoes = truth.echoes(MODEL, snr)
    echoes.flags.writeable = False
    return truth, echoes


def separate(echoes, **options):
    return csi_gpu.separate(echoes, SIX, 3.0, **options)


def least_budget(echoes, **options):
    with pytest.raises(MemoryError, match=r"needs at least \d+ MB.*Raise the budget") as refusal:
        separate(echoes, memory_budget=1000, **options)
    return 1e6 * int(re.search(r"(\d+) MB", str(refusal.value))[1])


def close(actual, expected, atol=0.0, rtol=0.0):
    np.testing.assert_allclose(to_host(actual), to_host(expected), atol=atol, rtol=rtol)


def require(present, reason):
    if not present:
        (pytest.fail if os.environ.get("CSI_GPU_REQUIRE_TOOLS") else pytest.skip)(reason)


def share_right(result, truth):
    return np.mean(np.abs(to_host(result.pdff) - truth.pdff)[truth.mask] < 0.1)


def triglyceride(double_bonds, interrupted=None, chain=None):
    """Shifts from water and weights, by Berglund et al. (2012) and Bydder et al. (2011)."""
    n, m = double_bonds, interrupted or 0.093 * double_bonds**2
    methylene = 6 * (chain or 16.8 + 0.25 * n) - 24 - 8 * n + 2 * m
    protons = np.array([9, methylene, 6, 4 * n - 4 * m, 6, 2 * m, 2, 2, 1, 2 * n])
    ppm = np.array([0.9, 1.3, 1.59, 2.03, 2.25, 2.77, 4.1, 4.3, 5.21, 5.31])
    return ppm - 4.7, protons / protons.sum()
