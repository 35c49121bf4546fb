"""Arrays of other libraries, and subclasses of tensors."""

import array_api_strict
import numpy as np
import pytest

import csi_gpu
from csi_gpu.backends import selection
from csi_gpu.backends.selection import Target, resolve
from csi_gpu.compiler import policy
from tests.support import MODEL, SIX, close, separate, small_body

TRUTH, ECHOES = small_body()


@pytest.fixture(params=["jax", "strict"])
def xp(request, monkeypatch):
    if request.param == "jax":
        return pytest.importorskip("jax.numpy")
    monkeypatch.setattr(type(array_api_strict.asarray(0)), "__dlpack_device__", lambda _: (1, 0))
    return array_api_strict


def test_other_libraries_are_fused_and_get_their_own_arrays_back(xp):
    echoes, expected = xp.asarray(ECHOES.copy()), separate(ECHOES, mask=TRUTH.mask)
    with policy.job(1) as log:
        result = separate(echoes, mask=xp.asarray(TRUTH.mask), device=echoes.device)
        point = (MODEL, result.fieldmap, result.r2star)
        answers = [
            result.pdff_valid,
            result.water,
            csi_gpu.separate_magnitudes(xp.abs(echoes), SIX, 3.0, noise_std=0.01).pdff,
            csi_gpu.correct_t1(result, 0.01, 5).pdff,
            csi_gpu.correct_echoes(echoes, result),
            csi_gpu.solve(echoes, MODEL, result.fieldmap, max_iterations=1).pdff,
            csi_gpu.forward(result.concentrations, *point),
            csi_gpu.residual_hessian(echoes, *point).pure,
            csi_gpu.linearize(result.concentrations, *point).adjoint(echoes),
            csi_gpu.project_gradient_bound(field=result.fieldmap, bound=50),
        ]
    assert log.engine == "llvm"
    assert {type(x) for x in answers} == {type(echoes)}
    assert isinstance(result.objective, np.ndarray)
    close(result.pdff, expected.pdff)
    assert isinstance(separate(echoes, backend="numpy").pdff, np.ndarray)


def test_jax_can_still_differentiate_the_building_blocks():
    jax = pytest.importorskip("jax")
    echoes = jax.numpy.asarray(ECHOES[:, 10, 10])
    slope = jax.grad(lambda field: csi_gpu.residual(echoes, MODEL, field, 30.0))(5.0)
    close(slope, csi_gpu.residual_gradient(ECHOES[:, 10, 10], MODEL, 5.0, 30.0).real, rtol=1e-3)


def test_an_array_that_has_nothing_but_dlpack():
    class Bare:
        __dlpack__ = (copy := ECHOES.copy()).__dlpack__
        __dlpack_device__ = copy.__dlpack_device__

    close(separate(Bare()).pdff, separate(ECHOES).pdff)


def test_a_subclass_of_tensor_is_fused_and_keeps_its_gradients(torch):
    class Annotated(torch.Tensor):
        pass

    echoes, mask = torch.tensor(ECHOES, requires_grad=True), torch.tensor(TRUTH.mask)
    plain = separate(echoes, mask=mask, differentiable=True)
    for own in (echoes, echoes.as_subclass(Annotated)):
        result = separate(own, mask=mask.as_subclass(Annotated), differentiable=True)
        assert result.engine == "llvm"
        close(
            *(
                torch.autograd.grad(r.pdff.sum(), echoes, retain_graph=True)[0]
                for r in (result, plain)
            )
        )


def test_a_large_eager_job_warns_once_with_its_cause(monkeypatch):
    monkeypatch.setattr(policy, "_told", set())
    small, large = (array_api_strict.asarray(np.full((6, n), 1j)) for n in (9, 30_000))
    csi_gpu.residual(small, MODEL, 0, 0)
    with csi_gpu.fusion(False):
        csi_gpu.residual(large, MODEL, 0, 0)
    with pytest.warns(RuntimeWarning, match="array_api_strict's Array does not share its memory"):
        csi_gpu.residual(large, MODEL, 0, 0)
    csi_gpu.residual(large, MODEL, 0, 0)


@pytest.mark.parametrize("device", ["xpu:1", "hpu:0"])
def test_a_tensor_on_any_kind_of_device_stays_there(monkeypatch, device):
    monkeypatch.setattr(selection, "_location", lambda _: Target("torch", device))
    for arguments in ((None, "auto"), ("torch", None), ("torch", "auto")):
        assert resolve(*arguments, like=object()) == Target("torch", device)
    assert resolve("numpy", "auto", like=object()) == Target("numpy", "cpu")
