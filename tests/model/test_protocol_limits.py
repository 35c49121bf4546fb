import numpy as np
import pytest

import csi_gpu
from csi_gpu.model.conditioning import noise_gain
from csi_gpu.model.decay import highest_r2star
from csi_gpu.model.periods import even_but_for_rounding
from tests.support import close


def test_the_highest_r2star_leaves_the_third_echo_just_above_the_noise():
    close(50 * np.exp(-3e-3 * highest_r2star(np.array([3e-3, 0.9e-3, 2e-3]), 50)), 1.2, 1e-9)


@pytest.mark.parametrize(("first", "spacing"), [(1.23, 1.23), (1.07, 0.96), (2.38, 2.38)])
def test_even_times_round_to_the_given_ones(first, spacing):
    shown = np.round(first + spacing * np.arange(6), 1)
    found = 1000 * even_but_for_rounding(shown / 1000)
    close(np.diff(found), spacing, 0.01)
    close(found, shown, 0.0501)


def test_many_echoes_around_the_circle_are_nearly_ideal():
    times = 1e-3 + np.arange(24) / (4 * 3.4 * 42.58 * 3)  # fat turns by a quarter in each
    close(noise_gain(csi_gpu.SignalModel(times, 3.0, ["water", "fat_one_peak"])), 1, 0.02)
