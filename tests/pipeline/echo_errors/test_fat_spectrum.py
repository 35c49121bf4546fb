"""The scan's own fat, on vials of cold oil from k-space."""

import functools

import numpy as np
import pytest

import csi_gpu
from benchmarks import kspace, scenarios, subjects
from benchmarks.kspace import CLINICAL
from csi_gpu import SeparationWarning, Species
from csi_gpu.backends.devices import to_host
from csi_gpu.model import fat
from tests.support import MODEL, UNEVEN, close, separate

PROTOCOL, REGIONS = CLINICAL["3 T"], subjects.vials().regions


@functools.cache
def vials(celsius=21.0, protocol=PROTOCOL):
    return kspace.noisy(kspace.scan(subjects.vials(celsius=celsius), protocol), 80)


def run(echoes, protocol=PROTOCOL, **options):
    return csi_gpu.separate(echoes, protocol.times, protocol.tesla, **options)


def worst_bias(pdff):
    return max(abs(to_host(pdff)[voxels].mean() - truth) for voxels, truth in REGIONS.values())


def main_peak(species):
    return species.shifts_ppm[np.argmax(species.weights)]


@pytest.mark.parametrize("name", ["1.5 T", "3 T"])
def test_cold_oil_reads_right_with_its_own_spectrum(on, name):
    protocol = CLINICAL[name]
    result = run(on(vials(21.0, protocol)), protocol, fat_spectrum="auto")
    assert worst_bias(result.pdff) < 0.006
    close(main_peak(result.fat_spectrum), -3.56, 0.015)


def test_the_spectrum_can_go_back_into_species():
    own = run(vials(), fat_spectrum="auto")
    close(
        run(vials(), species=["water", own.fat_spectrum]).pdff[own.mask], own.pdff[own.mask], 1e-3
    )


@pytest.mark.parametrize(("celsius", "declared"), [(21.0, None), (8.0, 22.0)])
def test_defaults_keep_the_spectrum_and_name_the_temperature(celsius, declared):
    with pytest.warns(SeparationWarning, match="Pass temperature=") as caught:
        result = run(vials(celsius), temperature=declared)
    close(float(str(caught[0].message).split("temperature=")[1].split()[0]), celsius, 2)
    assert result.fat_spectrum == Species.preset("fat").at_temperature(declared or 37)


def test_a_declared_temperature_raises_no_warning():
    assert run(vials(), temperature=21).warnings == ()


@pytest.mark.parametrize("case", ["no fat", "three echoes"])
def test_without_evidence_the_spectrum_stays_and_says_so(case):
    echoes = scenarios.uniform(0, 40).echoes(MODEL, 50) if case == "no fat" else vials()[:3]
    times = (MODEL.echo_times if case == "no fat" else PROTOCOL.times)[: len(echoes)]
    with pytest.warns(SeparationWarning) as caught:
        own = csi_gpu.separate(echoes, times, 3.0, fat_spectrum="auto").fat_spectrum
    assert any("does not show the fat's" in str(warning.message) for warning in caught)
    close(own.signal(times, 3.0), Species.preset("fat").signal(times, 3.0), 0.02)


def test_each_item_of_a_batch_has_its_own_fat():
    result = run(np.stack([vials(5.0), vials(30.0)], axis=1)[:, :, None], fat_spectrum="auto")
    close([main_peak(own) for own in result.fat_spectrum], [-3.72, -3.47], 0.02)
    assert max(worst_bias(pdff[0]) for pdff in result.pdff) < 0.006


def test_the_composition_is_fitted_at_the_measured_temperature():
    measured, told = (
        csi_gpu.fat_composition(vials(), PROTOCOL.times, 3.0, **options).double_bonds
        for options in ({"fat_spectrum": "auto"}, {"temperature": 21})
    )
    half = REGIONS["50.0%"].voxels
    close(measured[half].mean(), told[half].mean(), 0.2)  # as by one degree


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fat_spectrum": "adipose_fat"}, "goes into species"),
        ({"fat_spectrum": "auto", "species": ["water"]}, "exactly one"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        separate(vials(), **options)


def test_the_slopes_are_those_of_the_departed_spectrum():
    departure, times = np.array([-0.1, 0.8, 0.4, 0.0]), np.sort(UNEVEN.echo_times)
    own, *slopes = fat.signals(UNEVEN, 3.0, departure[None])[0, :, 0]

    def signal(change):
        return fat.depart(Species.preset("fat"), departure + change).signal(times, 3.0)

    close(own, signal(0), 1e-5)
    for slope, step in zip(slopes[:3], 1e-3 * np.eye(3, 4), strict=True):
        close(slope, (signal(step) - signal(-step)) / 2e-3, 1e-3)


def test_the_adipose_preset_suits_fat_under_the_skin():
    subject = subjects.abdomen()
    echoes, (voxels, truth) = (
        kspace.noisy(kspace.scan(subject, PROTOCOL), 200),
        subject.regions["fat"],
    )
    liver, adipose = (run(echoes, species=["water", name]) for name in ("fat", "adipose_fat"))
    close(adipose.pdff[voxels].mean(), truth, 0.003)
    assert adipose.residual[voxels].mean() < 0.7 * liver.residual[voxels].mean()
