"""From undersampled k-space to echoes and maps in one call."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from csi_gpu import forks
from csi_gpu.backends import checks, devices
from csi_gpu.backends.foreign import hand_back
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.compiler import policy
from csi_gpu.compiler.torch.operations import outside_graphs
from csi_gpu.data.echoes import check_echoes
from csi_gpu.model.signal_model import require_enough_to_separate
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.reconstruction import prior
from csi_gpu.reconstruction.least_squares import fit_plainly, improve
from csi_gpu.reconstruction.noise import describe_odd_noise, estimate_noise
from csi_gpu.reconstruction.operator import (
    Problem,
    check_kspace,
    pose_problem,
    project_back,
    wrap_functions,
)
from csi_gpu.separation import arguments
from csi_gpu.separation.assembly import announce
from csi_gpu.separation.job import run_quietly
from csi_gpu.separation.options import Options
from csi_gpu.separation.result import Result
from csi_gpu.separation.separate import complete_options
from csi_gpu.tuning import reconstruction as tuned

_REGULARISED = "noise and aliasing, by a regularised reconstruction"


class Reconstruction(NamedTuple):
    echoes: Array
    result: Result


class _Scan(NamedTuple):
    """How the echoes are separated, and how their axes lie."""

    options: Options
    settings: Settings

    def from_callers(self, echoes: Array) -> Array:
        """Return them as (echo, item, z, y, x)."""
        xp = array_namespace(echoes)
        first = xp.moveaxis(echoes, self.options.echo_axis, 0)
        return xp.reshape(first, (-1, *self.settings.four_axes))

    def with_echo_first(self, echoes: Array) -> Array:
        return array_namespace(echoes).reshape(echoes, (-1, *self.settings.shape))

    def to_callers(self, echoes: Array) -> Array:
        xp = array_namespace(echoes)
        return xp.moveaxis(self.with_echo_first(echoes), 0, self.options.echo_axis)


@outside_graphs
def reconstruct(
    kspace: Array,
    operator: Any,
    echo_times: Any,
    field_strength: float,
    noise_std: float | None = None,
    strength: float = 1.0,
    *,
    normal: Callable[[Array], Array] | None = None,
    progress: bool = False,
    **options: Any,
) -> Reconstruction:
    """Reconstruct all echoes together from undersampled k-space, and separate them.

    It minimises ½‖Ax − kspace‖² plus a penalty on wavelets, along the few axes near which the
    echoes lie once the field's phase is removed. Sample each echo differently: they then fill
    each other's gaps. Lesions of a few voxels lose contrast.

    Args:
        kspace: Complex, of any shape and scale, with zero for what was not acquired.
        operator: A pair of functions (forward, adjoint), or a SigPy linear operator. `forward`
            takes echoes of shape (echo, y, x) or (echo, z, y, x) to the shape of `kspace`, with
            the coils and the sampling. Both get arrays of its library and device.
        echo_times: Seconds.
        field_strength: Tesla.
        noise_std: The noise in each real component of `kspace`, which should be the same in all
            coils. By default it is estimated, which takes a third longer.
        strength: Scales the penalty. Less keeps more detail, and more noise.
        normal: A quicker adjoint(forward(x)), such as a Toeplitz form. It runs about 80 times.
        progress: Show a progress bar.
        **options: Go to `separate`, but for `coil_axis` and `differentiable`. A `device` or
            `backend` moves only the maps: the work and the echoes stay with `kspace`.

    Returns:
        A named pair of the `echoes`, and their `result`. Regularised echoes hide their noise, so
        `pdff_std`, `r2star_std`, `noise_map` and `misfit` are None, and `fits_model` is never
        True. Validity goes by the result's `noise_std`: what that of `kspace` leaves in an image.

    Raises:
        ValueError: The pair is not adjoint or lacks the sampling, shapes disagree, or an option is
            wrong.
        TypeError: `kspace` is not complex, or `operator` is neither of the two.

    Warns:
        SeparationWarning: The maps are in doubt, or `noise_std` seems to be in other units.

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))  # its liver, label 4, has 15% of fat
        >>> lines = np.random.default_rng(0).random((6, 64, 1)) < 0.4
        >>> lines[:, :5] = lines[:, -4:] = True  # the centre
        >>> forward = lambda x: lines * np.fft.fft2(x, norm="ortho")
        >>> adjoint = lambda y: np.fft.ifft2(lines * y, norm="ortho")
        >>> kspace = forward(body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50))
        >>> echoes, result = csi_gpu.reconstruct(kspace, (forward, adjoint), times, 3.0, 0.02)
        >>> print(f"{result.pdff[(body.labels == 4) & result.pdff_valid].mean():.0%}")
        15%
    """
    strength = checks.number(strength, "strength", "multiples of the usual")
    if noise_std is not None:
        noise_std = checks.number(noise_std, "noise_std", "kspace's units", allow_zero=False)
    samples = check_kspace(kspace)
    functions = wrap_functions(operator, normal, kspace, samples)
    with devices.on_device(samples), devices.memory_advice("Reconstruct fewer slices at a time."):
        images = project_back(functions, samples)
        scan = _check_scan(images, echo_times, field_strength, options)
        problem = pose_problem(functions, samples, images)
        if noise_std is None:
            noise = estimate_noise(problem)
            notes = []
        else:
            noise = noise_std / problem.sample_unit
            notes = describe_odd_noise(noise_std, problem)
        with policy.job(tuned.ITERATIONS * math.prod(scan.settings.shape)):
            echoes = _minimise(problem, scan, noise, strength, progress) * problem.echo_unit
            result = _separate_finally(echoes, scan, noise * problem.echo_unit, notes)
        return hand_back(Reconstruction(scan.to_callers(echoes), announce(result)), kspace)


def _check_scan(
    images: Array, echo_times: Any, field_strength: float, options: dict[str, Any]
) -> _Scan:
    given = complete_options(images, echo_times, field_strength, **options)
    if given.coil_axis is not None:
        raise ValueError("coil_axis does not apply, since adjoint combines coils; leave it out.")
    if given.differentiable:
        raise ValueError("No gradient passes through a reconstruction; leave out differentiable.")
    model = arguments.check_model(given)
    require_enough_to_separate(model)
    given = given._replace(echoes=check_echoes(images, model, given.echo_axis))
    settings = arguments.check_settings(given, model)
    arguments.check_maps(given.echoes, given, settings)
    settings = replace(settings, voxels_per_error=tuned.VOXELS_PER_ERROR)
    return _Scan(given._replace(echoes=None), settings)


def _minimise(
    problem: Problem, scan: _Scan, noise: float, strength: float, progress: bool
) -> Array:
    """ADMM: one step denoises the echoes, and the other makes them agree with the data again.

    It works in units of the noise.
    """

    def normal(x: Array) -> Array:
        return scan.from_callers(problem.normal(scan.to_callers(x)))

    data = scan.from_callers(problem.data) / noise
    mu = tuned.PENALTY_SHARE
    estimate = fit_plainly(normal, data)
    clean = estimate.x
    dual = array_namespace(data).zeros_like(data)
    variances = _plan_variances(estimate.x)
    for iteration in _count_iterations(progress):
        noisy = clean + tuned.OVER_RELAXATION * (estimate.x - clean) + dual
        if iteration % tuned.ITERATIONS_PER_FIELDMAP == 0:
            phase = prior.find_phase(noisy, _separate_roughly(noisy, scan))
        clean = prior.denoise(noisy, phase, strength * variances[iteration] / mu)
        dual = noisy - clean
        target = data + mu * (clean - dual)
        estimate = improve(estimate, normal, target, mu, tuned.STEPS_PER_ITERATION)
    return estimate.x * noise


def _plan_variances(echoes: Array) -> list[float]:
    """Thresholds as low as a faint noise would take hundreds of iterations to remove aliasing.

    So they start at a share of the signal, and fall to those of the noise, which is 1.
    """
    xp = array_namespace(echoes)
    power = xp.abs(echoes) ** 2
    signal_power = float(xp.sum(power / xp.sum(power) * power))  # that of bright tissue
    shares = np.geomspace(*tuned.ALIASING_SHARES, tuned.ITERATIONS)
    return np.hypot(1, shares**2 * signal_power).tolist()


def _count_iterations(progress: bool) -> Iterable[int]:
    if not progress:
        return range(tuned.ITERATIONS)
    with forks.postponed():
        from tqdm.auto import trange

    return trange(tuned.ITERATIONS, desc="Reconstructing", leave=False)


def _separate_roughly(echoes: Array, scan: _Scan) -> Result:
    """Early echoes do not fit yet. So nothing is learnt from their misfit, and nothing said."""
    options = scan.options._replace(echoes=scan.with_echo_first(echoes), backend=None, device=None)
    settings = replace(scan.settings, echo_correction=False, calibrates_fat=False)
    return run_quietly(options, settings)


def _separate_finally(echoes: Array, scan: _Scan, noise: float, notes: list[str]) -> Result:
    """The maps are those of `separate`, to which these echoes seem almost free of noise.

    So a second fit is told the true `noise`, and a voxel is valid only if it passes in both.
    """
    options = scan.options._replace(echoes=scan.with_echo_first(echoes))
    maps = run_quietly(options, scan.settings)
    judged = run_quietly(options._replace(noise_std=noise), scan.settings)
    has_fault = False in (maps.fits_model, judged.fits_model)
    return replace(
        maps,
        pdff_valid=_in_both(maps.pdff_valid, judged.pdff_valid),
        r2star_valid=_in_both(maps.r2star_valid, judged.r2star_valid),
        pdff_std=None,
        r2star_std=None,
        noise_map=None,
        misfit=None,
        noise_std=judged.noise_std,
        fits_model=False if has_fault else None,
        corrections=(_REGULARISED, *maps.corrections),
        warnings=(*notes, *(judged.warnings or maps.warnings)),
    )


def _in_both(one: Array | None, other: Array | None) -> Array | None:
    return None if one is None else one & other
