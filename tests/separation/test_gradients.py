"""Derivatives against finite differences, the adjoint test, and plain complex PyTorch."""

import numpy as np
import pytest

import csi_gpu
from benchmarks import faults, profiling, references, scenarios
from csi_gpu.backends.devices import to_host
from csi_gpu.compiler import policy
from tests.support import MODEL, UNEVEN, close, separate, signal, small_body, voxels

FUNCTIONS = {
    "forward": csi_gpu.forward,
    "oblique residual": csi_gpu.residual,
    "orthogonal residual": lambda *x: csi_gpu.residual(*x, kind="orthogonal"),
    "oblique fit": lambda *x: csi_gpu.fit_concentrations(*x, kind="oblique"),
    "orthogonal fit": csi_gpu.fit_concentrations,
    "gradient": csi_gpu.residual_gradient,
    "hessian": lambda *x: csi_gpu.residual_hessian(*x).pure,
}
MAIN = ["forward", "oblique residual", "orthogonal fit"]


def layer(torch, name, model=MODEL, count=2):
    """A function of three tensors, and a point that requires gradients."""
    echoes, c, *maps = (
        torch.tensor(x, requires_grad=True) for x in voxels(model, count, noise=0.1)
    )
    function = FUNCTIONS[name]
    return (lambda x, *maps: function(x, model, *maps)), (c if name == "forward" else echoes, *maps)


def energy(x):
    return (x * x.conj()).real.sum()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_fused_gradients_pass_gradcheck(torch, name):
    function, point = layer(torch, name, UNEVEN if "fit" in name or name == "forward" else MODEL)
    with policy.job(1) as job:
        assert torch.autograd.gradcheck(function, point)
    assert job.engine == "llvm"


@pytest.mark.parametrize("name", MAIN)
def test_second_derivatives_forward_mode_and_batched_gradients(torch, name):
    function, point = layer(torch, name, count=1)
    checks = {"check_forward_ad": True, "check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(function, point, **checks)
    assert torch.autograd.gradgradcheck(function, point, fast_mode=True)


@pytest.mark.parametrize("name", MAIN)
def test_torch_func(torch, name):
    function, (x, fieldmap, r2star) = layer(torch, name)
    (expected,) = torch.autograd.grad(energy(function(x, fieldmap, r2star)), fieldmap)
    slope = torch.func.grad(lambda f, x, r: energy(function(x, f, r)))
    close(slope(fieldmap, x, r2star), expected, 1e-12)
    close(torch.func.vmap(slope, (0, 1, 0))(fieldmap, x, r2star), expected, 1e-12)
    beside = torch.func.grad(lambda k: k * energy(function(x, fieldmap, r2star)))(r2star[0])
    close(beside, energy(function(x, fieldmap, r2star)), 1e-12)
    mapped = torch.func.vmap(lambda k: k * function(x, fieldmap, r2star))(r2star)
    close(mapped[1], r2star[1] * function(x, fieldmap, r2star), 1e-9)


@pytest.mark.parametrize("name", MAIN)
def test_only_the_inputs_are_kept_and_nothing_waits(torch, name):
    (function, point), kept = layer(torch, name), []
    hooks = torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x)
    with hooks, profiling.counting() as counts:
        function(*point).real.sum().backward()
    assert [x.data_ptr() for x in kept] == [x.data_ptr() for x in point]
    assert counts.waits == 0


@pytest.mark.parametrize("name", MAIN)
def test_voxels_that_are_not_finite_get_zero_gradients(torch, name):
    function, point = layer(torch, name, count=4)
    with torch.no_grad():
        point[0][1, 0], point[1][1], point[2][2] = np.nan, np.inf, np.nan
    for gradient in torch.autograd.grad(energy(function(*point)), point):
        assert (gradient[..., :3] == 0).all()
        assert (gradient[..., 3].abs() > 0).all()


def test_numbers_and_real_concentrations_get_gradients_of_their_own_kind(torch):
    c, field = torch.rand(2, 3, requires_grad=True), torch.tensor(20.0, requires_grad=True)
    ours = csi_gpu.forward(c, MODEL, field, 30.0)
    plain = references.plain_forward(c, MODEL, field.expand(3), torch.full((3,), 30.0))
    found, expected = (torch.autograd.grad(x.real.sum(), (c, field)) for x in (ours, plain))
    for a, b in zip(found, expected, strict=True):
        close(a, b, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_whole_graph_compiles(torch, backend):
    def loss(c, fieldmap, model):
        echoes = csi_gpu.forward(c, model, fieldmap, 40.0) + 0.1
        fitted = csi_gpu.fit_concentrations(echoes, model, 0.9 * fieldmap, 30)
        return csi_gpu.residual(echoes, model, fieldmap, fieldmap.abs()).sum() + energy(fitted)

    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend=backend)
    for model, count in ((MODEL, 5), (MODEL, 7), (UNEVEN, 7))[: 3 if backend == "aot_eager" else 1]:
        point = [torch.tensor(x, requires_grad=True) for x in voxels(count=count)[1:3]]
        found, expected = (torch.autograd.grad(f(*point, model), point) for f in (compiled, loss))
        for a, b in zip(found, expected, strict=True):
            close(a, b, 1e-10)
    with pytest.raises(Exception, match="fieldmap has shape"):
        compiled(point[0], point[1][1:], MODEL)


@pytest.mark.slow
def test_a_compiled_function_can_call_separate(torch):
    def loss(x):
        return separate(2 * x, differentiable=True).pdff.sum()

    echoes = torch.tensor(small_body()[1], requires_grad=True)
    compiled = torch.compile(loss, backend="aot_eager")
    close(*(torch.autograd.grad(f(echoes), echoes)[0] for f in (compiled, loss)))


@pytest.mark.parametrize("unknowns", ["all", "concentrations"])
def test_the_linearised_model_and_its_adjoint(on, unknowns):
    _, c, fieldmap, r2star = voxels(UNEVEN)
    operator = csi_gpu.linearize(on(c), UNEVEN, on(fieldmap), on(r2star), unknowns=unknowns)
    random = np.random.default_rng(1)
    x, y = (
        random.standard_normal((*shape, 2)) @ [1, 1j]
        for shape in (operator.input_shape, operator.output_shape)
    )
    image, back = operator.apply(on(x)), operator.adjoint(on(y))
    assert type(image) is type(back) is type(on(x))
    assert np.vdot(y, to_host(image)) == pytest.approx(np.vdot(to_host(back), x), rel=1e-12)
    xi, h = x[2] if unknowns == "all" else 0, 1e-5
    ahead, behind = (
        signal(UNEVEN, c + t * x[:2], fieldmap + t * xi.real, r2star + t * 2 * np.pi * xi.imag)
        for t in (h, -h)
    )
    close(image, (ahead - behind) / (2 * h), 1e-8)


def test_the_linearised_model_names_a_wrong_shape():
    operator = csi_gpu.linearize([0.8, 0.2], MODEL, 10, 30)
    assert operator.adjoint(operator.apply([1, 0, 0])).shape == (3,)
    with pytest.raises(ValueError, match=r"shape \(2,\); pass an array of shape \(3,\)"):
        operator.apply([1, 0])


def assert_matches_differences(torch, fit, echoes, where, tolerance=0.01):
    """Each voxel's maps, along a random change of all echoes."""
    random = np.random.default_rng(0)
    change = (
        torch.tensor(random.standard_normal((*echoes.shape, 2)) @ [1, 1j]) * np.abs(echoes).max()
    )
    echoes, h = torch.tensor(echoes.astype(complex), requires_grad=True), 1e-7
    result, ahead, behind = fit(echoes), fit(echoes + h * change), fit(echoes - h * change)
    for name in ("pdff", "fieldmap", "r2star", "water", "fat"):
        value, *near = ((getattr(r, name) * (1 + 0.5j)).real for r in (result, ahead, behind))
        (gradient,) = torch.autograd.grad(value.sum(), echoes, retain_graph=True)
        found = (gradient.conj() * change).real.reshape(-1, *value.shape).sum(0)[where]
        expected = to_host((near[0] - near[1]) / (2 * h))[where]
        close(found, expected, tolerance * np.sqrt(np.mean(expected**2)), tolerance)


@pytest.mark.filterwarnings("ignore:Two echoes")
@pytest.mark.parametrize(
    "case", ["plain", "auto", "unsorted", "conjugated", "coils", "batch", "fixed", "two echoes"]
)
def test_gradients_through_separate(torch, case):
    truth, echoes = small_body()
    times, where, options = MODEL.echo_times, truth.mask, {"gradient_bound": None}
    if case == "auto":
        options = {"mask": where}  # the bound's pull from air is left out of the gradient
    elif case == "unsorted":
        times, echoes = UNEVEN.echo_times, truth.echoes(UNEVEN, 80)
    elif case == "conjugated":
        echoes, options["conjugate"] = 300 * echoes.conj(), True
    elif case == "coils":
        echoes, options["coil_axis"] = scenarios.through_coils(echoes), 1
    elif case == "batch":
        echoes, where = np.stack([echoes, 9 * echoes], 1)[:, :, None], np.stack([where[None]] * 2)
    elif case == "fixed":
        options["fixed_r2star"] = 40.0
    elif case == "two echoes":
        times, echoes = times[:2], echoes[:2]

    def fit(x):
        return csi_gpu.separate(x, times, 3.0, differentiable=True, **options)

    assert_matches_differences(torch, fit, echoes, where)


def test_a_correction_of_the_echoes_counts_as_constant(torch):
    spoilt = faults.with_errors(small_body((40, 44))[1], faults.ECHO_ERRORS["bipolar, 3 rad"])
    echoes = torch.tensor(spoilt.conj().astype(complex), requires_grad=True)
    options = {"differentiable": True, "gradient_bound": None, "mask": small_body((40, 44))[0].mask}
    result = separate(echoes, bipolar=True, conjugate=True, **options)
    fixed = separate(csi_gpu.correct_echoes(echoes, result), echo_correction=False, **options)
    close(*(torch.autograd.grad(r.pdff.sum(), echoes)[0] for r in (result, fixed)), 1e-4)


@pytest.mark.parametrize("unknowns", ["both", "fieldmap", "r2star"])
def test_gradients_through_solve(torch, unknowns):
    echoes, _, fieldmap, r2star = voxels(noise=0.01)
    start = fieldmap + 1j * r2star / (2 * np.pi)

    def fit(x):
        return csi_gpu.solve(
            x, MODEL, start, unknowns=unknowns, tolerance=1e-11, differentiable=True
        )

    assert_matches_differences(torch, fit, echoes, ..., 1e-4)


def test_what_rests_on_a_limit_counts_as_constant(torch):
    c = np.multiply.outer([0.8, 0.2], np.ones(8))
    fieldmap, r2star = np.r_[0, 1, 2, 3, 23, 24, 25, 26.0], np.r_[-9, [40.0] * 7]
    echoes = torch.tensor(signal(MODEL, c, fieldmap, r2star), requires_grad=True)
    result = separate(echoes, gradient_bound=np.r_[[50.0] * 3, 15, [50] * 4], differentiable=True)
    field, decay = (
        torch.autograd.grad(x.sum(), echoes, retain_graph=True)[0].abs().sum(0) > 0
        for x in (result.fieldmap, result.r2star)
    )
    assert field.tolist() == [voxel not in (3, 4) for voxel in range(8)]
    assert decay.tolist() == [voxel != 0 for voxel in range(8)]


@pytest.mark.parametrize("options", [{}, {"gradient_bound": None}, {"coil_axis": 1}])
def test_unusable_voxels_get_zero_gradients_and_air_finite_ones(torch, options):
    echoes = small_body()[1]
    echoes = scenarios.through_coils(echoes) if "coil_axis" in options else echoes.copy()
    echoes[2, ..., 10, 8], echoes[0, ..., 11, 13], echoes[..., 12, 18] = np.nan, np.inf, 0
    echoes, mask = torch.tensor(echoes, requires_grad=True), np.arange(22)[:, None] > np.zeros(27)
    result = separate(echoes, mask=mask, differentiable=True, **options)
    (
        energy(result.concentrations) + (result.pdff + result.fieldmap + result.r2star).sum()
    ).backward()
    assert echoes.grad.isfinite().all()
    assert torch.equal(echoes.grad.abs().reshape(-1, 22, 27).sum(0) > 0, result.mask)
    assert torch.equal(result.pdff, separate(echoes, mask=mask, **options).pdff)
    assert not result.pdff_std.requires_grad


def test_what_cannot_be_differentiated_is_refused(torch):
    echoes = small_body()[1]
    with pytest.raises(TypeError, match=r"pass a tensor.*linearize"):
        separate(echoes, differentiable=True)
    tensor = torch.tensor(echoes, requires_grad=True)
    with pytest.raises(ValueError, match="only without bounds"):
        csi_gpu.solve(tensor, MODEL, 0.0, 30.0, differentiable=True)
    with pytest.warns(csi_gpu.SeparationWarning, match="not converged"):
        csi_gpu.solve(tensor, MODEL, max_iterations=1, differentiable=True)
