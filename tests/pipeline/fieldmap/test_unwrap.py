"""Unwrapping where single precision cannot number the voxels."""

import numpy as np
import pytest

from csi_gpu.compiler import replay
from csi_gpu.data.fetching import fetch
from csi_gpu.kernels.fieldmap.unwrapping import Wrapped
from csi_gpu.pipeline.fieldmap import unwrap
from tests.support import close, separate, small_body


@pytest.mark.slow
def test_a_ring_beyond_2_to_the_24_voxels_keeps_one_period():
    shape, axis = (1, 72, 512, 512), np.linspace(-1, 1, 512, dtype=np.float32)
    ring = abs(np.hypot(axis[:, None], axis) - 0.6) < 0.1
    field = 1200 * (axis + axis[:, None])
    wrapped, energy, small = (
        np.broadcast_to(np.float32(x), shape).copy()
        for x in ((field + 500) % 1000 - 500, ring, 1e-4)
    )
    top = Wrapped(wrapped, 1e-6 * small * energy, energy, None)
    forest = unwrap.plant_forest(top, 1000.0)
    state = unwrap.Unwrapping(levels=[top], axes=(), period=1000.0, forest=forest)
    state = unwrap.finish_unwrapping(state, fetch(forest.is_growing.array))
    found = unwrap.centre_periods(state, wrapped, energy)
    assert abs(found - field)[..., ring].max() < 0.01


@pytest.mark.parametrize("limit", [30, 600])
def test_part_numbers_of_several_digits_change_nothing(on, monkeypatch, limit):
    echoes = small_body((3, 22, 27), field_span=2500.0)[1]
    batch = on(np.stack([echoes, echoes[..., ::-1]], axis=1))
    expected = separate(batch).fieldmap
    replay.plans.clear()
    monkeypatch.setattr(unwrap, "largest_count", lambda _: limit)
    close(separate(batch).fieldmap, expected)


def test_an_axis_too_long_to_count_is_refused():
    with pytest.raises(ValueError, match="more than single precision can count"):
        separate(np.broadcast_to(np.complex64(1j), (6, 2**24 + 1)))
