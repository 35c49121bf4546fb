"""Say what puts the maps in doubt."""

from array_api_compat import array_namespace

from csi_gpu.backends.devices import read
from csi_gpu.backends.types import Array
from csi_gpu.model.conditioning import conditioning_warning
from csi_gpu.model.signal_model import is_two_point
from csi_gpu.pipeline.settings import Fitting
from csi_gpu.solvers.echoes import EchoReader
from csi_gpu.solvers.sampling import is_tissue

_AT_EDGE = 0.005  # the share of tissue in the outer twentieth of the search that raises a warning


def about_protocol(fitting: Fitting) -> list[str]:
    notes = [conditioning_warning(fitting.model)]
    if is_two_point(fitting.model):
        notes.append(
            f"Two echoes cannot measure R2*: it is held at {fitting.fixed_r2star:g}/s, so the "
            "maps are not corrected for R2* decay."
        )
    return [note for note in notes if note]


def about_field(reader: EchoReader, fieldmap: Array, energy: Array, fitting: Fitting) -> list[str]:
    """Whether the field runs into the edge of a search that has no period."""
    if fitting.search.ruler.period:
        return []
    xp, sample, reach = array_namespace(energy), reader.sample(), fitting.search.reach
    tissue = is_tissue(energy[sample])
    outer = tissue & (xp.abs(fieldmap[sample]) > 0.95 * reach)
    count, total = read(xp.count_nonzero(outer), xp.count_nonzero(tissue))
    note = (
        f"The field reaches ±{reach:.0f} Hz, the edge of the search for these uneven echo times, "
        "and species may swap beyond it. Pass an initial_fieldmap."
    )
    return [note] if count > _AT_EDGE * total else []
