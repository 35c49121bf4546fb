"""Run each kernel on array-api-strict once, and on plain NumPy from then on.

A kernel cannot branch on data, so with like arguments it makes the same calls every time, and
array-api-strict is some thirty times slower. All code between the kernels still runs on it.
"""

import array_api_strict

from csi_gpu.backends.devices import to_host
from csi_gpu.compiler.base.trees import Coarse, PerItem, flatten, map_leaves
from csi_gpu.compiler.runner import eagerly as strictly

_Strict = type(array_api_strict.asarray(0))
_seen = set()


def _on_host(x):
    if isinstance(x, Coarse):
        return Coarse(to_host(x.array), x.axes)
    if isinstance(x, PerItem) and x.array is not None:
        return PerItem(x.entry, array=to_host(x.array))
    return to_host(x) if isinstance(x, _Strict) else x


def eagerly(function, arguments, arrays, axis=None, reverse=False):
    if not isinstance(arrays[0], _Strict):
        return strictly(function, arguments, arrays, axis, reverse)
    leaves = []
    structure = flatten(arguments, leaves)
    kinds = [
        (x.dtype, x.device, x.ndim) if isinstance(x, _Strict) else getattr(x, "structure", None)
        for x in leaves
    ]
    if (key := (function, structure, *kinds, axis is None)) not in _seen:
        found = strictly(function, arguments, arrays, axis, reverse)
        _seen.add(key)
        return found
    plain = map_leaves(_on_host, arguments)
    found = strictly(function, plain, [to_host(arrays[0])], axis, reverse)
    return map_leaves(lambda x: array_api_strict.asarray(x, device=arrays[0].device), found)
