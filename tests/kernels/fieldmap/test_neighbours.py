"""What voxels learn from their neighbours, against brute force and known statistics."""

import itertools

import numpy as np

from csi_gpu.compiler.language import Direction
from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.core.basis import basis_of
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.core.wrapping import Wrapping
from csi_gpu.kernels.fieldmap import air, messages, neighbours
from csi_gpu.kernels.quality import model_check
from csi_gpu.tuning.start import SMOOTHNESS_WEIGHT
from tests.support import MODEL, close, signal


def signals(echoes):
    planes = [Complex(z.real.copy(), z.imag.copy()) for z in echoes]
    return Signals(planes, np.sum(abs(echoes) ** 2, axis=0))


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2)) @ [1, 1j]


def test_messages_give_the_exact_costs_on_a_chain():
    random, places = np.random.default_rng(0), np.arange(7)
    fields, costs = random.uniform(0, 40, (3, 7)), random.uniform(0, 0.1, (3, 7))
    choices = np.array(list(itertools.product(range(3), repeat=7)))
    jumps = np.clip((np.diff(fields[choices, places]) / 100) ** 2 - 0.01, 0, 0.1)
    totals = costs[choices, places].sum(axis=1) + jumps.sum(axis=1)
    least = np.array([[totals[choices[:, i] == c].min() for i in places] for c in range(3)])

    beliefs, weight, wrapping = list(costs[1:] - costs[0]), np.ones(7), Wrapping(0, 0, 1e-4, 33)
    like = messages.Sender(list(fields), beliefs, weight)
    sent = [list(np.zeros((2, 7))) for _ in range(2)]
    for back in (False, True):
        rest = (
            (beliefs, sent[back]),
            like.fields,
            sent[not back],
            1 / SMOOTHNESS_WEIGHT,
            1.0,
            wrapping,
        )
        beliefs, sent[back] = messages.pass_messages(Direction(-1, back), like, weight, *rest)
    close(beliefs, least[1:] - least[0], 1e-12)


def test_neighbours_that_differ_by_a_factor_show_the_noise():
    a, b = np.multiply.outer([100, 150j], np.ones((6, 5000))) + noise(2, 6, 5000)
    close(neighbours.dissimilarity(signals(a), signals(b), 0.0, 1e30)[0].mean(), 10, rtol=0.02)


def test_tissue_with_as_much_signal_as_noise_is_no_air():
    for amplitude, share in ((0, 0), (np.sqrt(2), 1)):
        energy = signals(amplitude + noise(6, 60, 60)).energy
        kept = air.without_air(energy, 1.0, 1e9, 6, (-1, -2), (-1, -2))
        close(np.mean(kept > 0), share, 0.02)


def test_the_drift_of_an_echo_is_its_displacement_in_voxels():
    x, zero = np.arange(200.0) - 0.3 * (np.arange(6) == 2)[:, None], np.zeros((1, 200))
    echoes = signal(MODEL, [[1.0], [0.0]], np.zeros(1), 0) * (2 + np.sin(x / 15))
    sums = model_check.drift(signals(echoes[:, None]), zero, zero, zero + 1, basis_of(MODEL), (-1,))
    close(sums[2].sum() / sums[8].sum(), 0.3, rtol=0.05)
