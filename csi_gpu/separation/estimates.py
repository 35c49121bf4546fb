"""The noise level of echoes, and the paper's rule for the radius of the noise ball."""

import functools
import math

from csi_gpu.backends import checks, devices
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.data.echoes import EchoReader, checked_echoes
from csi_gpu.data.sampling import quantile, variance_from
from csi_gpu.data.survey import as_one_item
from csi_gpu.model.signal_model import SignalModel, require_solvable, residual_dof
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.setup.settings import Fitting

_NOMINAL_FIELD = 3.0  # T; sizes the search for a model that is only a matrix


def estimate_noise(echoes: Array, model: SignalModel) -> float:
    """The standard deviation σ of each real component, from the median residual in tissue."""
    require_solvable(model)
    echoes = devices.detached(checked_echoes(echoes, model))
    with devices.on_device(echoes):
        return estimated_noise(as_one_item(echoes, model), model)


def noise_radius(model: SignalModel, noise_std: float, mismatch: float = 0.0) -> float:
    """δ = mismatch + σ·√(2·echoes), which bounds the expected ‖echoes − true signal‖.

    `noise_std` is σ of each real component, and `mismatch` the norm of the signal of species
    that the model lacks.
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
    fits = (fitting.polish(sample, c.field, c.r2star, 5).value for c in candidates)
    xp = array_namespace(sample.energy)
    residual = functools.reduce(xp.minimum, fits)
    median = quantile(xp.abs(2 * residual), sample.energy, reader.least_tissue, 0.5)
    middle, scale = devices.read(median, reader.scale.array)
    return variance_from(middle, residual_dof(model)) ** 0.5 / scale
