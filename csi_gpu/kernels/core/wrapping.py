"""How far apart two fields are, when fields may repeat with a period."""

from typing import NamedTuple

from csi_gpu.backends.types import Namespace
from csi_gpu.compiler.language import Plane
from csi_gpu.kernels.core.arithmetic import clamp, wrap

# In squared units, of which a swap is about 0.1. Real jumps at air cost no more than a swap. Small
# ones must be free, or the candidate whose field is less noisy would win whole organs.
_LARGEST_JUMP, _NOISE_JUMP = 0.1, 0.01


class Wrapping(NamedTuple):
    """Measures differences of fields. A period of zero means that nothing wraps."""

    period: float
    inverse_period: float
    inverse_unit2: float

    def difference(self, xp: Namespace, a: Plane, b: Plane) -> Plane:
        return wrap(xp, a - b, self.period, self.inverse_period)

    def jump(self, xp: Namespace, a: Plane, b: Plane) -> Plane:
        """About the squared difference in units, but nothing for what noise can cause."""
        d = self.difference(xp, a, b)
        return clamp(xp, d * d * self.inverse_unit2 - _NOISE_JUMP, 0.0, _LARGEST_JUMP)
