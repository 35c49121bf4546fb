"""How a warning names a place, and how that is read back from a saved result."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

SWAPPED = "The species may be swapped"
LOWER_BOUND = "R2* is at least"


def describe_place(share: float, extents: Mapping[str, tuple[int, int]]) -> str:
    """`extents` has the first and the last index along some of z, y and x."""
    spans = (f"{axis} {first} to {last}" for axis, (first, last) in extents.items())
    return f"in {share:.0%} of the tissue, at {', '.join(spans)}"


def share_in_place(warning: str, voxels: np.ndarray, shape: Sequence[int]) -> float:
    """Return the share of these flat indices into a volume that lies in the warning's place."""
    spans = re.findall(r"\b([zyx]) (\d+) to (\d+)", warning)
    if not spans or not voxels.size or warning.startswith("Item "):
        return 0.0
    indices = dict(zip("zyx", np.unravel_index(voxels, shape), strict=True))
    is_inside = np.ones(voxels.size, bool)
    for axis, first, last in spans:
        is_inside &= (indices[axis] >= int(first)) & (indices[axis] <= int(last))
    return float(is_inside.mean())


def find_lower_bound(warning: str) -> float | None:
    """Return the R2* that the warning gives as a lower bound, if it does."""
    found = re.search(rf"{re.escape(LOWER_BOUND)} (\d+)/s", warning)
    return float(found[1]) if found else None
