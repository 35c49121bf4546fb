"""Say what puts the maps in doubt."""

import numpy as np

from csi_gpu.backends.types import Array
from csi_gpu.data.sampling import part, summed
from csi_gpu.kernels.quality import counting
from csi_gpu.model.conditioning import conditioning_warning
from csi_gpu.model.signal_model import is_two_point
from csi_gpu.pipeline.quality.sample import Counts, Sample
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import quality as tuned


def about_protocol(fitting: Fitting, has_phase: bool) -> list[str]:
    notes = [conditioning_warning(fitting.model)]
    if has_phase and is_two_point(fitting.model):
        notes.append(
            f"Two echoes cannot measure R2*: it is held at {fitting.fixed_r2star:g}/s, so the "
            "maps are not corrected for R2* decay. Only a field that is smooth and near zero "
            "prevents swaps."
        )
    return [note for note in notes if note]


def near_edge(fieldmap: Array, sample: Sample, fitting: Fitting) -> Array:
    """How many visible voxels have their field at the edge of a search that has no period."""
    limit = 0.95 * fitting.search.reach
    return summed(counting.beyond(part(fieldmap, sample.where), sample.visible, limit))[0, ...]


def about_field(outer: np.ndarray, counts: Counts, fitting: Fitting) -> dict[int, str]:
    """The items with too many voxels `near_edge`."""
    reach = fitting.search.reach
    note = (
        f"The field reaches ±{reach:.0f} Hz, the edge of the search for these uneven echo times, "
        "and species may swap beyond it. Pass an initial_fieldmap."
    )
    is_at_edge = outer > tuned.AT_EDGE * counts.visible
    return dict.fromkeys(np.flatnonzero(is_at_edge).tolist(), note)
