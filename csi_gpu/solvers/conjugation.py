"""Tell the sign convention of the data from the fit.

The conjugate of a water signal is a water signal, so only the asymmetry of a multi-peak
spectrum, or of three species, can tell the signs apart.
"""

from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.kernels.preparation import Volume
from csi_gpu.solvers.objectives import is_two_point, spare_values
from csi_gpu.solvers.protocol import Protocol, stacked
from csi_gpu.solvers.sampling import is_tissue

SAMPLE_SIZE = 4096
# Ratios of residuals that count as clear. Real scans with fat reach 1.12 or more and a fat-free
# one 1.02. Without spare echoes only priors leave a residual, and that one reaches 1.11.
_CLEAR, _CLEAR_WITHOUT_SPARE = 1.08, 1.3
_SIGNIFICANT = 5.0  # standard errors
_ROUNDING = 1e-4  # share of the energy that an exact fit may leave
_OUTLIER = 0.1  # share of the energy beyond which a residual says nothing about the sign


def preferred_sign(sample: Volume, protocol: Protocol) -> int:
    """+1 if the sample fits clearly better as it is, −1 if its conjugate does, else 0."""
    if is_two_point(protocol.model):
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
        xp.minimum(protocol.least_cost(both), _OUTLIER * both.energy) + _ROUNDING * both.energy
    )
    residual = xp.where(is_tissue(sample.energy), residual, 0.0)
    given, opposite = residual[0, ...], residual[1, ...]
    as_is, conjugated, scatter = read(
        xp.sum(given), xp.sum(opposite), xp.sum((given - opposite) ** 2)
    )
    clear = _CLEAR if spare_values(protocol.model) else _CLEAR_WITHOUT_SPARE
    if max(as_is, conjugated) <= clear * min(as_is, conjugated):
        return 0
    if abs(as_is - conjugated) <= _SIGNIFICANT * scatter**0.5:
        return 0
    return 1 if as_is < conjugated else -1
