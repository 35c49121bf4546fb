"""The paper's rank conditions for a unique solution."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from csi_gpu.analysis.radii import TruePoint
from csi_gpu.backends.types import Array, array_namespace
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.solvers.objectives import typical_curvature

MOST_SUBMATRICES = 250_000  # 32 echoes of five species; about a second of work
_RANK_TOLERANCE = 1e-9
_FLAT = 1e-9  # curvature, relative to one species', that is only rounding even in float32


@dataclass(frozen=True)
class RankCondition:
    """Whether a matrix has full rank. It is true if it `holds`.

    Attributes:
        holds: The verdict.
        margin: The relevant least singular value over ‖Φ‖; zero fails.

    Example:
        >>> import csi_gpu
        >>> csi_gpu.analysis.jacobian_condition(csi_gpu.SignalModel([0.001, 0.002, 0.003], 3.0))
        RankCondition(holds=False, margin=0.0)
    """

    holds: bool
    margin: float

    def __bool__(self) -> bool:
        return self.holds


def submatrix_condition(model: SignalModel) -> RankCondition:
    """Tell whether every square submatrix of Φ with all its columns is non-singular.

    Args:
        model: The species and echo times.

    Returns:
        A `RankCondition`.

    Raises:
        ValueError: There are over 250 000 submatrices.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> bool(csi_gpu.analysis.submatrix_condition(model))
        True
    """
    echoes, species = model.matrix.shape
    if (count := math.comb(echoes, species)) > MOST_SUBMATRICES:
        raise ValueError(
            f"{echoes} echoes of {species} species make {count} submatrices, beyond the limit of "
            f"{MOST_SUBMATRICES}; analyse fewer echoes or species."
        )
    if count == 0:
        return RankCondition(False, 0.0)
    rows = np.array(list(itertools.combinations(range(echoes), species)))
    return _condition(np.linalg.svd(model.matrix[rows], compute_uv=False)[:, -1].min(), model)


def jacobian_condition(model: SignalModel) -> RankCondition:
    """Tell whether [TΦ, Φ] has full column rank, which makes every signal locally identifiable.

    Args:
        model: The species and echo times.

    Returns:
        A `RankCondition`. It takes twice as many echoes as species to hold.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> bool(csi_gpu.analysis.jacobian_condition(model))
        True
    """
    echoes, species = model.matrix.shape
    if echoes < 2 * species:
        return RankCondition(False, 0.0)
    times = (model.echo_times - model.echo_times.mean()) / np.ptp(model.echo_times)
    matrix = np.hstack([times[:, None] * model.matrix, model.matrix])
    return _condition(np.linalg.svd(matrix, compute_uv=False)[-1], model)


def locally_identifiable(
    echoes: Array, model: SignalModel, fieldmap: Array | float, r2star: Array | float
) -> Array:
    """Tell for each noise-free voxel, whether T·s lies outside the range of W(ξ)Φ.

    Where it does, no other parameters nearby give the same signal.

    Args:
        echoes: Complex and free of noise, of shape (echo, *images), on any device.
        model: The species and echo times.
        fieldmap, r2star: The true ones, in Hz and 1/s: numbers or maps.

    Returns:
        A boolean map, false without signal.

    Raises:
        ValueError: Shapes do not match the model or each other, or the model has too few echoes.
        TypeError: `echoes` is not complex.

    Example:
        >>> import csi_gpu
        >>> model = csi_gpu.SignalModel([0.0012, 0.0022, 0.0032, 0.0042], 3.0)
        >>> echoes = csi_gpu.forward([0.8, 0.2], model, fieldmap=50, r2star=40)
        >>> bool(csi_gpu.analysis.locally_identifiable(echoes, model, 50, 40))
        True
    """
    with TruePoint.of(echoes, model, fieldmap, r2star) as point:
        xp = array_namespace(point.fieldmap)
        energy = point.signals.energy
        curved = point.norms()[0] > _FLAT * typical_curvature(model) * energy
        return xp.reshape(curved & (energy > 0), point.shape)


def _condition(smallest: float, model: SignalModel) -> RankCondition:
    margin = float(smallest / max(float(np.linalg.norm(model.matrix, 2)), 1e-300))
    return RankCondition(margin > _RANK_TOLERANCE, margin)
