"""What the descent starts from and ends with, slab by slab."""

from typing import NamedTuple

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.arguments import Handover
from csi_gpu.compiler.language import Planes
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.fieldmap.weak_signal import Own, Pooled
from csi_gpu.pipeline.setup.slabs import Piece, SlabReader


class Refined(NamedTuple):
    """A slab's final field and R2*. The pairs are for these two, in that order."""

    fieldmap: Array
    r2star: Array
    fitted_energy: Array | None  # zero in air; kept only for gradients
    pooled: Pooled
    bound: Array | None = None  # the automatic one
    known: Planes | None = None  # the precision that pooling has added
    weights: Planes | None = None  # of whatever holds the two; kept only for gradients


class Descended(NamedTuple):
    """A whole volume's fit under the caller's bound."""

    own: Own
    unsettled: Array  # a sum for each item; see `weak_signal.count_unsettled`


def split_start(start: Handover[Own], slabs: SlabReader) -> Handover[Own]:
    """Cut each voxel's own fit into a part for each slab, to be taken by `take_start`."""
    own = start.pop()
    if len(slabs.slabs) > 1:  # each slab reads its energy anew, so a mask is enough to keep
        own = own._replace(energy=statistics.is_positive(own.energy))
    return Handover(slab.of(own) for slab in slabs.slabs)


def take_start(starts: Handover[Own], piece: Piece, slabs: SlabReader) -> Own:
    own = starts.pop(0)
    if len(slabs.slabs) == 1:
        return own
    return own._replace(energy=statistics.mask(piece.signals.energy, own.energy))
