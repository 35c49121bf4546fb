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
from csi_gpu.pipeline.quality.sample import Counts
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import refine as tuned


class Fast(NamedTuple):
    """Where it is worth looking, as numbers for each item; None if nowhere."""

    loose: float | None  # 1 to look for tissue whose field is unsure
    in_air: float | None  # for tissue whose signal is gone early; see `water_alone.decay`


def has_fast_decay(counts: Counts, noise: Noise, fitting: Fitting) -> Fast:
    least, echoes = tuned.WORTH_POOLING * counts.visible, len(fitting.model.echo_times)
    by_chance = 7 * np.sqrt(counts.gone)  # three deviations
    loose, gone = counts.loose > least, counts.early > least + by_chance
    by_coils = (noise.ceiling - noise_ceiling(echoes)) / 2  # combining favours the first's noise
    return Fast(
        per_item(loose) if fitting.fixed_r2star is None and loose.any() else None,
        per_item(np.where(gone, by_coils, 1e30)) if echoes > 2 and gone.any() else None,
    )


def of_water_alone(signals: Signals, noise: Noise, fitting: Fitting, in_air: float) -> Decay:
    votes, basis = water_alone.votes(signals, noise.variance), fitting.goal.basis
    sums = water_alone.Products._make(window_sums(votes))
    return water_alone.decay(sums, votes.weight, noise.variance, basis, in_air)


def pool_fast_decay(
    signals: Signals, own: Own, guide: Guide, noise: Noise, fitting: Fitting, which: float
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
    loose = fast_decay.looseness(unsure, weights, rates, which)
    del unsure, votes, weights, rates
    fieldmap, r2star, prior = guide.fieldmap, own.r2star, guide.prior
    for lean in (swap, *[0.0] * (tuned.ROUNDS - 1)):
        cast = fast_decay.ballot(signals, fieldmap, r2star, loose, noise2, goal, period, lean)
        sums = Ballot._make(window_sums(cast))
        prior = fast_decay.pooled_prior(sums, guide.prior, fieldmap, loose, noise2, period)
        pooled = prior.fieldmap, prior.r2star
        fieldmap, r2star = fast_decay.followed((fieldmap, r2star), pooled, loose)
    return Guide(fieldmap, prior), r2star
