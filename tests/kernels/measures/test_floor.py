import numpy as np
import pytest
from scipy import stats

import csi_gpu
from tests.support import MODEL, SIX, close


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
@pytest.mark.parametrize("coils", [1, 8])
def test_the_mean_of_a_noncentral_chi_gives_back_its_signal(coils):
    signal, sigma = abs(MODEL.matrix @ [0.9, 0.1]) * np.exp(-500 * SIX), 0.04
    means = [stats.ncx2(2 * coils, (a / sigma) ** 2).expect(np.sqrt) * sigma for a in signal]
    result = csi_gpu.separate_magnitudes(np.array(means), SIX, 3.0, noise_std=sigma, coils=coils)
    close(result.r2star, 500, rtol=0.01)
    close(result.pdff, 0.1, 0.005)


@pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")
def test_a_fit_that_is_still_moving_has_not_converged():
    for spacing, is_at_rest in ((1e-3, True), (2e-3, False)):  # the second is nearly in phase
        times = 1.2e-3 + spacing * np.arange(6)
        signal = abs(csi_gpu.SignalModel(times, 3.0).matrix @ [0.8, 0.2]) * np.exp(-600 * times)
        result = csi_gpu.separate_magnitudes(signal, times, 3.0, noise_std=0)
        assert result.converged == is_at_rest == (abs(result.r2star - 600) < 2)
