import numpy as np
import pytest
from array_api_compat import array_namespace
from hypothesis import given
from hypothesis import strategies as st

import csi_gpu
from benchmarks import references
from csi_gpu.backends.devices import to_host
from csi_gpu.compiler import policy
from csi_gpu.compiler.base.trees import map_leaves
from csi_gpu.kernels.core import differences
from csi_gpu.kernels.fit.projection import Problem, Term
from csi_gpu.solvers.projection import project, project_fully
from tests.support import close

shapes = st.lists(st.integers(2, 5), min_size=1, max_size=3).map(tuple)


def rough(shape, seed=0):
    random = np.random.default_rng(seed)
    return 60 * random.standard_normal(shape), random.uniform(3, 40, shape)


@pytest.mark.parametrize("shape", [(40,), (13, 18), (5, 6, 7)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_agrees_with_a_conic_solver(on, shape, dtype):
    field, bound = rough(shape)
    found = csi_gpu.project_gradient_bound(on(field.astype(dtype)), on(bound.astype(dtype)))
    assert to_host(found).dtype == dtype
    close(found, references.conic_projection(bound)(field), 0.1)


@pytest.mark.parametrize("bound", [30.0, 3.0, 0.0])
def test_tight_bounds_on_a_large_smooth_field(bound):
    field = csi_gpu.phantoms.body((64, 64), field_span=900, air_field_strength=3).fieldmap
    expected = (
        references.conic_projection(np.full(field.shape, bound))(field) if bound else field.mean()
    )
    close(csi_gpu.project_gradient_bound(field.astype(np.float32), bound), expected, 0.1)


@given(shape=shapes, seed=st.integers(0, 2**32))
def test_differences_and_their_adjoints(on, shape, seed):
    random, axes = np.random.default_rng(seed), (-1, -2, -3)[: len(shape)]
    x, y, present = (
        on(a) for a in (*random.standard_normal((2, *shape)), 1.0 * (random.random(shape) > 0.2))
    )
    xp = array_namespace(x)
    gx, gy = (differences.gradient(xp, v, present, axes) for v in (x, y))
    forward = sum(float(xp.sum(a * b)) for a, b in zip(gx, gy, strict=True))
    assert forward == pytest.approx(float(xp.sum(x * differences.gradient_adjoint(xp, gy, axes))))
    lx, ly = (differences.laplacian(xp, v, present, axes) for v in (x, y))
    assert float(xp.sum(lx * ly)) == pytest.approx(
        float(xp.sum(x * differences.laplacian_adjoint(xp, ly, axes)))
    )


@given(shape=shapes, seed=st.integers(0, 2**32))
def test_it_is_feasible_idempotent_and_keeps_the_mean(shape, seed):
    field, bound = rough(shape, seed)
    once = csi_gpu.project_gradient_bound(field, bound, tolerance=1e-6)
    assert (references.steepness(once) - bound).max() < 1e-5
    assert once.mean() == pytest.approx(field.mean())
    close(csi_gpu.project_gradient_bound(once, bound, tolerance=1e-6), once, 1e-4)


def test_a_warm_start_carries_on_where_it_stopped(on):
    field, bound = (on(x.astype(np.float32)) for x in rough((1, 9, 11)))
    problem = Problem(field, field * 0 + 1, [Term("gradient", bound)], (-1, -2))
    exact = project_fully(problem, 1e-3, 10_000)
    close(project(problem, exact.duals, 2).x, exact.x, 0.01)
    assert np.abs(to_host(project(problem, None, 2).x - exact.x)).max() > 1


def launches(*arguments, **options):
    with policy.job(1) as job:
        found = csi_gpu.project_gradient_bound(*arguments, **options)
    return found, job.launches.total()


@pytest.mark.parametrize("tolerance", [0.5, 0.02, 0.002])
@pytest.mark.parametrize("bound", [40.0, 15.0])
def test_the_error_is_within_the_tolerance(tolerance, bound):
    field = csi_gpu.phantoms.body((40, 40)).fieldmap + rough((40, 40))[0] / 4
    found = csi_gpu.project_gradient_bound(field, bound, tolerance=tolerance)
    close(found, references.conic_projection(np.full(field.shape, bound))(field), tolerance + 1e-3)


@pytest.mark.parametrize("slope", [1.001, 1.01, 1.3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_errors_do_not_add_up_along_a_ramp_beyond_the_bound(slope, dtype):
    places = np.arange(-150.0, 151)
    close(csi_gpu.project_gradient_bound((slope * places).astype(dtype), 1.0), places, 0.02)


def test_a_loop_is_quicker_with_a_warm_start_and_as_right(on):
    (field, bound), start = rough((9, 11)), csi_gpu.WarmStart()
    field, bound = field.astype(np.float32), on(bound.astype(np.float32) / 2)
    _, cold = launches(on(field), bound, warm_start=start)
    assert launches(on(field + 0.01), bound, warm_start=start)[1] < cold / 3
    field[4, 3:8] = np.nan  # the differences that held there are gone
    close(launches(on(field), bound, warm_start=start)[0], launches(on(field), bound)[0], 0.04)


def test_a_warm_start_must_suit_the_field():
    csi_gpu.project_gradient_bound(np.zeros((3, 4)), 1, warm_start=(start := csi_gpu.WarmStart()))
    for other in (np.zeros((4, 3)), np.zeros((3, 4), np.float32)):
        with pytest.raises(ValueError, match=r"float64 of shape \(3, 4\).*pass a new WarmStart"):
            csi_gpu.project_gradient_bound(other, 1, warm_start=start)
    with pytest.raises(TypeError, match="WarmStart"):
        csi_gpu.project_gradient_bound(np.zeros(3), 1, warm_start=np.zeros(3))


@pytest.mark.parametrize("kind", ["weighted gradient", "laplacian", "both", "total variation"])
def test_the_other_terms_agree_with_a_conic_solver(on, kind):
    import cvxpy

    shape = (6, 7)
    (field, bound), weights = rough(shape), np.random.default_rng(1).uniform(0.3, 3, shape)
    x, d = cvxpy.Variable(field.size), references.differences(shape)
    steepness = cvxpy.norm(cvxpy.vstack([m @ x for m in d]), axis=0)
    interior = np.pad(np.ones((4, 5), bool), 1).ravel()
    bends = [cvxpy.abs(sum(m.T @ m for m in d)[interior] @ x) <= bound.ravel()[interior]]
    gradient, laplacian = Term("gradient", on(bound)), Term("laplacian", on(bound))
    terms, constraints, penalty = {
        "weighted gradient": ([gradient], [steepness <= bound.ravel()], 0),
        "laplacian": ([laplacian], bends, 0),
        "both": ([gradient, laplacian], [steepness <= bound.ravel(), *bends], 0),
        "total variation": (
            [gradient._replace(is_penalty=True)],
            [x >= 0],
            bound.ravel() @ steepness,
        ),
    }[kind]
    misfit = 0.5 * weights.ravel() @ cvxpy.square(x - field.ravel())
    cvxpy.Problem(cvxpy.Minimize(misfit + penalty), constraints).solve(solver=cvxpy.CLARABEL)
    problem = Problem(on(field), on(1 / weights), terms, (-1, -2), kind == "total variation")
    close(
        project_fully(map_leaves(lambda x: x[None, ...], problem), 0.02, 50_000).x[0, ...],
        x.value.reshape(shape),
        0.1,
    )


def test_missing_voxels_and_infinite_bounds_constrain_nothing(on):
    field = np.array([0, 100, np.nan, 500, 500, 900], np.float32)
    bound = np.array([10, 10, 10, 10, np.inf, 10], np.float32)
    close(
        csi_gpu.project_gradient_bound(on(field), on(bound)), [45, 55, np.nan, 500, 500, 900], 0.05
    )


def test_running_out_of_iterations_warns():
    with pytest.warns(csi_gpu.SeparationWarning, match="raise max_iterations"):
        csi_gpu.project_gradient_bound(rough((20, 20))[0], 0.1, max_iterations=5)


@pytest.mark.parametrize(
    ("field", "bound", "message"),
    [
        (np.zeros((3, 3)), -1, "negative"),
        (np.zeros((3, 3)), np.ones((3, 4)), r"shape \(3, 4\)"),
        (np.ones((2, 0)), 1, "some voxels"),
        (np.zeros(3, complex), 1, "real fieldmap"),
    ],
)
def test_bad_input(field, bound, message):
    with pytest.raises((ValueError, TypeError), match=message):
        csi_gpu.project_gradient_bound(field, bound)
