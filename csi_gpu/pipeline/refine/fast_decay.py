"""Pool tissue of fast decay, such as an iron-loaded liver, over its surroundings."""

from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import per_item
from csi_gpu.data.sampling import window_sums
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import fast_decay, water_alone
from csi_gpu.kernels.fieldmap.air import noise_ceiling
from csi_gpu.kernels.fieldmap.fast_decay import Ballot
from csi_gpu.kernels.fieldmap.water_alone import Decay
from csi_gpu.kernels.fieldmap.weak_signal import Guide, Noise, Own
from csi_gpu.model.species import fat_shift
from csi_gpu.pipeline.quality.sample import Sample
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import refine as tuned


class Fast(NamedTuple):
    """The items in which it is worth looking."""

    loose: np.ndarray  # for tissue whose field is unsure
    gone: np.ndarray  # for tissue whose signal is gone after an echo or two


def has_fast_decay(sample: Sample, fitting: Fitting) -> Fast:
    counts, least = sample.counts, tuned.WORTH_POOLING * sample.counts.visible
    by_chance = 7 * np.sqrt(counts.gone)  # three deviations
    return Fast(
        (counts.loose > least) & (fitting.fixed_r2star is None),
        (counts.early > least + by_chance) & (len(fitting.model.echo_times) > 2),
    )


def of_water_alone(signals: Signals, noise: Noise, fitting: Fitting, which: np.ndarray) -> Decay:
    votes, basis = water_alone.votes(signals, noise.variance), fitting.goal.basis
    sums = water_alone.Products._make(window_sums(votes))
    # Combining coils favours the first echo's noise.
    by_coils = (noise.ceiling - noise_ceiling(len(signals.echoes))) / 2
    in_air = per_item(np.where(which, by_coils, 1e30))
    return water_alone.decay(sums, votes.weight, noise.variance, basis, in_air)


def pool_fast_decay(
    signals: Signals, own: Own, guide: Guide, noise: Noise, fitting: Fitting, which: np.ndarray
) -> tuple[Guide, Array]:
    """The guide and R2* after Gauss–Newton steps that each window takes together.

    Only the items flagged in `which` change.
    """
    swap, search, noise2 = fat_shift(fitting.field_strength), fitting.search, noise.variance
    period, goal = search.wrapping.period or 2 * search.reach, fitting.goal
    unsure, *votes = fast_decay.unsure(
        own.r2star, own.inverse_curvature, signals.energy, noise2, swap
    )
    weights, rates = window_sums(votes)
    loose = fast_decay.looseness(unsure, weights, rates, per_item(1.0 * which))
    del unsure, votes, weights, rates
    fieldmap, r2star, prior = guide.fieldmap, own.r2star, guide.prior
    for lean in (swap, *[0.0] * (tuned.ROUNDS - 1)):
        cast = fast_decay.ballot(signals, fieldmap, r2star, loose, noise2, goal, period, lean)
        sums = Ballot._make(window_sums(cast))
        prior = fast_decay.pooled_prior(sums, guide.prior, fieldmap, loose, noise2, period)
        fieldmap = fieldmap + loose * (prior.fieldmap - fieldmap)
        r2star = r2star + loose * (prior.r2star - r2star)
    return Guide(fieldmap, prior), r2star
