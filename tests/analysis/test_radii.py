import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import csi_gpu
from csi_gpu import analysis
from csi_gpu.backends.devices import to_host
from tests.support import MODEL, close, voxels

ECHOES, _, FIELDMAP, R2STAR = voxels(count=5)
XI = FIELDMAP + 1j * R2STAR / (2 * np.pi)
TIMES = MODEL.echo_times
METHODS = ("lambert", "loose", "tighter", "numerical")


def derivatives(s, xi):
    """Rs, R′s and R″s by dense matrices, for an array of ξ."""
    lags = 2j * np.pi * np.subtract.outer(TIMES, TIMES)
    matrix = (np.eye(6) - MODEL.matrix @ np.linalg.pinv(MODEL.matrix)) * np.exp(
        np.multiply.outer(xi, lags)
    )
    return [(matrix * lags**n) @ s for n in range(3)]


def brute_quotient(s, xi, radius):
    circle = xi + radius * np.exp(2j * np.pi * np.arange(4000) / 4000)
    zeroth, first, second = derivatives(s, circle[circle.imag >= 0])
    least = np.min(np.sum(abs(first) ** 2, -1) - abs(np.sum(zeroth.conj() * second, -1)))
    return least / np.sum(abs(derivatives(s, xi)[1]) ** 2)


def radius(method, echoes=ECHOES):
    return to_host(analysis.convergence_radius(echoes, MODEL, FIELDMAP, R2STAR, 0.5, method))


def test_the_quotient_matches_brute_force(on):
    expected = [brute_quotient(s, xi, 25.0) for s, xi in zip(ECHOES.T, XI, strict=True)]
    close(analysis.curvature_quotient(on(ECHOES), MODEL, FIELDMAP, R2STAR, 25.0), expected, 3e-3)


def test_the_numerical_radius_matches_brute_force(on):
    if on.name == "strict":
        pytest.skip("too slow for array-api-strict, which runs the quotient and the bisection")
    expected = []
    for s, xi in zip(ECHOES.T, XI, strict=True):
        outside = next(r for r in range(2, 200, 2) if brute_quotient(s, xi, r) < 0.5)
        expected.append(
            brentq(lambda r, s=s, xi=xi: brute_quotient(s, xi, r) - 0.5, outside - 2, outside)
        )
    close(radius("numerical", on(ECHOES)), expected, rtol=5e-3)


def test_the_analytic_radii_solve_the_papers_corrected_equations(on):
    tau, tau_s, rho = 4 * np.pi * TIMES[-1], 4 * np.pi * np.ptp(TIMES), 0.5
    lambert, loose, tighter = (radius(method, on(ECHOES)) for method in METHODS[:3])
    for i, (s, xi) in enumerate(zip(ECHOES.T, XI, strict=True)):
        _, first, second = map(np.linalg.norm, derivatives(s, xi))
        energy = np.linalg.norm(s) ** 2
        plus = (
            second / (4 * tau**2.5) * (np.sqrt(1 + 8 * (1 - rho) * (tau * first / second) ** 2) - 1)
        ) ** 2
        gamma = [
            2 * energy * np.exp(tau_s * xi.imag) * np.expm1(tau_s * r) / tau_s
            for r in (loose[i], tighter[i])
        ]
        assert lambert[i] == pytest.approx(
            lambertw(tau_s * np.exp(-tau_s * xi.imag) * plus / (2 * energy)).real / tau_s
        )
        assert gamma[0] == pytest.approx(plus)
        loss = (
            tau * np.sqrt(tighter[i] * gamma[1]) * second
            + tau**3 * (1 + np.sqrt(tau * tighter[i])) * gamma[1]
        )
        assert loss == pytest.approx((1 - rho) * first**2)


@pytest.mark.parametrize("method", METHODS)
def test_radii_ignore_the_signals_scale_and_descent_from_inside_converges(method):
    found = radius(method)
    assert np.all(found <= radius("numerical"))
    for factor in (1e-12, 1e12j):
        close(radius(method, (factor * ECHOES).astype(np.complex64)), found, rtol=2e-3)
    step = 0.99 * analysis.step_limit(ECHOES, MODEL, FIELDMAP, R2STAR)
    for direction in (1, 1j, -1):
        result = csi_gpu.solve(
            ECHOES, MODEL, XI + 0.99 * found * direction, step=step, tolerance=1e-9
        )
        close(result.fieldmap, FIELDMAP, 1e-7)


def test_voxels_without_signal_have_no_radius():
    echoes = ECHOES * [1, 0, 1, np.nan, 1]
    for method in METHODS:
        assert (radius(method, echoes) > 0).tolist() == [True, False, True, False, True]
