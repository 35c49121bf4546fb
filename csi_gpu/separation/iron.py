"""The liver's iron from its R2*."""

from typing import Any

from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.model.decay import iron_calibration
from csi_gpu.model.signal_model import check_field_strength


@for_any_library
def liver_iron(r2star: Array | float, field_strength: float) -> Any:
    """Estimate the liver's iron, by the calibration of Hernando et al. (doi 10.1148/radiol.213256).

    That is −0.16 + 0.02603·R2* at 1.5 T, −0.03 + 0.01400·R2* at 2.89 T, and −0.03 + 0.01349·R2*
    at 3 T.

    Args:
        r2star: 1/s: a number or an array. Take it where the result's `r2star_valid` holds.
        field_strength: Tesla.

    Returns:
        Milligrams per gram of dry liver, as a number or an array like `r2star`.

    Raises:
        ValueError: The field is over 3% from those three.
        TypeError: `r2star` is not real.

    Example:
        >>> import csi_gpu
        >>> round(csi_gpu.liver_iron(200, 1.5), 1)
        5.0
    """
    intercept, slope = iron_calibration(check_field_strength(field_strength))
    if hasattr(r2star, "r2star"):
        raise TypeError("r2star is a whole result; pass its r2star, or the mean of a region.")
    values = as_array(r2star)
    xp = array_namespace(values)
    if xp.isdtype(values.dtype, "integral"):
        values = xp.astype(values, xp.float32)
    if not xp.isdtype(values.dtype, "real floating"):
        raise TypeError(f"r2star is {values.dtype}; pass real numbers in 1/s.")
    iron = intercept + slope * values
    return float(iron) if isinstance(r2star, int | float) else iron
