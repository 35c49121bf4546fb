"""The liver's iron from its R2*."""

from typing import Any

from csi_gpu.backends.foreign import for_any_library
from csi_gpu.backends.selection import as_array
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.model.decay import iron_calibration
from csi_gpu.model.signal_model import checked_field_strength


@for_any_library
def liver_iron(r2star: Array | float, field_strength: float) -> Any:
    """Iron in mg per g of dry liver, by the calibration of Hernando et al. (Radiology, 2023).

    Args:
        r2star: 1/s: a number or an array, which is what comes back. Take it where `r2star_valid`.
        field_strength: Tesla: 1.5, 2.89 or 3, within 3%. Any other raises `ValueError`.
    """
    intercept, slope = iron_calibration(checked_field_strength(field_strength))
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
