"""The slope that shows a phase error in three echoes, against plain least squares."""

import numpy as np

from csi_gpu.pipeline.echo_errors import three_echoes
from tests.support import close


def fit_slope(places, values):
    terms = np.column_stack([np.ones(len(values)), places, values])
    return three_echoes._fit_slope((terms.T @ terms)[np.tril_indices(5)])


def test_a_slope_is_measured_with_what_chance_would_give():
    random = np.random.default_rng(0)
    places = random.uniform(-1, 1, (500, 3))
    noises = 0.05 * random.standard_normal((400, 500))
    slope = fit_slope(places, 0.2 * places[:, 1] + noises[0])
    assert slope.axis == "y"
    close(slope.size, 0.2 * places[:, 1].std(), rtol=0.05)
    by_chance = [fit_slope(places, noise).size for noise in noises]
    close(slope.deviation, np.sqrt(np.mean(np.square(by_chance))), rtol=0.1)
