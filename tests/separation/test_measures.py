"""Magnitudes, T1 and the composition of fat, against simulated truth and real scans."""

import numpy as np
import pytest

import csi_gpu
from benchmarks import datasets
from csi_gpu.backends.devices import to_host
from tests.support import MODEL, SIX, close, separate, share_right, signal, small_body, triglyceride

TWELVE = 1.2e-3 + 0.7e-3 * np.arange(12)


def uniform(model, amounts, r2star=40.0, snr=np.inf, shape=(20, 20)):
    ones = np.ones(shape)
    echoes = signal(model, np.multiply.outer(amounts, ones), 35 * ones, r2star)
    noise = np.random.default_rng(0).standard_normal((*echoes.shape, 2)) @ [1, 1j]
    return (echoes + noise / snr).astype(np.complex64)


def magnitudes(values, **options):
    return csi_gpu.separate_magnitudes(values, SIX, 3.0, **options)


def test_magnitudes_find_fat_as_fat_and_have_no_field(on):
    truth, echoes = small_body()
    result = magnitudes(on(np.abs(echoes)))
    assert share_right(result, truth) > 0.97
    assert result.fieldmap is None
    assert result.pdff.device == on(echoes).device


@pytest.mark.filterwarnings("ignore:In .* cannot tell water from fat")  # rightly, at 400/s
@pytest.mark.parametrize("pdff", [0, 0.1, 0.4])
@pytest.mark.parametrize("r2star", [40, 200, 400])
def test_the_rician_floor_leaves_little_bias(pdff, r2star):
    result = magnitudes(np.abs(uniform(MODEL, [1 - pdff, pdff], r2star, 25, (100, 100))))
    close(result.r2star.mean(), r2star, rtol=0.05)
    if r2star <= 200:  # beyond that, see docs/measures.md
        close(result.pdff.mean(), pdff, 0.005)


@pytest.mark.parametrize("pdff", [0.15, 0.9])
def test_one_voxel_is_enough(pdff):
    result = magnitudes(np.abs(uniform(MODEL, [1 - pdff, pdff]))[:, 0, 0])
    assert result.pdff.shape == ()
    close(result.pdff, pdff, 1e-3)
    close(result.r2star, 40, 0.1)


def test_one_peak_cannot_tell_water_from_fat_and_says_so():
    species = ("water", "fat_one_peak")
    echoes = uniform(csi_gpu.SignalModel(SIX, 3.0, species), [0.2, 0.8], snr=50)
    with pytest.warns(csi_gpu.SeparationWarning, match="cannot tell water from fat"):
        result = magnitudes(np.abs(echoes), species=species)
    assert np.median(result.swap_confidence) < 0.5


def test_three_echoes_cannot_tell_water_from_fat_and_say_so():
    truth, echoes = small_body()
    with pytest.warns(csi_gpu.SeparationWarning, match="cannot tell water from fat"):
        result = csi_gpu.separate_magnitudes(np.abs(echoes[:3]), SIX[:3], 3.0)
    is_swapped = truth.mask & (np.abs(result.pdff - truth.pdff) > 0.5)
    assert np.mean(result.swap_confidence[is_swapped] < 0.5) > 0.95


@pytest.mark.parametrize("background", [1.0, 0.1])  # scanners often darken it
def test_air_stays_dark(background):
    truth, echoes = small_body((64, 64), snr=25.0)
    result = magnitudes(np.abs(echoes) * np.where(truth.mask, 1, background))
    signal = np.abs(result.concentrations).sum(axis=0)
    assert np.percentile(signal[~truth.mask], 99.5) < 0.5 * np.median(signal[truth.mask])


def test_bad_voxels_are_left_out_and_the_input_is_kept():
    values = np.abs(small_body()[1])
    values[2, 10, 10], values[:, 11, 11] = np.nan, 0
    values.flags.writeable = False
    result = magnitudes(values)
    assert result.excluded == 2
    assert np.isfinite(result.pdff).all()


def test_livers_agree_with_spectroscopy(data):
    scan = np.load(data / datasets.LIVER_MAGNITUDES)
    found = csi_gpu.separate_magnitudes(scan["magnitudes"], scan["echo_times"], 3.0).pdff
    slope, intercept = np.polyfit(scan["spectroscopy"], found, 1)
    close(slope, 1, 0.04)
    close(intercept, 0, 0.015)
    assert np.corrcoef(scan["spectroscopy"], found)[0, 1] >= 0.98


def steady_state(t1, degrees, repetition_time=0.01):
    """By following the magnetisation from pulse to pulse."""
    along = 1.0
    for _ in range(3000):
        along = 1 - (1 - along * np.cos(np.radians(degrees))) * np.exp(-repetition_time / t1)
    return along


def test_t1_correction_recovers_a_spoiled_sequence(on):
    weighted = [0.9 * steady_state(0.809, 10), 0.1 * steady_state(0.382, 10)]
    result = magnitudes(on(np.abs(uniform(MODEL, weighted))))
    assert to_host(result.pdff).min() > 0.13
    corrected = csi_gpu.correct_t1(result, 0.01, 10)
    close(corrected.pdff, 0.1, 1e-3)
    close(corrected.in_phase, 1, 1e-3)
    close(corrected.opposed_phase, 0.8, 1e-3)


def test_t1_correction_takes_maps():
    t1, degrees = np.meshgrid(np.linspace(0.6, 1.4, 20), np.linspace(4, 20, 20))
    weighted = np.stack([0.7 * steady_state(t1, degrees), 0.3 * steady_state(0.3, degrees)])
    result = separate(signal(MODEL, weighted, 0 * t1, 40))
    close(csi_gpu.correct_t1(result, 0.01, degrees, t1_water=t1, t1_fat=0.3).pdff, 0.3, 1e-3)


def oil(double_bonds, interrupted=None, chain=None, pdff=0.9, **options):
    fat = csi_gpu.Species("fat", *triglyceride(double_bonds, interrupted, chain))
    return uniform(csi_gpu.SignalModel(TWELVE, 3.0, ("water", fat)), [1 - pdff, pdff], **options)


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")  # liver fat fits this one badly
@pytest.mark.parametrize("double_bonds", [1, 2, 3, 4, 5, 6])
def test_double_bonds_come_with_their_deviation(double_bonds):
    result = csi_gpu.fat_composition(oil(double_bonds, snr=100), TWELVE, 3.0)
    close(result.double_bonds.mean(), double_bonds, 0.1)
    close(result.double_bonds.std(), result.double_bonds_std.mean(), rtol=0.25)


def test_shares_follow_from_two_counts_where_there_is_fat(on):
    echoes = oil(3, 0.6, chain=17.55, snr=1e4, shape=(8, 8))
    echoes[:, :3] = oil(3, pdff=0.02, snr=1e4, shape=(3, 8))
    result = csi_gpu.fat_composition(on(echoes), TWELVE, 3.0, unknowns=2)
    assert np.isnan(to_host(result.double_bonds)[:3]).all()
    # Of three chains, 0.6 have two double bonds and 1.8 have one.
    for name, share in {"saturated": 0.2, "monounsaturated": 0.6, "polyunsaturated": 0.2}.items():
        close(to_host(getattr(result, name))[3:], share, 0.01)


def test_real_oils(data):
    scan = csi_gpu.load(data / datasets.OILS)
    result = csi_gpu.fat_composition(scan.echoes, scan.echo_times, 3.0, conjugate=True)
    for box, reference in datasets.DOUBLE_BONDS:
        close(np.median(result.double_bonds[box]), reference, 0.4)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda e, r: magnitudes(e), "pass abs"),
        (lambda e, r: magnitudes(np.angle(e)), "not a phase"),
        (lambda e, r: csi_gpu.separate_magnitudes(abs(e[:2]), SIX[:2], 3), "fixed_r2star"),
        (lambda e, r: csi_gpu.separate_magnitudes(abs(e), 1000 * SIX, 3), "seconds"),
        (lambda e, r: csi_gpu.fat_composition(e[:3], SIX[:3], 3), "Acquire more"),
        (lambda e, r: csi_gpu.fat_composition(e, SIX, 3, unknowns=4), "1, 2 or 3"),
        (lambda e, r: csi_gpu.correct_t1(r, 10, 10), "pass seconds"),
        (lambda e, r: csi_gpu.correct_t1(r, 0.01, 0.17), "pass degrees"),
        (lambda e, r: csi_gpu.correct_t1(r, 0.01, 10, t1_water=800), "pass seconds"),
        (lambda e, r: csi_gpu.correct_t1(csi_gpu.correct_t1(r, 0.01, 10), 0.01, 10), "already"),
    ],
)
def test_mistakes_name_their_remedy(call, remedy):
    echoes = small_body()[1]
    with pytest.raises((ValueError, TypeError), match=remedy):
        call(echoes, separate(echoes))


def test_the_deviation_after_t1_correction_ignores_the_order_of_species():
    names = ["water", "fat", "silicone"]
    echoes = uniform(csi_gpu.SignalModel(SIX, 3.0, names), [0.5, 0.4, 0.1], snr=200)
    one, other = (
        csi_gpu.correct_t1(separate(echoes, species=order), 0.012, 15, t1_other=2.0).pdff_std
        for order in (names, names[::-1])
    )
    close(one, other, rtol=1e-3)


def test_the_deviation_after_t1_correction_matches_the_scatter():
    result = separate(uniform(MODEL, [0.6, 0.4], snr=100, shape=(60, 60)))
    corrected = csi_gpu.correct_t1(result, 0.01, 30, t1_water=2.0)
    close(np.median(corrected.pdff_std), corrected.pdff.std(), rtol=0.06)


def test_an_oil_that_its_own_spectrum_explains_fits_the_model():
    result = csi_gpu.fat_composition(oil(6, pdff=0.8, snr=200), TWELVE, 3.0)
    assert result.fits_model
    assert result.pdff_valid.mean() > 0.9


@pytest.mark.filterwarnings("ignore:In .* cannot tell water from fat")
def test_three_magnitudes_cannot_be_checked_and_know_only_a_given_noise():
    values = np.abs(small_body()[1][:3])
    alone = csi_gpu.separate_magnitudes(values, SIX[:3], 3.0)
    assert (alone.fits_model, alone.pdff_std) == (None, None)
    told = csi_gpu.separate_magnitudes(values, SIX[:3], 3.0, noise_std=0.0125)
    close(told.noise_map, 0.0125, rtol=1e-5)
    assert told.pdff_std is not None
