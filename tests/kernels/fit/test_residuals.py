import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import csi_gpu
from benchmarks.scenarios import SIX
from csi_gpu.backends.devices import to_host
from tests.support import MODEL, UNEVEN, close, signal, voxels

THREE = csi_gpu.SignalModel(SIX, 3.0, ("water", "fat", "silicone"))
models = pytest.mark.parametrize("model", [MODEL, UNEVEN, THREE], ids=["even", "uneven", "three"])
kinds = pytest.mark.parametrize("kind", ["oblique", "orthogonal"])


def dense(echoes, model, xi, kind):
    """(objective, concentrations) by explicit matrices, one voxel at a time."""
    values, amounts = [], []
    for s, w in zip(echoes.T, np.exp(2j * np.pi * np.outer(xi, model.echo_times)), strict=True):
        matrix = w[:, None] * model.matrix
        c = (
            np.linalg.pinv(model.matrix) @ (s / w)
            if kind == "oblique"
            else np.linalg.lstsq(matrix, s)[0]
        )
        values.append(0.5 * np.linalg.norm(s - matrix @ c) ** 2)
        amounts.append(c)
    return np.array(values), np.array(amounts).T


def off_the_truth(model):
    echoes, _, fieldmap, r2star = voxels(model, noise=0.05)
    return echoes, fieldmap + 17, r2star + 23, fieldmap + 17 + 1j * (r2star + 23) / (2 * np.pi)


@models
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 1e-5), (np.complex128, 1e-13)])
def test_the_forward_model(on, model, dtype, tolerance):
    echoes, c, fieldmap, r2star = voxels(model)
    found = csi_gpu.forward(on(c.astype(dtype)), model, fieldmap, r2star)
    assert to_host(found).dtype == dtype
    close(found, echoes, tolerance)


@models
@kinds
def test_objective_and_concentrations_match_dense_algebra(on, model, kind):
    echoes, fieldmap, r2star, xi = off_the_truth(model)
    value, c = dense(echoes, model, xi, kind)
    point = (on(echoes), model, on(fieldmap), on(r2star))
    close(csi_gpu.residual(*point, kind=kind), value, rtol=1e-10)
    close(csi_gpu.fit_concentrations(*point, kind=kind), c, 1e-10)


@models
@kinds
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-7), (np.complex128, 1e-10)])
def test_the_gradient_matches_finite_differences(on, model, kind, dtype, tolerance):
    echoes, fieldmap, r2star, xi = off_the_truth(model)
    h = 1e-3
    slopes = [
        (dense(echoes, model, xi + d, kind)[0] - dense(echoes, model, xi - d, kind)[0]) / (2 * h)
        for d in (h, 1j * h)
    ]
    gradient = csi_gpu.residual_gradient(
        on(echoes.astype(dtype)), model, fieldmap, r2star, kind=kind
    )
    close(gradient, slopes[0] + 1j * slopes[1], tolerance)


@models
@pytest.mark.parametrize("angle", [0, 0.7, np.pi / 2])
def test_the_hessian_matches_finite_differences(on, model, angle):
    echoes, fieldmap, r2star, xi = off_the_truth(model)
    eta, h = np.exp(1j * angle), 0.02
    low, middle, high = (dense(echoes, model, xi + k * h * eta, "oblique")[0] for k in (-1, 0, 1))
    mixed, pure = map(to_host, csi_gpu.residual_hessian(on(echoes), model, fieldmap, r2star))
    close(2 * mixed + 2 * (pure * eta**2).real, (low - 2 * middle + high) / h**2, 1e-9)


@kinds
@given(exponent=st.floats(-12, 12), phase=st.floats(-4, 4))
def test_scale_and_phase_only_scale_the_residual(on, kind, exponent, phase):
    echoes, fieldmap, r2star, _ = off_the_truth(MODEL)
    factor = 10**exponent * np.exp(1j * phase)
    for function in (csi_gpu.residual, csi_gpu.residual_gradient):
        plain, moved = (
            to_host(function(on(e), MODEL, fieldmap, r2star, kind=kind))
            for e in (echoes, factor * echoes)
        )
        close(moved / abs(factor) ** 2, plain, rtol=1e-9)


@given(seed=st.integers(0, 2**32))
def test_the_oblique_projector_is_idempotent(on, seed):
    echoes, _, fieldmap, r2star = voxels(UNEVEN, seed=seed, noise=0.3)

    def projected(s):
        c = csi_gpu.fit_concentrations(s, UNEVEN, fieldmap, r2star, kind="oblique")
        return csi_gpu.forward(c, UNEVEN, fieldmap, r2star)

    once = projected(on(echoes))
    close(projected(once), once, 1e-11)


def test_a_single_voxel_needs_no_spatial_axis(on):
    echoes = signal(MODEL, np.array([0.7, 0.3]), 40.0, 30.0).astype(np.complex64)
    close(csi_gpu.fit_concentrations(on(echoes), MODEL, 40, 30), [0.7, 0.3], 1e-5)


@kinds
def test_autograd_runs_through_the_model_and_the_residual(torch, kind):
    echoes, c, fieldmap, r2star = (
        torch.tensor(x, requires_grad=True) for x in voxels(count=2, noise=0.1)
    )
    assert torch.autograd.gradcheck(
        lambda *x: csi_gpu.forward(x[0], MODEL, *x[1:]), (c, fieldmap, r2star)
    )
    assert torch.autograd.gradcheck(
        lambda *x: csi_gpu.residual(x[0], MODEL, *x[1:], kind=kind), (echoes, fieldmap, r2star)
    )
    csi_gpu.residual(echoes, MODEL, fieldmap, r2star, kind=kind).sum().backward()
    expected = csi_gpu.residual_gradient(echoes, MODEL, fieldmap, r2star, kind=kind)
    close(fieldmap.grad + 2j * np.pi * r2star.grad, expected, 1e-12)


def test_gradients_are_never_dropped_silently(torch):
    from torch.autograd import forward_ad

    echoes, _, fieldmap, r2star = voxels(noise=0.1)
    expected = csi_gpu.residual_gradient(echoes, MODEL, fieldmap, r2star).real
    leaf = torch.tensor(fieldmap, requires_grad=True)
    csi_gpu.residual(echoes, MODEL, leaf, r2star).sum().backward()  # NumPy echoes join the tensor
    close(leaf.grad, expected, 1e-12)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(leaf.detach(), torch.ones_like(leaf))
        value = csi_gpu.residual(torch.tensor(echoes), MODEL, dual, r2star)
        close(forward_ad.unpack_dual(value).tangent, expected, 1e-12)
