"""The start from coarse to fine, on few echoes of legs whose field comes from their shape."""

import functools

import numpy as np
import pytest

import csi_gpu
from benchmarks import scenarios, volumes
from benchmarks.volumes import FEW_ECHOES
from csi_gpu.backends.devices import to_host
from tests.support import SIX, close, separate, share_right, small_body

SYMMETRIC = "3 T, three echoes in and out of phase"
two_echoes = pytest.mark.filterwarnings("ignore:Two echoes")


@functools.cache
def legs():
    return volumes.thighs(160, slices=2)


@functools.cache
def scanned(name):
    return legs().scan(FEW_ECHOES[name], snr=30)


def run(echoes, name, **options):
    options.setdefault("voxel_size", legs().voxel_size)
    return csi_gpu.separate(echoes, FEW_ECHOES[name].times, FEW_ECHOES[name].tesla, **options)


def is_swapped(result):
    return abs(to_host(result.pdff) - legs().pdff) > 0.5


def test_the_simulated_field_of_a_sphere_is_that_of_a_dipole():
    z, y, x = np.indices((96, 96, 96)) - 48
    field = volumes.dipole_field(1.0 * (z * z + y * y + x * x < 8**2))
    close([field[64, 48, 48], field[48, 64, 48]], np.array([2, -1]) / 3 * 0.5**3, rtol=0.08)


@two_echoes
@pytest.mark.parametrize("name", FEW_ECHOES)
def test_few_echoes_do_not_swap_and_three_are_valid(name):
    result = run(scanned(name), name)
    assert is_swapped(result)[legs().tissue].mean() < 0.005
    if FEW_ECHOES[name].count == 3:
        assert result.pdff_valid[legs().muscle].mean() > 0.9
        close(result.pdff[legs().muscle & result.pdff_valid].mean(), 0.04, 0.015)


@pytest.mark.filterwarnings("ignore:The species may be swapped")
@pytest.mark.parametrize("hertz", [-420, -250, 250, 420])
def test_a_scanner_off_resonance_leaves_no_swap_valid(hertz):
    echoes = scenarios.with_field(scanned(SYMMETRIC), FEW_ECHOES[SYMMETRIC].times, hertz)
    result = run(echoes, SYMMETRIC)
    assert (is_swapped(result) & result.pdff_valid)[legs().tissue].mean() < 0.01


def test_a_crop_by_one_voxel_and_the_order_of_axes_change_nothing():
    echoes, tissue = scanned(SYMMETRIC), legs().tissue
    whole = run(echoes, SYMMETRIC).pdff
    cropped = run(echoes[..., 1:, 1:], SYMMETRIC).pdff
    turned = run(echoes.transpose(0, 3, 2, 1), SYMMETRIC, voxel_size=legs().voxel_size[::-1]).pdff
    for pdff in (np.pad(cropped, ((0, 0), (1, 0), (1, 0))), turned.T):
        assert np.mean(abs(pdff - whole)[tissue] > 0.1) < 0.003


@pytest.mark.parametrize("shape", [(49, 97), (3, 101, 51), (23, 195)], ids=str)
def test_odd_sizes_pass_through_every_level(on, shape):
    truth, echoes = small_body(shape)
    assert share_right(separate(on(echoes)), truth) > 0.999


def test_a_series_recovers_from_a_swapped_frame_and_keeps_its_period(on):
    truth, echoes = small_body((40, 48))
    period = 1 / (SIX[1] - SIX[0])
    last = truth.fieldmap + 2 * period - 434 * (truth.labels == 4)
    result = separate(on(echoes), previous_fieldmap=on(last.astype(np.float32)))
    assert share_right(result, truth) == 1
    close(to_host(result.fieldmap)[truth.mask], truth.fieldmap[truth.mask] + 2 * period, 15)


def test_a_previous_field_and_an_initial_one_are_refused_together():
    with pytest.raises(ValueError, match="pass one of them"):
        separate(small_body()[1], previous_fieldmap=0, initial_fieldmap=0)
