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


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_that_of_two_echoes_allows_for_the_common_phase_and_the_field():
    times, truth = np.array([1.4e-3, 3.1e-3]), np.array([0.8, 0.2, 0.3, 20.0])

    def two(water, fat, phase, field):
        amounts = water + fat * np.exp(-2j * np.pi * 3.4 * 42.58 * 1.5 * times)
        return amounts * np.exp(1j * phase + 2j * np.pi * field * times)

    slopes = np.array([(two(*truth + h) - two(*truth - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    by_pdff, inverse = np.array([-0.2, 0.8, 0, 0]), np.linalg.inv((slopes.conj() @ slopes.T).real)
    options = {"species": ["water", "fat_one_peak"], "noise_std": SIGMA, "initial_fieldmap": 20.0}
    result = csi_gpu.separate(two(*truth)[:, None, None] * np.ones((4, 4)), times, 1.5, **options)
    close(result.pdff_std, SIGMA * np.sqrt(by_pdff @ inverse @ by_pdff), rtol=1e-3)


def test_noisy_water_has_no_fat_on_average_and_shows_its_noise():
    noise = np.random.default_rng(0).standard_normal((6, 60, 60, 2)) @ [0.03, 0.03j]
    result = csi_gpu.separate(echoes_of(1, 0, *TRUTH[2:])[:, None, None] + noise, SIX, 3.0)
    close(result.pdff.mean(), 0, 0.002)
    close(result.noise_std, 0.03, rtol=0.03)
