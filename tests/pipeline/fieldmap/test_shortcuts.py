"""Air is not fitted and a given field needs no search: at no cost."""

import numpy as np
import pytest
from scipy import ndimage

import csi_gpu
from benchmarks import scenarios
from csi_gpu import phantoms
from csi_gpu.model.species import fat_shift
from tests.support import MODEL, UNEVEN, close, separate, share_right, signal, small_body


def is_air(result):
    return result.mask & (result.fieldmap == 0) & (result.r2star == 30)


@pytest.mark.parametrize("snr", [25, 100])
def test_air_keeps_a_plain_field_and_its_noise_and_has_no_confidence(snr):
    truth, echoes = small_body((96, 96), snr)
    result, far = separate(echoes), ndimage.distance_transform_edt(~truth.mask) > 7
    assert is_air(result)[far].mean() > 0.95
    assert not is_air(result)[truth.mask].any()
    assert result.mask.all()
    assert not result.swap_confidence[is_air(result)].any()
    close(np.median(result.noise_map[far]), 1 / snr, rtol=0.05)
    assert np.median(result.pdff_std[far]) > 0.2


def test_air_keeps_a_fixed_r2star_and_a_given_field():
    truth, echoes = small_body((96, 96))
    result = separate(echoes, fixed_r2star=45.0, initial_fieldmap=truth.fieldmap + 7)
    close(result.r2star, 45.0)
    close(result.fieldmap[0, 0], truth.fieldmap[0, 0] + 7, 1e-3)


@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_a_dim_part_is_no_air(noise):
    """Nor where the image has no air at all, so that the darkest voxels are tissue."""
    amounts = np.multiply.outer(
        [0.7, 0.3], np.where(np.arange(64) < 32, 1.0, 0.01) * np.ones((64, 1))
    )
    field = np.full((64, 64), 150.0)
    result = separate(scenarios.with_noise(signal(MODEL, amounts, field, field / 3), noise))
    assert not is_air(result).any()
    close(np.median(result.pdff[:, 40:]), 0.3, 0.02)


def test_very_many_echoes_are_refused_for_the_compiler_but_run_eagerly():
    model = csi_gpu.SignalModel(1e-3 + 3e-4 * np.arange(129), 3.0)
    echoes = signal(model, np.array([[0.8], [0.2]]), np.full(1, 40.0), np.full(1, 30.0))
    with pytest.raises(ValueError, match=r"129 echoes\. Compiling.*limit is 128"):
        csi_gpu.separate(echoes, model.echo_times, 3.0)
    with csi_gpu.fusion(False):
        close(
            csi_gpu.separate(echoes, model.echo_times, 3.0, echo_correction=False).pdff, 0.2, 1e-4
        )


@pytest.mark.parametrize("model", [MODEL, UNEVEN])
@pytest.mark.parametrize("label", [1, 4])
def test_a_given_field_is_trusted_where_it_is_right_and_doubted_where_it_swaps(model, label):
    truth = phantoms.body((64, 64), field_span=400)
    echoes, region = truth.echoes(model, 50), truth.labels == label
    right = csi_gpu.separate(echoes, model.echo_times, 3.0, initial_fieldmap=truth.fieldmap + 30)
    assert share_right(right, truth) == 1
    assert np.mean(right.swap_confidence[truth.mask] > 0.5) > 0.99
    swap = fat_shift(3.0) * np.sign(0.5 - truth.pdff[region].mean())
    with pytest.warns(csi_gpu.SeparationWarning, match="may be swapped|does not fit"):
        wrong = csi_gpu.separate(
            echoes, model.echo_times, 3.0, initial_fieldmap=truth.fieldmap + swap * region
        )
    assert np.mean(wrong.swap_confidence[region] < 0.5) > 0.99


@pytest.mark.parametrize("r2star", [5.0, 400.0, 1000.0])
def test_a_given_field_finds_any_decay(r2star):
    fat = np.linspace(0, 1, 11)
    echoes = signal(MODEL, np.stack([1 - fat, fat]), np.full(11, 80.0), np.full(11, r2star))
    result = separate(echoes, initial_fieldmap=60, gradient_bound=None, echo_correction=False)
    close(result.r2star, r2star, 0.1)
    close(result.pdff, fat, 1e-3)
