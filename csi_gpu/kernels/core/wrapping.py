"""How far apart two fields are, when fields may repeat with a period."""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.language import Plane
from csi_gpu.kernels.core.arithmetic import clamp, wrap
from csi_gpu.tuning import start as tuned


class Wrapping(NamedTuple):
    """Measures differences of fields. A period of zero means that nothing wraps."""

    period: float
    inverse_period: float
    inverse_unit2: float
    swap: float  # Hz between a field and the one at which water and fat change places

    def difference(self, xp: Namespace, a: Plane, b: Plane | float) -> Plane:
        return wrap(xp, a - b, self.period, self.inverse_period)

    def swaps_apart(self, xp: Namespace, a: Plane, b: Plane) -> Plane:
        return xp.abs(self.difference(xp, a, b)) * (1 / self.swap)

    def jump(self, xp: Namespace, a: Plane, b: Plane) -> Plane:
        """Give about the squared difference in units, but nothing for what noise can cause."""
        d = self.difference(xp, a, b)
        return clamp(
            xp, d * d * self.inverse_unit2 - tuned.FREE_JUMP_COST, 0.0, tuned.LARGEST_JUMP_COST
        )
