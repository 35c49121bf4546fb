"""The echoes as `separate` fitted them."""

from collections.abc import Sequence

import numpy as np
from array_api_compat import array_namespace, device

from csi_gpu.backends import devices
from csi_gpu.backends.types import Array
from csi_gpu.kernels import preparation
from csi_gpu.kernels.arithmetic import Complex
from csi_gpu.kernels.preparation import Signals
from csi_gpu.model.signal_model import SignalModel, time_order
from csi_gpu.separation.arguments import checked_coil_axis
from csi_gpu.separation.result import Result
from csi_gpu.solvers.echoes import checked_echoes
from csi_gpu.solvers.polynomials import TERMS, EchoErrors, coordinates_of


def correct_echoes(echoes: Array, result: Result, *, coil_axis: int | None = None) -> Array:
    """`echoes` with the sign that `result` used, and without the errors that it found in them.

    The answer has the shape, library and device of `echoes`, and carries their gradients.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; pass what `separate` returned.")
    times = np.array(result.echo_times)
    echoes = checked_echoes(echoes, SignalModel.from_matrix(times, np.ones((len(times), 1))))
    coil_axis, shape = checked_coil_axis(coil_axis, echoes.shape), tuple(result.fieldmap.shape)
    if tuple(n for axis, n in enumerate(echoes.shape) if axis not in (0, coil_axis)) != shape:
        raise ValueError(
            f"echoes have shape {tuple(echoes.shape)}, but the result's maps have shape {shape}; "
            "pass the echoes that it was made from, with their coil_axis."
        )
    xp = array_namespace(echoes)
    with devices.on_device(echoes):
        signed = xp.conj(echoes) if result.conjugated else echoes
        if result.echo_errors is None:
            return signed * 1
        rows = np.reshape(result.echo_errors, (-1, len(times), 2, len(TERMS)))
        one = xp.ones(
            (1, 1, 1, *shape)[-3:], dtype=devices.real_dtype(echoes), device=device(echoes)
        )
        factors = xp.stack([_factors(item[:, 0] + 1j * item[:, 1], one) for item in rows], axis=1)
        return signed * xp.reshape(
            factors, tuple(1 if axis == coil_axis else n for axis, n in enumerate(echoes.shape))
        )


def stored_errors(
    found: Sequence[EchoErrors | None], model: SignalModel, items: tuple[int, ...]
) -> np.ndarray | None:
    """As `Result.echo_errors` holds them: [*item, the caller's echo, gain or phase, term]."""
    if not any(found):
        return None
    nothing = np.zeros((len(model.echo_times), len(TERMS)))
    errors = np.stack([each.coefficients if each else nothing for each in found])
    errors = errors[:, np.argsort(time_order(model))]
    return np.stack([errors.real, errors.imag], axis=2).reshape(*items, len(nothing), 2, -1)


def _factors(coefficients: np.ndarray, one: Array) -> Array:
    ones = Signals([Complex(one, 0 * one)] * len(coefficients), one)
    fixed = EchoErrors(coefficients).remove(ones, coordinates_of(one.shape))
    return array_namespace(one).stack(list(preparation.join(fixed.echoes, 1.0)))
