"""What is marked valid is right, and warnings name their cause. The scans are from k-space."""

import functools

import numpy as np
import pytest
from scipy import stats

import csi_gpu
from benchmarks import kspace, subjects
from benchmarks.kspace import CLINICAL
from benchmarks.validity import PROTOCOLS, liver_figures
from csi_gpu import SeparationWarning
from csi_gpu.backends.devices import to_host
from csi_gpu.pipeline.quality import validity as judging
from csi_gpu.pipeline.setup.settings import Fitting
from tests.support import close, separate, small_body

any_warning = pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")


@functools.cache
def scanned(name, snr=40, **options):
    subject = subjects.abdomen(**options)
    return subject, kspace.noisy(kspace.scan(subject, PROTOCOLS[name]), snr)


def run(echoes, name, fit=csi_gpu.separate, **options):
    return fit(echoes, PROTOCOLS[name].times, PROTOCOLS[name].tesla, **options)


@pytest.mark.parametrize("name", CLINICAL)
def test_a_healthy_liver_is_valid_and_air_is_not(on, name):
    subject, echoes = scanned(name, 30)
    result = run(on(echoes), name)
    air = np.hypot(*subjects.axes(96)) > 1
    for valid in map(to_host, (result.pdff_valid, result.r2star_valid)):
        assert valid.dtype == bool
        assert valid[subject.regions["liver"].voxels].mean() > 0.95
        assert valid[air].mean() < 0.002


@any_warning
@pytest.mark.parametrize("r2star", [200, 400, 800, 1500])
@pytest.mark.parametrize("name", ["1.5 T", "3 T", "3 T, four echoes"])
def test_whatever_is_valid_is_right_however_much_iron(name, r2star):
    subject, echoes = scanned(name, r2star=r2star)
    figures = liver_figures(run(echoes, name), subject, r2star)
    assert figures["swapped"] < 0.01
    assert not abs(figures["PDFF bias"]) > 0.015
    assert not abs(figures["R2* bias"]) > 0.15
    assert figures["R2* valid"] > 0.9 or figures["iron"]
    assert figures["PDFF valid"] > 0.9 or r2star > 200


@pytest.mark.parametrize(("name", "r2star"), [("3 T", 2000), ("1.5 T, in and out of phase", 800)])
def test_severe_iron_is_named_with_a_true_bound_and_a_remedy_that_works(on, name, r2star):
    subject, echoes = scanned(name, r2star=r2star)
    with pytest.warns(SeparationWarning, match="iron, is too fast") as caught:
        result = run(on(echoes), name)
    (words,), liver = (str(note.message) for note in caught), subject.regions["liver"].voxels
    assert r2star / 2 < float(words.split("at least ")[1].split("/")[0]) <= r2star
    assert to_host(result.r2star_valid)[liver].mean() < 0.1
    assert np.median(to_host(result.r2star)[liver]) > r2star / 2

    ms = float(words.split("spacing of ")[1].split()[0])
    better = kspace.Protocol(PROTOCOLS[name].tesla, ms, ms, hz_per_pixel=2000)
    with pytest.warns(SeparationWarning, match="iron"):
        again = csi_gpu.separate(
            kspace.noisy(kspace.scan(subject, better), 40), better.times, better.tesla
        )
    assert again.r2star_valid[liver].mean() > 0.5


def test_pooling_measures_a_decay_that_leaves_little_of_the_third_echo():
    subject, echoes = scanned("1.5 T", 60, r2star=700)
    with pytest.warns(SeparationWarning, match="hides the fat"):
        figures = liver_figures(run(echoes, "1.5 T"), subject, 700)
    assert figures["R2* valid"] > 0.9
    assert abs(figures["R2* bias"]) < 0.05


@any_warning
def test_leaving_voxels_out_does_not_bias_the_mean():
    subject, (liver, _) = (s := subjects.abdomen(r2star=510)), s.regions["liver"]
    clean = kspace.scan(subject, CLINICAL["3 T"])
    results = [run(kspace.noisy(clean, 30, seed), "3 T") for seed in range(12)]
    pdff, valid = (
        np.array([getattr(r, n)[liver] for r in results]) for n in ("pdff", "pdff_valid")
    )
    assert 0.15 < valid.mean() < 0.85
    close(pdff[valid].mean(), pdff.mean(), 0.01)


@any_warning
def test_a_very_noisy_scan_is_not_taken_for_iron():
    assert not any(
        "iron" in note for note in separate(small_body((64, 64), 4.0, 900.0)[1]).warnings
    )


@pytest.mark.parametrize("name", ["1.5 T", "3 T", "3 T, in and out of phase"])
def test_silicone_is_named_and_left_out_and_declaring_it_helps(on, name):
    subject, echoes = scanned(name, 60, implant=True)
    implant = subject.densities[0][1].reshape(96, 3, 96, 3).all(axis=(1, 3))
    fat, truth = subject.regions["fat"]
    with pytest.warns(SeparationWarning, match="add silicone to the species"):
        result = run(on(echoes), name)
    assert to_host(result.pdff_valid)[implant].mean() < 0.15
    assert to_host(result.pdff_valid)[fat].mean() > 0.95
    assert np.all(to_host(result.pdff)[fat] > truth - 0.2)
    declared = run(echoes, name, species=["water", "fat", "silicone"])
    assert np.median(abs(declared["silicone"][implant])) > 0.7


@any_warning
@pytest.mark.parametrize("scale", [0.75, 1.25])
def test_wrong_echo_times_are_named_and_nothing_is_valid(scale):
    result = csi_gpu.separate(scanned("3 T")[1], scale * CLINICAL["3 T"].times, 3.0)
    assert result.fits_model is False
    named = next(note for note in result.warnings if "echo times" in note)
    close(float(named.split("echo times ")[1].split()[0]), 1 / scale, rtol=0.1)
    assert not (result.pdff_valid | result.r2star_valid).any()


@any_warning
def test_nothing_is_valid_under_a_wrong_sign_nor_an_r2star_that_was_held():
    echoes = scanned("3 T")[1]
    assert not run(echoes.conj(), "3 T").pdff_valid.any()
    held = run(echoes, "3 T", fixed_r2star=40)
    assert (held.pdff_valid.any(), held.r2star_valid.any()) == (True, False)


@pytest.mark.parametrize("coils", [1, 4, 16])
def test_the_floor_of_magnitudes_allows_for_the_coils_summed(on, coils):
    times, sigma = CLINICAL["1.5 T"].times, 0.02
    signal = abs(csi_gpu.SignalModel(times, 1.5).matrix @ [0.9, 0.1]) * np.exp(-200 * times)
    squares = stats.ncx2.rvs(2 * coils, (signal / sigma) ** 2, size=(60, 60, 6), random_state=0)
    magnitudes = (sigma * np.sqrt(squares.T)).astype(np.float32)
    result = run(on(magnitudes), "1.5 T", csi_gpu.separate_magnitudes, coils=coils)
    close(to_host(result.r2star).mean(), 200, rtol=0.02)
    close(result.noise_std, sigma, rtol=0.1)
    assert to_host(result.r2star_valid).mean() > 0.9


@any_warning
@pytest.mark.parametrize("r2star", [45, 2000])
def test_magnitudes_have_both_maps(r2star):
    subject, echoes = scanned("3 T", r2star=r2star)
    result = run(abs(echoes), "3 T", csi_gpu.separate_magnitudes)
    for valid in (result.pdff_valid, result.r2star_valid):
        close(valid[subject.regions["liver"].voxels].mean(), r2star < 100, 0.05)
        assert valid[np.hypot(*subjects.axes(96)) > 1].mean() < 0.005


@pytest.mark.parametrize(
    ("tesla", "expected"), [(1.494, 5.046), (2.894, 2.77), (3, 2.668)], ids=str
)
def test_liver_iron_follows_the_published_calibration(on, tesla, expected):
    assert csi_gpu.liver_iron(200, tesla) == pytest.approx(expected)
    given = on(np.array([200.0], np.float32))
    assert type(csi_gpu.liver_iron(given, tesla)) is type(given)
    close(csi_gpu.liver_iron(given, tesla), [expected], 1e-5)


@pytest.mark.parametrize("tesla", [0.55, 2.0, 7.0])
def test_liver_iron_refuses_other_fields(tesla):
    with pytest.raises(ValueError, match=r"calibrated at 1\.5, 2\.89 and 3 T"):
        csi_gpu.liver_iron(200, tesla)


def test_silicone_is_not_sought_with_two_echoes_or_without_fat():
    def is_sought(count, species):
        model = csi_gpu.SignalModel(CLINICAL["3 T"].times[:count], 3.0, species)
        return judging._can_tell_silicone(Fitting.of(model, 3.0, None if count > 2 else 0.0))

    assert is_sought(6, ["water", "fat"])
    assert not is_sought(2, ["water", "fat"])
    assert not is_sought(6, ["water"])


def test_one_items_mask_does_not_hide_anothers_swap():
    truth, echoes = small_body((96, 96))
    y, x = np.mean(np.nonzero(truth.labels == 4), axis=1).astype(int)
    patch = np.zeros((96, 96), bool)
    patch[y - 7 : y + 7, x - 7 : x + 7] = True
    band = abs(np.indices(patch.shape)[0] - 48) < 18
    with pytest.warns(SeparationWarning, match=r"Item \[1\]: The species may be swapped"):
        separate(
            np.stack([echoes, echoes], axis=1),
            spatial_dims=2,
            mask=np.stack([band, np.ones_like(band)]),
            initial_fieldmap=np.stack([truth.fieldmap, truth.fieldmap + 434 * patch]),
        )
