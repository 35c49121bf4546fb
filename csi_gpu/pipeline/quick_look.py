"""Tell from one linear step on a small sample whether a correction is worth estimating."""

from typing import NamedTuple

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.pipeline import bipolar
from csi_gpu.pipeline.correction import INCOHERENCE, no_error, with_incoherence
from csi_gpu.pipeline.error_evidence import gather_evidence
from csi_gpu.pipeline.error_patterns import (
    explain,
    has_clear_error,
    likely_polarities,
    phase_causes,
    readout_among,
)
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.sampling import Index

_ONLY_NOISE = 0.1  # the share of the misfit that neighbours have in common; real scans exceed 0.2
_UNSEEN_SHARING = 1.5  # the sample's voxels lie too far apart to show all that they share
# The share of the energy, misfitted or cancelled, above which to try a bipolar error. One of many
# turns leaves 0.05 or more, and most sound scans under 0.02.
_SUSPECT = 0.025


class Look(NamedTuple):
    """An entry for each item."""

    may_be_bipolar: np.ndarray
    explained: np.ndarray  # the share of the misfit that a clear error would remove, or zero
    leaves_only_noise: np.ndarray


def quick_look(
    reader: EchoReader,
    index: Index,
    field: Array,
    r2star: Array,
    fitting: Fitting,
    needs_error: bool,
) -> Look:
    """`field` and `r2star` are those of the best candidates in the sample at `index`.

    With `needs_error`, only an item that shows a clear error is tried for a bipolar one.
    """
    times, count = tuple(sorted(fitting.model.echo_times.tolist())), len(reader.items)
    polarities = likely_polarities(times)
    sample, coordinates = reader.read(index), reader.coordinates(index)
    own, causes = fitting.polish(sample, field, r2star, 1), phase_causes(times, polarities)
    equations = gather_evidence(sample, coordinates, own, reader.least_tissue, polarities, fitting)
    equations = equations._replace(shared_misfit=_UNSEEN_SHARING * equations.shared_misfit)
    may_be_bipolar, progress = np.zeros(count, bool), np.zeros(count)
    for item in has_clear_error(equations, causes).nonzero()[0].tolist():
        found = explain(equations.of_item(item), no_error(len(times)), [], causes)
        may_be_bipolar[item], progress[item] = (
            readout_among(found.causes) is not None,
            found.progress,
        )
    is_poor = equations.misfit_share + INCOHERENCE * equations.cancelled_share > _SUSPECT
    if (is_open := is_poor & ~may_be_bipolar & ((progress > 0) | (not needs_error))).any():
        sample = reader.select(is_open.nonzero()[0]).read(index)
        may_be_bipolar[is_open] = bipolar.is_indifferent(
            sample, coordinates, polarities, with_incoherence(fitting)
        )
    only_noise = equations.shared_misfit < _ONLY_NOISE * equations.misfit
    return Look(may_be_bipolar, progress / (equations.misfit + 1e-30), only_noise)
