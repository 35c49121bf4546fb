"""Weigh a sample's evidence on the errors of its echoes. Only small sums leave the device."""

import functools
from typing import NamedTuple

import numpy as np

from csi_gpu.backends.later import Later
from csi_gpu.data.polynomials import MOMENTS, PRODUCTS, Coordinates, moments
from csi_gpu.model.conditioning import noise_gain
from csi_gpu.model.fat import PARTS, SPREAD
from csi_gpu.pipeline.echo_errors.causes import READOUTS, Design
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.tuning import echo_errors as tuned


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
        """Of each item's [echo, term]: the RMS over the tissue, in the echo where it is largest."""
        squares = np.sum(errors.conj() @ self.mean_square * errors, axis=-1).real
        return np.sqrt(abs(squares).max(axis=-1))


def gathered(of_rows: Later, coordinates: Coordinates, design: Design) -> Evidence:
    """From the `row_moments` of `echo_errors.evidence`."""
    sums = moments(of_rows, coordinates).transpose(1, 0, 2)
    voxels = 1 + sums[:, 0, :1]
    counted = sums.reshape(len(sums), -1) * voxels**-tuned.SHARING
    of_fat, of_errors = (Equations(*(counted.take(x, 1) for x in at)) for at in _places(design))
    means = sums[:, :2] / (sums[:, :1, :1] + 1e-30)
    return Evidence(of_fat, of_errors, means[:, 0].take(PRODUCTS, 1), means[:, 1, 0])


def shrunk(
    evidence: Evidence, so_far: np.ndarray, design: Design, settings: Settings
) -> np.ndarray:
    """The unknowns that the evidence supports, after a step from `so_far`: continuous in it.

    All are fitted. Then each group, the least likely first, is shrunk by (bar / explained)², and
    the others take over what it gives up. The fat is expected where its own evidence had put it.
    """
    (weight, pull), bars = evidence.of_errors, _bars(evidence, so_far, design, settings)
    # Single-precision sums can leave the weight not quite positive.
    weight = weight + 1e-5 * weight.max(axis=(1, 2), keepdims=True) * np.eye(len(design.term))
    weight[:, :PARTS, :PARTS] += np.diag(SPREAD**-2)
    precision, target = weight + np.diag(design.prior), pull[..., None] + weight @ so_far[..., None]
    # The Cholesky factor shows at once which of the last groups would shrink to nothing.
    parts = _forward(precision, target)
    last = np.flatnonzero((np.add.reduceat(parts**2, design.starts, axis=1) >= bars).any(0))[-1]
    end, x, kept = design.starts[last] + design.sizes[last], 0 * target, np.ones_like(so_far)
    covariance = np.linalg.inv(precision[:, :end, :end])
    x[:, :end] = covariance @ target[:, :end]
    for group in range(last, 0, -1):
        own, bar = slice(design.starts[group], covariance.shape[-1]), bars[:, group, None, None]
        inverse = np.linalg.inv(covariance[:, own, own])
        explained = x[:, own].mT @ inverse @ x[:, own]
        given_up = (bar / np.maximum(explained, bar + 1e-30)) ** 2
        transfer = covariance[:, :, own] @ (given_up * inverse)
        x[:, :end] -= transfer @ x[:, own]
        covariance = covariance[:, :, : own.start] - transfer @ covariance[:, own, : own.start]
        kept[:, own] = (explained > bar)[:, 0]
    return x[..., 0] * kept


def _forward(precision: np.ndarray, target: np.ndarray) -> np.ndarray:
    """L⁻¹·target, which is the last row of the factor with the target as a border."""
    count = target.shape[1]
    bordered = np.full((len(target), count + 1, count + 1), 1e300)
    bordered[:, :count, :count], bordered[:, count, :count] = precision, target[..., 0]
    return np.linalg.cholesky(bordered)[:, count, :count]


def _bars(evidence: Evidence, so_far: np.ndarray, design: Design, settings: Settings) -> np.ndarray:
    """What each group must explain, as [item, group]."""
    always, further, eased_by = design.bars
    between_readouts = evidence.size(design.errors(so_far, (READOUTS,)).imag)
    eased = (settings.polarities is None) / (1 + (between_readouts[:, None] / eased_by) ** 8)
    # Nearly even times leave a phase in voxels whose field is a period off.
    unit_phase = evidence.of_errors.weight[:, PARTS, PARTS]
    by_wraps = (settings.fitting.search.jitter * evidence.wraps * unit_phase)[:, None]
    # Where the species are hard to tell apart, a small misjudged error moves PDFF far.
    by_protocol = 1 + (min(noise_gain(settings.fitting.model), 100) / 3) ** 12
    own = design.sizes * (always + eased * further)
    return by_protocol * (own + by_wraps * (own > 0))


@functools.lru_cache(maxsize=64)
def _places(design: Design) -> list[Equations]:
    """Where the entries of both sets of equations lie among an item's sums."""
    places, first = [], 2
    for count, patterns in ((PARTS, PARTS), (len(design.term), PARTS + len(design.patterns))):
        pattern, term = design.pattern[:count], design.term[:count]
        low, high = np.minimum.outer(pattern, pattern), np.maximum.outer(pattern, pattern)
        weight = (first + high * (high + 1) // 2 + low) * MOMENTS + PRODUCTS[np.ix_(term, term)]
        first += patterns * (patterns + 1) // 2
        places.append(Equations(weight, (first + pattern) * MOMENTS + PRODUCTS[0, term]))
        first += patterns
    return places
