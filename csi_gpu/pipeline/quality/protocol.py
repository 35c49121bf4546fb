"""Say what in the echo times puts the maps in doubt."""

from csi_gpu.backends.types import Array
from csi_gpu.data.reductions import finish_sums
from csi_gpu.data.sampling import part
from csi_gpu.kernels.quality import counting
from csi_gpu.model.conditioning import conditioning_warning
from csi_gpu.model.signal_model import is_two_point
from csi_gpu.pipeline.quality.sample import Sample
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import quality as tuned


def describe_protocol(fitting: Fitting, has_phase: bool) -> list[str]:
    notes = []
    if note := conditioning_warning(fitting.model):
        notes.append(note)
    if has_phase and is_two_point(fitting.model):
        notes.append(
            f"Two echoes cannot measure R2*: it is held at {fitting.fixed_r2star:g}/s, so the "
            "maps are not corrected for R2* decay. Only a field that is smooth and near zero "
            "prevents swaps."
        )
    return notes


def count_near_edge(group: Group, fieldmap: Array, sample: Sample) -> Array | None:
    """Count the visible voxels whose field is at the edge of the search, if that has an edge."""
    search = group.fitting.search
    if group.given.initial is not None or search.wrapping.period:
        return None
    limit = tuned.EDGE_OF_SEARCH_SHARE * search.reach
    counts = counting.beyond(part(fieldmap, sample.where), sample.visible, limit)
    return finish_sums(counts)[0, ...]


def describe_edge(near_edge: float, visible: float, fitting: Fitting) -> str | None:
    if near_edge <= tuned.AT_EDGE_TISSUE_SHARE * visible:
        return None
    return (
        f"The field reaches ±{fitting.search.reach:.0f} Hz, the edge of the search for these "
        "uneven echo times, and species may swap beyond it. Pass an initial_fieldmap."
    )
