"""The same liver gets the same number, on scans from k-space that miss the model."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import csi_gpu
from benchmarks import kspace, subjects
from benchmarks.kspace import CLINICAL, IN_AND_OPPOSED, Protocol
from csi_gpu.backends.devices import to_host
from tests.support import close

SUBJECT = subjects.abdomen()
LIVER, TRUTH = SUBJECT.regions["liver"]
PROTOCOLS = {**CLINICAL, "in and opposed": IN_AND_OPPOSED, "four": Protocol(3.0, 1.3, 1.0, 4)}
Y, X = subjects.axes(len(LIVER))


@functools.cache
def scanned(protocol):
    return kspace.noisy(kspace.scan(SUBJECT, protocol), 60)


def with_phase(echoes, first_echo, alternating):
    k = np.arange(len(echoes))[:, None, None]
    phase = first_echo * (k == 0) * (1 + 0.5 * X) + alternating * (-1) ** k * (1 - 0.5 * Y)
    return (echoes * np.exp(1j * phase)).astype(np.complex64)


def liver_of(echoes, protocol, where=LIVER, **options):
    pdff = csi_gpu.separate(echoes, protocol.times, protocol.tesla, **options).pdff
    return to_host(pdff)[..., where]


def test_the_scanner_displaces_fat_by_its_frequency_over_the_bandwidth():
    y, x = subjects.axes(64 * subjects.SPINS)
    line = subjects.Lines(np.array([-3.4]), np.ones(1))
    blob = subjects.Subject([(line, np.exp(-60 * (x * x + y * y)))], 0 * x, 0.0, 0.0, {})
    images = abs(kspace.scan(blob, Protocol(3.0, 2.0, 3.0, 2, 200, bipolar=True)))
    there, back = images.sum(axis=1) @ np.arange(64) / images.sum(axis=(1, 2))
    close((back - there) / 2, -3.4 * 127.73 / 200, 0.01)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_sound_scan_keeps_its_number_and_its_spread(name):
    protocol = PROTOCOLS[name]
    plain, corrected = (
        liver_of(scanned(protocol), protocol, echo_correction=switch) for switch in (False, "auto")
    )
    close(corrected.mean(), TRUTH, 0.005)
    assert corrected.std() < 1.05 * plain.std()


@pytest.mark.parametrize("delay", [0.3, 1])
@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_true_bipolar_readout_is_found(name, delay):
    protocol = replace(PROTOCOLS[name], bipolar=True, delay=delay)
    close(liver_of(scanned(protocol), protocol).mean(), TRUTH, 0.007)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(PROTOCOLS.values())),
    st.tuples(*[st.floats(-0.1, 0.1)] * 2),
    st.tuples(*[st.floats(-0.002, 0.002)] * 2),
    st.tuples(*[st.integers(0, 3)] * 4),
    st.floats(0.75, 1.5),
)
def test_a_small_change_makes_a_small_change(protocol, error, nudge, trim, reach):
    """Of the echoes' errors, the crop and the mask, all at once."""
    before = liver_of(with_phase(scanned(protocol), *error), protocol)
    crop = np.s_[..., trim[0] : len(X) - trim[1], trim[2] : len(X) - trim[3]]
    echoes = with_phase(scanned(protocol), *np.add(error, nudge))[crop]
    after = liver_of(
        echoes, protocol, LIVER[crop], mask=(np.hypot(X, Y) < reach)[crop] | LIVER[crop]
    )
    close(after.mean(), before.mean(), 0.004)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_mask_around_the_liver_does_not_move_it(name):
    protocol = PROTOCOLS[name]
    whole, masked = (liver_of(scanned(protocol), protocol, mask=m) for m in (None, LIVER))
    close(masked.mean(), whole.mean(), 0.002)


@pytest.mark.parametrize("kind", ["own matrix", "three species", "volume", "slabs"])
def test_errors_are_removed_for_any_model_and_shape(on, kind):
    protocol, options = CLINICAL["3 T"], {}
    echoes = with_phase(scanned(protocol), 0.1, 0.05)
    if kind == "own matrix":
        matrix = csi_gpu.SignalModel(protocol.times, 3.0).matrix
        options["species"] = csi_gpu.SignalModel.from_matrix(
            protocol.times, matrix, ["water", "fat"]
        )
    elif kind == "three species":
        options["species"] = ["silicone", "water", "fat"]
    else:
        clean = kspace.scan(SUBJECT, protocol)
        slices = [with_phase(kspace.noisy(clean, 60, n), 0.1, n / 200) for n in range(24)]
        echoes = np.stack(slices, axis=1)
        options["memory_budget"] = 40e6 if kind == "slabs" else None
    if kind == "slabs" and not csi_gpu.separate(on(echoes[:, :1]), protocol.times, 3.0).fused:
        options["memory_budget"] *= 6
    close(liver_of(on(echoes), protocol, **options).mean(axis=-1), TRUTH, 0.007)
