"""Tell the sign convention of the data from the fit.

The conjugate of a water signal is a water signal, so only the asymmetry of a multi-peak
spectrum, or of three species, can tell the signs apart.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.kernels.preparation import Signals
from csi_gpu.model.signal_model import is_two_point, spare_values
from csi_gpu.pipeline.bipolar import remove_readout_error
from csi_gpu.pipeline.candidates import least_cost, stacked
from csi_gpu.pipeline.settings import Fitting, Settings
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.sampling import is_tissue

_SAMPLE_SIZE = 4096
# Ratios of residuals that count as clear. Real scans with fat reach 1.12 or more and a fat-free
# one 1.02. Without spare echoes only priors leave a residual, and that one reaches 1.11.
_CLEAR, _CLEAR_WITHOUT_SPARE = 1.08, 1.3
_SIGNIFICANT = 5.0  # standard errors
_ROUNDING = 1e-4  # share of the energy that an exact fit may leave
_OUTLIER = 0.1  # share of the energy beyond which a residual says nothing about the sign


class Sign(NamedTuple):
    conjugated: bool
    confirmed: bool  # whether the data clearly favour it
    notes: list[str]


def decide_sign(readers: Sequence[EchoReader], settings: Settings) -> tuple[list[EchoReader], Sign]:
    """Give all items of a batch one sign, and each the readout correction that goes with it."""

    def with_sign(conjugated: bool) -> list[EchoReader]:
        signed = (replace(reader, sign=-1.0 if conjugated else 1.0) for reader in readers)
        return [remove_readout_error(reader, settings) for reader in signed]

    conjugate = settings.conjugate
    signed = with_sign(conjugate is True)
    samples = (reader.read(reader.sample(_SAMPLE_SIZE)) for reader in signed)
    votes = sum(_preferred_sign(sample, settings.fitting) for sample in samples)
    if conjugate == "auto" and votes < 0:
        return with_sign(True), Sign(True, True, [])
    notes = []
    if votes < 0:
        notes.append(
            "The conjugate of the echoes as used fits clearly better, so the sign convention or "
            f"the file's flag is probably wrong and water and fat may be swapped. Pass "
            f"conjugate={conjugate is not True} or 'auto' (--conjugate auto)."
        )
    elif votes == 0 and conjugate == "auto":
        notes.append(
            "The data cannot decide the sign convention, so the echoes were used as they are. If "
            "water and fat are swapped everywhere, pass conjugate=True (--conjugate yes)."
        )
    return signed, Sign(conjugate is True, votes > 0, notes)


def _preferred_sign(sample: Signals, fitting: Fitting) -> int:
    """+1 if the sample fits clearly better as it is, −1 if its conjugate does, else 0."""
    if is_two_point(fitting.model):
        return 0
    xp = array_namespace(sample.energy)
    both = stacked(sample, 2)
    both = both._replace(
        echoes=[
            b._replace(im=xp.stack([s.im, -s.im]))
            for b, s in zip(both.echoes, sample.echoes, strict=True)
        ]
    )
    residual = (
        xp.minimum(least_cost(both, fitting), _OUTLIER * both.energy) + _ROUNDING * both.energy
    )
    residual = xp.where(is_tissue(sample.energy), residual, 0.0)
    given, opposite = residual[0, ...], residual[1, ...]
    as_is, conjugated, scatter = read(
        xp.sum(given), xp.sum(opposite), xp.sum((given - opposite) ** 2)
    )
    clear = _CLEAR if spare_values(fitting.model) else _CLEAR_WITHOUT_SPARE
    if max(as_is, conjugated) <= clear * min(as_is, conjugated):
        return 0
    if abs(as_is - conjugated) <= _SIGNIFICANT * scatter**0.5:
        return 0
    return 1 if as_is < conjugated else -1
