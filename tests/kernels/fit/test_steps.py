"""Single steps, against the minimisers that SciPy finds."""

import numpy as np
from scipy import optimize

from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.core.basis import basis_of
from csi_gpu.kernels.fit import noise_ball
from csi_gpu.kernels.fit.oblique import Expansion
from csi_gpu.kernels.fit.steps import Objective, Prior, step_from
from tests.support import MODEL, SIX, close, voxels


def test_a_step_minimises_the_expansion_and_the_prior_together():
    start, gradient, curvature = np.array([10.0, 8.0]), np.array([3.0, -2.0]), 0.5  # all in Hz
    centre, weights = np.array([-4.0, 20.0]), np.array([0.3, 1.7])

    def cost(x):
        move = x - start
        return gradient @ move + curvature / 2 * move @ move + weights @ (x - centre) ** 2 / 2

    here = Expansion(0.0, Complex(*gradient), curvature)
    goal = Objective(None, "orthogonal", "both", 0.0, 0.0, 1e3)
    prior = Prior(centre[0], weights[0], 2 * np.pi * centre[1], weights[1])
    step = step_from(np, here, start[0], 2 * np.pi * start[1], goal, prior=prior)
    close([step.fieldmap, step.r2star / (2 * np.pi)], optimize.minimize(cost, start).x, 1e-4)


def test_steps_in_the_noise_ball_reach_the_regularised_minimum():
    y, _, field, r2star = voxels(count=1, noise=0.3)
    epsilon, radius = 0.2, np.array([0.4])
    projector = np.eye(6) - MODEL.matrix @ np.linalg.pinv(MODEL.matrix)
    turn = np.exp((2j * np.pi * field - r2star) * SIX)
    residual = turn[:, None] * projector / turn
    hessian = residual.conj().T @ residual + 2 * epsilon * np.eye(6)

    def best(multiplier):
        return np.linalg.solve(hessian + multiplier * np.eye(6), multiplier * y)

    expected = best(optimize.brentq(lambda m: np.linalg.norm(best(m) - y) - radius[0], 1e-6, 1e6))
    signal = measured = [Complex(z.real.copy(), z.imag.copy()) for z in y]
    for _ in range(200):
        at = radius, field, r2star, basis_of(MODEL), (abs(projector) ** 2).tolist()
        signal, _ = noise_ball.signal_step(signal, measured, *at, epsilon)
    close([z.re + 1j * z.im for z in signal], expected, 1e-6)
