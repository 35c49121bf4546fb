import numpy as np
import pytest

import csi_gpu
from benchmarks import references, scenarios
from csi_gpu import analysis, phantoms
from csi_gpu.backends.devices import to_host
from tests.support import MODEL, UNEVEN, close, signal, voxels


def xi(fieldmap, r2star):
    return fieldmap + 1j * r2star / (2 * np.pi)


def smooth_problem(noise=0.0):
    y, x = scenarios.plane((9, 10))
    fieldmap, r2star = 30 * x + 20 * y * y, 40 + 0 * x * y
    c = np.multiply.outer([0.7, 0.3], np.ones((9, 10)))
    return scenarios.with_noise(signal(MODEL, c, fieldmap, r2star), noise), fieldmap, r2star


@pytest.mark.parametrize("model", [MODEL, UNEVEN], ids=["even", "uneven"])
def test_exact_local_recovery(on, model):
    echoes, c, fieldmap, r2star = voxels(model)
    result = csi_gpu.solve(on(echoes), model, on(fieldmap + 15))
    assert result.converged
    close(result.concentrations, c, 1e-8)
    close(result.fieldmap, fieldmap, 1e-6)
    close(result.r2star, r2star, 1e-6)


def test_one_fixed_step_is_the_papers(on):
    echoes, _, fieldmap, r2star = voxels(noise=0.02)
    echoes, start = 1000 * echoes, xi(fieldmap + 5, r2star)
    value, gradient, _ = references.complex_expansion(echoes, MODEL, fieldmap + 5, r2star)
    result = csi_gpu.solve(on(echoes), MODEL, on(start), step=1e-4, max_iterations=1)
    close(xi(to_host(result.fieldmap), to_host(result.r2star)), start - 1e-4 * gradient / 2, 1e-9)
    close(result.objective, [value.sum()], rtol=1e-9)


def test_wirtinger_flow_converges_below_the_step_limit_and_not_far_above(on):
    echoes, _, fieldmap, r2star = voxels()
    limit = analysis.step_limit(on(echoes), MODEL, fieldmap, r2star)
    below, above = (
        csi_gpu.solve(
            on(echoes), MODEL, on(xi(fieldmap + 5, r2star)), step=share * limit, max_iterations=50
        )
        for share in (0.99, 3.0)
    )
    close(below.fieldmap, fieldmap, 1e-3)
    assert np.all(np.diff(below.objective) <= 0)
    assert not above.converged


def test_the_bounded_minimum_matches_a_general_optimiser():
    from scipy.optimize import minimize

    echoes, fieldmap, r2star = (x[..., :3, :3].copy() for x in smooth_problem(0.02))
    echoes[:, 1, 1] *= 0.3

    def objective(field):
        return (
            1e3 * references.complex_expansion(echoes, MODEL, field.reshape(3, 3), r2star)[0].sum()
        )

    inside = {
        "type": "ineq",
        "fun": lambda field: 9 - references.steepness(field.reshape(3, 3)).ravel() ** 2,
    }
    best = minimize(
        objective,
        np.zeros(9),
        constraints=inside,
        method="SLSQP",
        options={"ftol": 1e-12, "maxiter": 500},
    )
    for step in (None, 1000.0):
        result = csi_gpu.solve(
            echoes, MODEL, xi(fieldmap, r2star), 3.0, unknowns="fieldmap", step=step, tolerance=1e-5
        )
        close(result.fieldmap.ravel(), best.x, 0.02)


def test_the_callback_sees_every_step_and_can_stop(on):
    seen = []
    echoes = on(smooth_problem()[0].astype(np.complex64))
    result = csi_gpu.solve(
        echoes, MODEL, 1.0, 30.0, callback=lambda it: seen.append(it) or it.iteration == 3
    )
    assert [it.iteration for it in seen] == [1, 2, 3]
    assert (result.iterations, result.converged) == (3, False)
    close([it.objective for it in seen], result.objective, rtol=1e-6)
    assert tuple(seen[0].fieldmap.shape) == (9, 10)


def test_one_unknown_at_a_time(on):
    echoes, fieldmap, r2star = smooth_problem()
    field_only = csi_gpu.solve(on(echoes), MODEL, xi(0, 40.0), unknowns="fieldmap")
    close(field_only.fieldmap, fieldmap, 1e-4)
    close(field_only.r2star, 40, 1e-12)
    assert not field_only.r2star_corrected
    decay_only = csi_gpu.solve(on(echoes), MODEL, fieldmap, unknowns="r2star")
    close(decay_only.fieldmap, fieldmap)
    close(decay_only.r2star, r2star, 1e-4)


def test_a_laplacian_bound_holds_and_removes_noise():
    from scipy.ndimage import laplace

    echoes, fieldmap, _ = smooth_problem(0.05)
    plain, bounded = (
        csi_gpu.solve(echoes, MODEL, fieldmap, laplacian_bound=b) for b in (None, 3.0)
    )
    assert np.abs(laplace(bounded.fieldmap)[1:-1, 1:-1]).max() < 3.02
    assert np.std(bounded.fieldmap - fieldmap) < 0.8 * np.std(plain.fieldmap - fieldmap)


@pytest.mark.parametrize("step", [None, 1000.0])
def test_total_variation_minimises_the_stated_objective(step):
    echoes, fieldmap, _ = smooth_problem(0.03)
    echoes, weight = 50 * echoes, 0.1

    def total(r2star):
        return (
            csi_gpu.residual(echoes, MODEL, fieldmap, r2star).sum()
            + weight * references.steepness(r2star).sum()
        )

    options = {"unknowns": "r2star", "step": step and step / 50**2, "tolerance": 1e-5}
    half, exact, double = (
        csi_gpu.solve(echoes, MODEL, fieldmap, r2star_tv=k * weight, **options).r2star
        for k in (0.7, 1, 1.4)
    )
    assert total(exact) < min(total(half), total(double))


@pytest.mark.parametrize("regularization", [0.0, 0.01])
@pytest.mark.parametrize("bound", [None, 20.0])
def test_the_noise_ball_is_feasible_and_lowers_the_objective(on, regularization, bound):
    echoes, fieldmap, r2star = smooth_problem(0.03)
    radius = csi_gpu.noise_radius(MODEL, 0.03)
    options = {"noise_radius": radius, "regularization": regularization, "max_iterations": 20}
    result = csi_gpu.solve(on(echoes), MODEL, xi(fieldmap + 5, r2star), bound, **options)
    distance = np.linalg.norm(to_host(result.signal) - echoes, axis=0)
    assert distance.max() <= radius * (1 + 1e-9)
    assert not regularization or distance.min() >= radius * (1 - 1e-6)
    assert np.all(np.diff(result.objective) <= 1e-9)
    assert (
        np.median(to_host(csi_gpu.residual(result.signal, MODEL, result.fieldmap, result.r2star)))
        < 1e-3
    )
    close(result.pdff, 0.3, 0.1)
    assert result.bound_violation < 0.02


def test_the_regularised_estimate_is_zero_where_noise_could_explain_all(on):
    echoes, _, fieldmap, _ = voxels(UNEVEN)
    echoes[:, :10] *= 0.01
    result = csi_gpu.solve(
        on(echoes), UNEVEN, fieldmap, noise_radius=0.1, regularization=1e-3, max_iterations=10
    )
    assert not to_host(result.signal)[:, :10].any()
    assert not to_host(result.concentrations)[:, :10].any()
    close(to_host(result.signal)[:, 10:], echoes[:, 10:], 0.1)


def test_the_radius_follows_the_rule_with_the_noise_estimated(on):
    truth = phantoms.vials((48, 48))
    echoes = on(truth.echoes(MODEL, 40))
    assert csi_gpu.estimate_noise(echoes, MODEL) == pytest.approx(1 / 40, rel=0.05)
    assert csi_gpu.noise_radius(MODEL, 0.5, mismatch=2) == pytest.approx(2 + 0.5 * 12**0.5)
    result = csi_gpu.solve(echoes, MODEL, truth.fieldmap, noise_radius="auto", max_iterations=3)
    assert np.linalg.norm(to_host(result.signal - echoes), axis=0).max() == pytest.approx(
        12**0.5 / 40, rel=0.05
    )


def test_unusable_voxels_do_not_pull_their_neighbours(on):
    echoes, fieldmap, _ = smooth_problem()
    echoes[:, 4, 4], echoes[1, 2, 7] = 0, np.nan
    result = csi_gpu.solve(on(echoes), MODEL, 1.0, 15.0)
    assert result.excluded == 2
    close(result.fieldmap, fieldmap * to_host(result.mask), 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient_bound": -3}, "negative"),
        ({"step": 0}, "positive step"),
        ({"initial": np.nan}, "finite"),
        ({"max_iterations": 0}, "1 or more"),
        ({"unknowns": "water"}, "choose from"),
        ({"unknowns": "r2star", "gradient_bound": 5}, "cannot be bounded"),
        ({"unknowns": "fieldmap", "r2star_tv": 1}, "cannot act"),
        ({"regularization": 0.1}, "pass noise_radius"),
        ({"noise_radius": "large"}, "'auto'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        csi_gpu.solve(smooth_problem()[0], MODEL, **options)


def test_a_converged_descent_has_moved_less_than_its_tolerance():
    echoes, _, field, r2star = voxels(count=1)
    steps = []
    start, step = (
        xi(field + 5, r2star),
        0.1 * analysis.step_limit(echoes, MODEL, field, r2star),
    )
    result = csi_gpu.solve(echoes, MODEL, start, step=step, tolerance=1e-4, callback=steps.append)
    assert result.converged
    assert 0 < abs(steps[-1].fieldmap - steps[-2].fieldmap).max() < 2e-4
