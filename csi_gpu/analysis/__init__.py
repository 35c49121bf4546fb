"""What a protocol can and cannot recover: identifiability, swaps, noise and convergence."""

from csi_gpu.analysis.advice import ProtocolReport, assess_protocol, suggest_echo_times
from csi_gpu.analysis.identifiability import (
    RankCondition,
    jacobian_condition,
    locally_identifiable,
    submatrix_condition,
)
from csi_gpu.analysis.precision import NoiseBound, cramer_rao
from csi_gpu.analysis.radii import convergence_radius, curvature_quotient, step_limit
from csi_gpu.analysis.swaps import Swap, find_swaps, smallest_singular_value
from csi_gpu.model.periods import lattice_period, magnitude_period

__all__ = [
    "NoiseBound",
    "ProtocolReport",
    "RankCondition",
    "Swap",
    "assess_protocol",
    "convergence_radius",
    "cramer_rao",
    "curvature_quotient",
    "find_swaps",
    "jacobian_condition",
    "lattice_period",
    "locally_identifiable",
    "magnitude_period",
    "smallest_singular_value",
    "step_limit",
    "submatrix_condition",
    "suggest_echo_times",
]
