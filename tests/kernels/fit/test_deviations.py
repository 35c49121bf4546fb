"""The deviation maps, against the Fisher information of a model in plain NumPy."""

import numpy as np
import pytest

import csi_gpu
from tests.support import SIX, close, triglyceride

SIGMA, TRUTH = 1e-3, np.array([0.4, 0.6, 0.0, 0.0, 25.0, 60.0, 3.0])


def echoes_of(water, fat, water_imag, fat_imag, field, r2star, double_bonds):
    ppm, weights = triglyceride(double_bonds)
    spectrum = np.exp(2j * np.pi * 42.58 * 3 * np.outer(SIX, ppm)) @ weights
    amounts = water + 1j * water_imag + (fat + 1j * fat_imag) * spectrum
    return amounts * np.exp((2j * np.pi * field - r2star) * SIX)


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
@pytest.mark.parametrize("unknowns", [6, 7], ids=["separate", "fat_composition"])
def test_they_are_the_cramer_rao_bounds(unknowns):
    steps = 1e-5 * np.eye(len(TRUTH))[:unknowns]
    slopes = np.array([(echoes_of(*TRUTH + h) - echoes_of(*TRUTH - h)) / 2e-5 for h in steps])
    covariance = SIGMA**2 * np.linalg.inv((slopes.conj() @ slopes.T).real)
    by_pdff = np.array([-0.6, 0.4, *[0] * (unknowns - 2)])

    fit = csi_gpu.separate if unknowns == 6 else csi_gpu.fat_composition
    species = ["water", csi_gpu.Species("fat", *triglyceride(3.0))]
    echoes = echoes_of(*TRUTH)[:, None, None] * np.ones((4, 4))
    result = fit(echoes, SIX, 3.0, species=species, noise_std=SIGMA)
    close(result.pdff_std, np.sqrt(by_pdff @ covariance @ by_pdff), rtol=1e-3)
    close(result.r2star_std, np.sqrt(covariance[5, 5]), rtol=1e-3)
    if unknowns == 7:
        close(result.double_bonds_std, np.sqrt(covariance[6, 6]), rtol=1e-3)


def test_the_misfit_of_noise_alone_is_one():
    noise = np.random.default_rng(0).standard_normal((6, 60, 60, 2)) @ [SIGMA, 1j * SIGMA]
    echoes, oil = echoes_of(*TRUTH)[:, None, None] + noise, csi_gpu.Species("fat", *triglyceride(3))
    for fit in (csi_gpu.separate, csi_gpu.fat_composition):
        result = fit(echoes, SIX, 3.0, species=["water", oil], noise_std=SIGMA)
        close(np.mean(result.misfit**2), 1, 0.03)
