"""Weigh a sample's evidence on the errors of its echoes. Only small sums leave the device."""

import functools
from typing import NamedTuple

import numpy as np

from csi_gpu.data.polynomials import MOMENTS, PRODUCTS
from csi_gpu.kernels.core.arithmetic import TINY
from csi_gpu.model.conditioning import noise_gain
from csi_gpu.model.fat import PARTS, SPREAD
from csi_gpu.pipeline.echo_errors.causes import READOUTS, Design
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.tuning import echo_errors as tuned

_TISSUE, _WRAPS, _FIRST_EQUATION = range(3)  # among the planes of `echo_errors.evidence`
_LARGEST_NOISE_GAIN = 100  # keeps its power finite


class Equations(NamedTuple):
    """A step x lowers χ² by 2·xᵀ·pull − xᵀ·weight·x. Both have a first axis of items."""

    weight: np.ndarray
    pull: np.ndarray


class Evidence(NamedTuple):
    of_fat: Equations  # for its departure alone, by the voxels rich in fat
    of_errors: Equations  # for all unknowns, mostly by the voxels without fat
    mean_square: np.ndarray  # [item, term, term], over the tissue
    wraps: np.ndarray  # the mean square of the periods by which the sample's field may be off

    def size(self, errors: np.ndarray) -> np.ndarray:
        """Return the RMS of each item's [echo, term] over its tissue, in its worst echo."""
        squares = np.sum(errors.conj() @ self.mean_square * errors, axis=-1).real
        return np.sqrt(abs(squares).max(axis=-1))


def normal_equations(moments: np.ndarray, design: Design) -> Evidence:
    """Set them up from the moments of `echo_errors.evidence`, as [plane, item, moment]."""
    sums = moments.transpose(1, 0, 2)
    voxels = sums[:, _TISSUE, :1]
    discount = (1 + voxels) ** -tuned.SHARED_ERROR_EXPONENT
    flat = sums.reshape(len(sums), -1)
    of_fat, of_errors = (
        Equations(
            weight=flat.take(places.weight, 1) * discount[..., None],
            pull=flat.take(places.pull, 1) * discount,
        )
        for places in _find_places(design)
    )
    return Evidence(
        of_fat=of_fat,
        of_errors=of_errors,
        mean_square=(sums[:, _TISSUE] / (voxels + TINY)).take(PRODUCTS, 1),
        wraps=sums[:, _WRAPS, 0] / (voxels[:, 0] + TINY),
    )


def shrinkage_step(
    evidence: Evidence, so_far: np.ndarray, design: Design, settings: Settings
) -> np.ndarray:
    """Step from `so_far` to the unknowns that the evidence supports. They are continuous in it.

    All are fitted. Then each group, the least likely first, is shrunk by (bar / explained)², and
    the others take over what it gives up. The fat is expected where its own evidence had put it,
    and what the answer holds for it is only there to be replaced.
    """
    weight = evidence.of_errors.weight
    ridge = tuned.WEIGHT_RIDGE * weight.max(axis=(1, 2))
    precision = weight.copy()
    diagonal = np.einsum("ijj->ij", precision)  # a view
    diagonal += ridge[:, None]
    diagonal[:, :PARTS] += SPREAD**-2
    target = evidence.of_errors.pull[..., None] + precision @ so_far[..., None]
    diagonal += design.prior
    bars = _set_bars(evidence, so_far, design, settings)

    # The Cholesky factor shows at once which of the last groups would shrink to nothing.
    by_group = np.add.reduceat(_solve_lower(precision, target) ** 2, design.starts, axis=1)
    last = np.flatnonzero((by_group >= bars).any(axis=0))[-1]
    if not last:
        return np.zeros_like(so_far)
    end = design.starts[last] + design.sizes[last]
    covariance = np.linalg.inv(precision[:, :end, :end])
    x = covariance @ target[:, :end]
    is_kept = np.ones_like(x, bool)
    for group in range(last, 0, -1):
        own = slice(design.starts[group], covariance.shape[-1])
        bar = bars[:, group, None, None]
        inverse = np.linalg.inv(covariance[:, own, own])
        explained = x[:, own].mT @ inverse @ x[:, own]
        given_up = (bar / np.maximum(explained, bar + TINY)) ** 2
        transfer = covariance[:, :, own] @ (given_up * inverse)
        x -= transfer @ x[:, own]
        covariance = covariance[:, :, : own.start] - transfer @ covariance[:, own, : own.start]
        is_kept[:, own] = explained > bar
    unknowns = np.zeros_like(so_far)
    unknowns[:, :end] = (x * is_kept)[..., 0]
    return unknowns


def _solve_lower(precision: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return L⁻¹·target, which is the last row of the factor with the target as a border."""
    count = target.shape[1]
    bordered = np.empty((len(target), count + 1, count + 1))  # only its lower triangle is read
    bordered[:, :count, :count] = precision
    bordered[:, count, :count] = target[..., 0]
    bordered[:, count, count] = 1e300
    return np.linalg.cholesky(bordered)[:, count, :count]


def _set_bars(
    evidence: Evidence, so_far: np.ndarray, design: Design, settings: Settings
) -> np.ndarray:
    """Say what each group must explain, as [item, group]."""
    fitting = settings.fitting
    further = design.bars.further if settings.polarities is None else 0.0
    if so_far.any():
        between_readouts = evidence.size(design.errors(so_far, (READOUTS,)).imag)[:, None]
        easing = 1 + (between_readouts / design.bars.halved_at) ** tuned.BIPOLAR_EASING_EXPONENT
        further = further / easing
    own = design.sizes * (design.bars.always + further)
    # Nearly even times leave a phase in voxels whose field is a period off.
    unit_phase = evidence.of_errors.weight[:, PARTS, PARTS]
    by_wraps = (fitting.search.jitter * evidence.wraps * unit_phase)[:, None]
    gain = min(noise_gain(fitting.model), _LARGEST_NOISE_GAIN)
    by_protocol = 1 + (gain / tuned.CAUTIOUS_NOISE_GAIN) ** tuned.CAUTIOUS_NOISE_GAIN_EXPONENT
    return by_protocol * (own + by_wraps * (own > 0))


@functools.lru_cache(maxsize=64)
def _find_places(design: Design) -> list[Equations]:
    """Find where the entries of both sets of equations lie among an item's sums."""
    places = []
    first = _FIRST_EQUATION
    for count, patterns in ((PARTS, PARTS), (len(design.term), PARTS + len(design.patterns))):
        pattern = design.pattern[:count]
        term = design.term[:count]
        low = np.minimum.outer(pattern, pattern)
        high = np.maximum.outer(pattern, pattern)
        weight = (first + high * (high + 1) // 2 + low) * MOMENTS + PRODUCTS[np.ix_(term, term)]
        first += patterns * (patterns + 1) // 2
        pull = (first + pattern) * MOMENTS + PRODUCTS[0, term]
        first += patterns
        places.append(Equations(weight=weight, pull=pull))
    return places
