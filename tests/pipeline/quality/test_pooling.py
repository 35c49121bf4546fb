"""Weak signal gives unbiased means and true deviations, and sound scans raise no warning."""

from dataclasses import replace

import numpy as np
import pytest

import csi_gpu
from benchmarks import kspace, scenarios, subjects, volumes
from benchmarks.kspace import CLINICAL
from csi_gpu import SeparationWarning
from csi_gpu.backends.devices import to_host
from tests.support import MODEL, close, separate

any_warning = pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")


@any_warning
def test_noise_does_not_raise_a_slow_decay(on):
    echoes = scenarios.uniform(0.1, 40, (64, 64)).echoes(MODEL, 5)
    pooled = separate(on(echoes))
    assert separate(echoes, gradient_bound=None).r2star.mean() > 48
    close(to_host(pooled.r2star).mean(), 40, rtol=0.1)
    close(np.median(to_host(pooled.pdff_std)), to_host(pooled.pdff).std(), rtol=0.15)


@any_warning
@pytest.mark.parametrize(("name", "r2star", "snr"), [("1.5 T", 450, 40), ("0.55 T", 300, 20)])
def test_fat_does_not_mislead_the_decay_of_iron(name, r2star, snr):
    subject, protocol = subjects.abdomen(0.3, r2star), CLINICAL[name]
    echoes = kspace.noisy(kspace.scan(subject, protocol), snr)
    result, liver = (
        csi_gpu.separate(echoes, protocol.times, protocol.tesla),
        subject.regions["liver"],
    )
    assert result.r2star_valid[liver.voxels].mean() > 0.9
    close(result.r2star[liver.voxels & result.r2star_valid].mean(), r2star, rtol=0.05)


@any_warning
def test_pooling_keeps_the_edge_of_a_dark_organ():
    subject, protocol = subjects.abdomen(0.05, 500), CLINICAL["3 T"]
    clean, beside = kspace.scan(subject, protocol), subject.regions["mesentery"].voxels
    weak, strong = (
        csi_gpu.separate(kspace.noisy(clean, s), protocol.times, 3.0) for s in (15, 1e3)
    )
    close(weak.r2star[subject.regions["liver"].voxels].mean(), 500, rtol=0.05)
    close(weak.r2star[beside].mean(), strong.r2star[beside].mean(), rtol=0.1)


def test_three_echoes_warn_of_a_delayed_readout_and_only_of_that():
    legs, sound = volumes.thighs(96, 3), kspace.Protocol(3.0, 2.75, 1.2, 3)
    assert not csi_gpu.separate(legs.scan(sound, 40), sound.times, 3.0).warnings
    delayed = legs.scan(replace(sound, bipolar=True, delay=0.1), 40)
    with pytest.warns(SeparationWarning, match="water and fat slopes along x"):
        result = csi_gpu.separate(delayed, sound.times, 3.0)
    assert not result.pdff_valid.any()


def test_fat_that_a_bipolar_readout_displaces_is_not_taken_for_motion():
    protocol = kspace.Protocol(3.0, 2.6, 0.76, 4, hz_per_pixel=700, bipolar=True)
    result = csi_gpu.separate(volumes.thighs(96, 3).scan(protocol, 60), protocol.times, 3.0)
    assert result.fits_model
