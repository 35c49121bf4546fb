"""The echoes as `separate` fitted them."""

from collections.abc import Sequence

import numpy as np
from array_api_compat import device

from csi_gpu.backends import devices
from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.data.echoes import check_echoes
from csi_gpu.data.polynomials import TERMS, coefficients_of, coordinates_of, remove_errors
from csi_gpu.kernels.core import preparation
from csi_gpu.kernels.core.arithmetic import Complex
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.model.signal_model import SignalModel, time_order
from csi_gpu.separation.arguments import check_coil_axis
from csi_gpu.separation.result import Result


@for_any_library
def correct_echoes(
    echoes: Array, result: Result, *, coil_axis: int | None = None, echo_axis: int = 0
) -> Array:
    """Return the echoes with the sign that `result` used, and without the errors it found.

    Args:
        echoes: Those that `result` was made from.
        result: What `separate` returned.
        coil_axis, echo_axis: As they were passed to it. Coils are corrected alike, not combined.

    Returns:
        An array with the shape, library and device of `echoes`, which carries their gradients.

    Raises:
        ValueError: `echoes` do not have the result's shape.
        TypeError: `result` is no `Result`.

    Example:
        >>> import csi_gpu
        >>> import numpy as np
        >>> times = [0.0012, 0.0022, 0.0032, 0.0042, 0.0052, 0.0062]
        >>> body = csi_gpu.phantoms.body((64, 64))  # its liver, label 4, has 15% of fat
        >>> echoes = body.echoes(csi_gpu.SignalModel(times, 3.0), snr=50)
        >>> spoilt = echoes.copy()
        >>> spoilt[0] *= np.exp(0.3j)
        >>> corrected = csi_gpu.correct_echoes(spoilt, csi_gpu.separate(spoilt, times, 3.0))
        >>> print(f"{abs(np.angle(np.vdot(echoes[0], corrected[0]))):.1f} rad")
        0.0 rad
    """
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; pass what `separate` returned.")
    times = np.array(result.echo_times)
    model = SignalModel.from_matrix(times, np.ones((len(times), 1)))
    echoes = check_echoes(echoes, model, echo_axis)
    shape = tuple(result.r2star.shape)
    coil_axis = check_coil_axis(coil_axis, echo_axis, echoes)
    if tuple(n for axis, n in enumerate(echoes.shape) if axis not in (0, coil_axis)) != shape:
        raise ValueError(
            f"echoes have shape {tuple(echoes.shape)}, but the result's maps have shape {shape}; "
            "pass the echoes that it was made from, with their coil_axis."
        )
    with devices.on_device(echoes):
        fixed = _correct(echoes, result, coil_axis)
        return array_namespace(fixed).moveaxis(fixed, 0, echo_axis or 0)


def _correct(echoes: Array, result: Result, coil_axis: int | None) -> Array:
    """The signs and the errors have the batch's axes, and so tell them from those of space."""
    xp = array_namespace(echoes)
    shape = tuple(result.r2star.shape)
    signed = xp.conj(echoes) if np.all(result.conjugated) else echoes
    if batch := np.shape(result.conjugated):
        flags = np.reshape(result.conjugated, (1, *batch, *[1] * (len(shape) - len(batch))))
        flags = flags if coil_axis is None else np.expand_dims(flags, coil_axis)
        signed = xp.where(xp.asarray(flags, device=device(echoes)), xp.conj(echoes), echoes)
    if result.echo_errors is None:
        return signed * 1
    rows = np.reshape(result.echo_errors, (-1, echoes.shape[0], 2, len(TERMS)))
    space = (1, 1, 1, *shape[np.ndim(result.echo_errors) - 3 :])[-3:]
    like = xp.real(echoes)
    one = xp.ones((len(rows), *space), dtype=like.dtype, device=device(like))
    shared = tuple(1 if axis == coil_axis else n for axis, n in enumerate(echoes.shape))
    return signed * xp.reshape(_factors(rows[:, :, 0] + 1j * rows[:, :, 1], one), shared)


def stored_errors(
    found: Sequence[np.ndarray | None], model: SignalModel, items: tuple[int, ...]
) -> np.ndarray | None:
    """Return them as `Result.echo_errors`: [*item, the caller's echo, gain or phase, term]."""
    if all(each is None for each in found):
        return None
    nothing = np.zeros((len(model.echo_times), len(TERMS)))
    errors = np.stack([nothing if each is None else each for each in found])
    errors = errors[:, np.argsort(time_order(model))]
    return np.stack([errors.real, errors.imag], axis=2).reshape(*items, len(nothing), 2, -1)


def _factors(errors: np.ndarray, one: Array) -> Array:
    ones = Signals([Complex(one, 0 * one)] * errors.shape[1], one)
    fixed = remove_errors(ones, coefficients_of(errors), coordinates_of(tuple(one.shape[1:])))
    return preparation.join(fixed.echoes, 1.0)
