"""Let the maps of a fit carry gradients to its echoes."""

from collections.abc import Sequence
from typing import Any

from csi_gpu import forks
from csi_gpu.backends import devices
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.kernels.fit import implicit
from csi_gpu.kernels.fit.implicit import Cotangents, Reading, Solution
from csi_gpu.kernels.fit.maps import Maps
from csi_gpu.kernels.fit.steps import Objective


def with_gradients(maps: Maps, echoes: Array, reading: Reading, goal: Objective) -> Maps:
    """`echoes` are (echo, item, *space), and `maps` hold as many voxels in any shape."""
    with forks.postponed():
        from csi_gpu.compiler.torch import autograd

    xp = array_namespace(echoes)
    shape = tuple(echoes.shape[1:])

    def planes(x: Any) -> Any:
        return x if x is None else list(xp.unstack(xp.reshape(x, (-1, *shape))))

    def plane(x: Any) -> Any:
        return x if x is None else xp.reshape(x, shape)

    def backward(kept: Sequence[Array], given: Sequence[Array | None]) -> Array:
        echoes, fieldmap, r2star, mask, prior_precision = kept
        solution = Solution(plane(fieldmap), plane(r2star), plane(mask), planes(prior_precision))
        cotangents = Cotangents(planes(given[0]), *map(plane, given[1:]))
        with devices.on_device(echoes):
            return implicit.gradient(planes(echoes), reading, solution, goal, cotangents)

    carriers = [getattr(maps, name) for name in Cotangents._fields]
    kept = (maps.fieldmap, maps.r2star, maps.mask, maps.prior_precision)
    found = autograd.attach(echoes, carriers, kept, backward)
    return maps._replace(**dict(zip(Cotangents._fields, found, strict=True)))
