"""The noise level of echoes, and the paper's rule for the radius of the noise ball."""

import functools
import math

from csi_gpu.backends import checks, devices
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.data.echoes import EchoReader, check_echoes
from csi_gpu.data.reductions import find_median, variance_from
from csi_gpu.data.survey import survey_as_one_item
from csi_gpu.model.signal_model import SignalModel, require_solvable, residual_dof
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning.samples import NOISE_ESTIMATE_STEPS

_NOMINAL_FIELD = 3.0  # T; sizes the search for a model that is only a matrix


def estimate_noise(echoes: Array, model: SignalModel, *, echo_axis: int = 0) -> float:
    """Estimate one level of noise for an image, from the median residual in tissue.

    Args:
        echoes: Complex, of shape (echo, *images).
        model: The species and echo times. It needs two more echoes than species.
        echo_axis: The axis of `echoes` that holds the echoes, if not the first.

    Returns:
        The standard deviation σ of each real component, in the echoes' units.

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0013, 0.00235, 0.0034, 0.00445, 0.0055, 0.00655], 3.0)
        >>> echoes = csi_gpu.phantoms.body((64, 64)).echoes(model, snr=50)
        >>> round(csi_gpu.estimate_noise(echoes, model), 2)
        0.02
    """
    require_solvable(model)
    echoes = devices.detach(check_echoes(echoes, model, echo_axis))
    with devices.on_device(echoes):
        return estimated_noise(survey_as_one_item(echoes, model), model)


def noise_radius(model: SignalModel, noise_std: float, mismatch: float = 0.0) -> float:
    """Return the paper's radius δ of the noise ball, for `solve`.

    Args:
        model: Gives the number of echoes.
        noise_std: σ of each real component, in the echoes' units.
        mismatch: The norm of the signal of species that the model lacks.

    Returns:
        mismatch + σ·√(2·echoes), which bounds the expected ‖echoes − true signal‖.

    Raises:
        ValueError: A number is negative or not finite.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> round(csi_gpu.noise_radius(model, 0.02), 3)
        0.057
    """
    unit = "the echoes' units"
    sigma = checks.number(noise_std, "noise_std", unit)
    extra = checks.number(mismatch, "mismatch", unit)
    return extra + sigma * math.sqrt(2 * len(model.echo_times))


def estimated_noise(reader: EchoReader, model: SignalModel) -> float:
    if not residual_dof(model):
        raise ValueError(
            f"{len(model.echo_times)} echoes leave no residual from which to estimate the noise; "
            "measure it in the background and pass noise_radius(model, noise_std)."
        )
    fitting = Fitting.of(model, model.field_strength or _NOMINAL_FIELD)
    sample = reader.read(reader.sample())
    candidates = find_candidates(sample, fitting)
    fits = (
        fitting.polish(sample, c.field, c.r2star, NOISE_ESTIMATE_STEPS).value for c in candidates
    )
    xp = array_namespace(sample.energy)
    residual = functools.reduce(xp.minimum, fits)
    (median,) = devices.read(find_median(xp.abs(2 * residual), sample.energy, reader.least_tissue))
    return variance_from(median, residual_dof(model)) ** 0.5 * reader.unit.values.item()
