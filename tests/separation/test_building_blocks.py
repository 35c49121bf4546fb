"""The building blocks in other layouts, in compiled graphs, and under `torch.func`."""

import numpy as np
import pytest

import csi_gpu
from tests.support import MODEL, SIX, UNEVEN, close, separate, small_body, voxels

OF_ECHOES = ("residual", "residual_gradient", "residual_hessian", "fit_concentrations")


def batch_of_slices():
    """(echo, batch, y, x), with fields far apart."""
    offsets = np.exp(2j * np.pi * np.outer(SIX, [0, 60, -40]))
    return (small_body()[1][:, None] * offsets[:, :, None, None]).astype(np.complex64)


@pytest.mark.parametrize("axis", [1, -1])
def test_the_echoes_may_lie_on_any_axis(on, axis):
    echoes, c, fieldmap, r2star = (
        x.reshape(*x.shape[:-1], 3, 4) for x in voxels(MODEL, 12, 0, 0.01)
    )
    moved = on(np.moveaxis(echoes, 0, axis))
    maps = on(fieldmap), on(r2star)
    for name in OF_ECHOES:
        function = getattr(csi_gpu, name)
        found = function(moved, MODEL, *maps, echo_axis=axis)
        expected = function(echoes, MODEL, fieldmap, r2star)
        close(getattr(found, "pure", found), getattr(expected, "pure", expected), 1e-9)
    expected = np.moveaxis(csi_gpu.forward(c, MODEL, fieldmap, r2star), 0, axis)
    close(csi_gpu.forward(on(c), MODEL, *maps, echo_axis=axis), expected, 1e-5)
    operator = csi_gpu.linearize(on(c), MODEL, *maps, unknowns="concentrations", echo_axis=axis)
    assert operator.output_shape == expected.shape
    close(operator.apply(on(c)), expected, 1e-5)
    plain = csi_gpu.linearize(c, MODEL, fieldmap, r2star, unknowns="concentrations")
    close(operator.adjoint(moved), plain.adjoint(echoes), 1e-4)
    noise = csi_gpu.estimate_noise(moved, MODEL, echo_axis=axis)
    close(noise, csi_gpu.estimate_noise(echoes, MODEL), rtol=0.01)


@pytest.mark.parametrize(("shape", "dims"), [((3, 6, 7), 2), ((2, 2, 4, 5), None), ((2, 3, 9), 1)])
def test_a_projection_keeps_the_items_of_a_batch_apart(on, shape, dims):
    field = np.random.default_rng(0).uniform(-100, 100, shape).astype(np.float32)
    found = csi_gpu.project_gradient_bound(on(field), 20, spatial_dims=dims)
    items = field.reshape(-1, *shape[-(dims or 3) :])
    alone = [csi_gpu.project_gradient_bound(item, 20) for item in items]
    close(found, np.reshape(alone, shape), 0.1)


def test_solve_keeps_them_apart_too():
    echoes = batch_of_slices()
    mask = np.stack([small_body()[0].mask] * 3)
    start = small_body()[0].fieldmap + np.array([0, 60, -40])[:, None, None]
    options = {"gradient_bound": 45, "noise_radius": "auto", "max_iterations": 200}
    found = csi_gpu.solve(
        echoes.swapaxes(0, 1), MODEL, start, mask=mask, echo_axis=1, spatial_dims=2, **options
    )
    assert found.signal.shape == echoes.shape
    for item in range(3):
        alone = csi_gpu.solve(echoes[:, item], MODEL, start[item], mask=mask[item], **options)
        close(found.fieldmap[item], alone.fieldmap, 0.5)
        close(found.noise_std[item], alone.noise_std, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_linearization_compiles_with_its_gradients(torch, backend):
    def loss(c, fieldmap, changes):
        operator = csi_gpu.linearize(c, UNEVEN, fieldmap, 40.0, echo_axis=-1)
        return operator.adjoint(operator.apply(changes)).abs().sum()

    _, c, fieldmap, _ = voxels(count=4)
    point = [torch.tensor(x, requires_grad=True) for x in (c, fieldmap, np.vstack([c, 9 * c[:1]]))]
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend=backend)
    close(compiled(*point).detach(), loss(*point).detach(), 1e-9)
    assert torch.autograd.gradcheck(compiled if backend == "aot_eager" else loss, point)


@pytest.mark.slow
def test_many_protocols_share_a_compiled_graph(torch):
    torch.compiler.reset()
    compiled = torch.compile(
        lambda c, model: csi_gpu.forward(c, model, 20.0, 30.0), fullgraph=True, backend="aot_eager"
    )
    c = voxels()[1]
    for number in range(14):
        model = csi_gpu.SignalModel(SIX[: 3 + number % 4] * (1 + number / 50), 3.0)
        close(compiled(torch.tensor(c), model), csi_gpu.forward(c, model, 20, 30), 1e-12)


def test_transforms_of_a_whole_job_say_what_to_do(torch):
    echoes = torch.tensor(batch_of_slices())
    for job in (separate, lambda x: csi_gpu.solve(x, MODEL)):
        with pytest.raises(TypeError, match="spatial_dims"):
            torch.vmap(lambda x, job=job: job(x).pdff, in_dims=1)(echoes)
        with pytest.raises(TypeError, match="differentiable=True"):
            torch.func.grad(lambda x, job=job: job(x).pdff.sum())(echoes)
    with pytest.raises(TypeError, match="outside them"):
        torch.func.grad(lambda x: x * separate(echoes).pdff.sum())(torch.ones(()))


def test_no_gradient_to_the_echo_times_is_lost_in_silence(torch):
    echoes = torch.tensor(small_body()[1], requires_grad=True)
    times = torch.tensor(SIX, requires_grad=True)
    with pytest.raises(TypeError, match=r"No gradient reaches echo_times.*finite differences"):
        csi_gpu.separate(echoes, times, 3.0, differentiable=True)
    with pytest.warns(UserWarning, match="No gradient reaches echo_times"):
        csi_gpu.SignalModel(times, 3.0)
