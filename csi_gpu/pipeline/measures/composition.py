"""Fit the fat's spectrum in each voxel that has enough fat."""

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import EachItem
from csi_gpu.data.reductions import planes_in
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap.weak_signal import Noise, Own
from csi_gpu.kernels.fit.maps import Maps, make_maps
from csi_gpu.kernels.fit.steps import Step
from csi_gpu.kernels.measures import composition
from csi_gpu.pipeline.fieldmap.locate import VoxelFits
from csi_gpu.pipeline.setup.group import Group
from csi_gpu.pipeline.setup.settings import Settings
from csi_gpu.pipeline.setup.slabs import Piece
from csi_gpu.solvers.objectives import repeats
from csi_gpu.tuning import measures as tuned


def add_composition(
    first: Maps,
    signals: Signals,
    noise2: Array,
    settings: Settings,
    *,
    unit: EachItem | float,
    holds_field: bool,
) -> Maps:
    """`first` are the maps with the given spectrum, whose signal is scaled back by `unit`."""
    goal = settings.fitting.goal
    chemistry = composition.chemistry_for(settings.fitting.model, settings.composition_unknowns)
    solution = composition.fit(
        signals,
        first.fieldmap,
        first.r2star,
        goal=goal,
        chemistry=chemistry,
        holds_field=holds_field,
        repeats=repeats(tuned.COMPOSITION_STEPS),
    )
    found = composition.maps(signals, solution, noise2, goal=goal, chemistry=chemistry, unit=unit)
    del solution
    chosen = composition.choose_maps(_unstack(first), _unstack(found), settings.min_pdff)
    return chosen._replace(mask=first.mask)


def map_with_free_spectrum(
    signals: Signals, start: Own | Step, noise2: Array, settings: Settings
) -> Maps:
    """Start from a fit with the given spectrum. The maps are in the signals' own units."""
    goal = settings.fitting.goal
    first = make_maps(signals, start.fieldmap, start.r2star, goal, unit=1.0, noise=noise2)
    return add_composition(first, signals, noise2, settings, unit=1.0, holds_field=False)


def judge_by_best_spectrum(group: Group, fits: VoxelFits, noise: Noise) -> VoxelFits:
    """Replace the objective by what the fit of the composition leaves, for the checks."""

    def in_slab(piece: Piece) -> Array:
        start = piece.slab.of(fits.own)
        noise2 = piece.slab.of(noise.variance)
        maps = map_with_free_spectrum(piece.signals, start, noise2, group.settings)
        return composition.objective_of(maps.residual)

    value = group.slabs.gather(in_slab, shows_progress=False)
    return fits._replace(own=fits.own._replace(value=value))


def _unstack(maps: Maps) -> Maps:
    """A kernel takes a stack only as its planes."""
    stacks = {name: getattr(maps, name) for name in ("concentrations", "composition")}
    return maps._replace(**{name: planes_in(x) for name, x in stacks.items() if x is not None})
