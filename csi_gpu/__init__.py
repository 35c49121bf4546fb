"""Chemical shift imaging on NumPy, CuPy and PyTorch: water, fat, PDFF, fieldmap and R2*."""

import importlib
from typing import TYPE_CHECKING, Any

from csi_gpu.forks import postponed as _postponed
from csi_gpu.version import __version__ as __version__

if TYPE_CHECKING:
    from csi_gpu import analysis, phantoms
    from csi_gpu.compiler.policy import fusion
    from csi_gpu.files.measuring import measure_regions
    from csi_gpu.files.reading.loading import from_mrd, load
    from csi_gpu.files.scan import Scan
    from csi_gpu.files.writing.results import load_result, save_result, to_mrd
    from csi_gpu.model.signal_model import SignalModel
    from csi_gpu.model.species import Species
    from csi_gpu.reconstruction.reconstruct import reconstruct
    from csi_gpu.separation.composition import fat_composition
    from csi_gpu.separation.corrected import correct_echoes
    from csi_gpu.separation.estimates import estimate_noise, noise_radius
    from csi_gpu.separation.iron import liver_iron
    from csi_gpu.separation.linearization import Linearization, linearize
    from csi_gpu.separation.magnitudes import separate_magnitudes
    from csi_gpu.separation.operators import (
        WarmStart,
        fit_concentrations,
        forward,
        project_gradient_bound,
        residual,
        residual_gradient,
        residual_hessian,
    )
    from csi_gpu.separation.relaxation import correct_t1
    from csi_gpu.separation.result import Result, SeparationWarning
    from csi_gpu.separation.separate import separate
    from csi_gpu.separation.solve import solve

__all__ = [
    "Linearization",
    "Result",
    "Scan",
    "SeparationWarning",
    "SignalModel",
    "Species",
    "WarmStart",
    "analysis",
    "correct_echoes",
    "correct_t1",
    "estimate_noise",
    "fat_composition",
    "fit_concentrations",
    "forward",
    "from_mrd",
    "fusion",
    "linearize",
    "liver_iron",
    "load",
    "load_result",
    "measure_regions",
    "noise_radius",
    "phantoms",
    "project_gradient_bound",
    "reconstruct",
    "residual",
    "residual_gradient",
    "residual_hessian",
    "save_result",
    "separate",
    "separate_magnitudes",
    "solve",
    "to_mrd",
]

# Names are imported on first use, so that `csi-gpu --help` answers at once.
_MODULES = {
    "compiler.policy": "fusion",
    "files.measuring": "measure_regions",
    "files.reading.loading": "from_mrd load",
    "files.writing.results": "load_result save_result to_mrd",
    "files.scan": "Scan",
    "model.signal_model": "SignalModel",
    "model.species": "Species",
    "reconstruction.reconstruct": "reconstruct",
    "separation.composition": "fat_composition",
    "separation.corrected": "correct_echoes",
    "separation.estimates": "estimate_noise noise_radius",
    "separation.iron": "liver_iron",
    "separation.linearization": "Linearization linearize",
    "separation.magnitudes": "separate_magnitudes",
    "separation.operators": (
        "WarmStart fit_concentrations forward project_gradient_bound residual residual_gradient "
        "residual_hessian"
    ),
    "separation.relaxation": "correct_t1",
    "separation.result": "Result SeparationWarning",
    "separation.separate": "separate",
    "separation.solve": "solve",
}


@_postponed()
def __getattr__(name: str) -> Any:
    if name in ("analysis", "phantoms"):
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
