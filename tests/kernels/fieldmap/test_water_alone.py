import numpy as np
import pytest

import csi_gpu
from tests.support import close


@pytest.mark.filterwarnings("ignore:Fast decay")
def test_two_echoes_above_the_noise_give_the_decay_of_water():
    times = 1e-3 + 2e-3 * np.arange(6)
    noise = np.random.default_rng(0).standard_normal((6, 64, 64, 2)) @ [0.02, 0.02j]
    echoes = np.exp((2j * np.pi * 40 - 1000) * times)[:, None, None] + noise
    result = csi_gpu.separate(echoes, times, 1.5)
    assert result.r2star_valid.mean() > 0.8  # noise makes some windows look other than exponential
    close(np.median(result.r2star), 1000, rtol=0.01)
