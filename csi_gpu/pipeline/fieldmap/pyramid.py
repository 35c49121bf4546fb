"""The global start, from coarse to fine.

A wall between water and fat costs its length, while a small error of the model gains by the area
behind it. So regions are decided on blocks of voxels, where walls are dear. A finer level searches
only where the one above leaves doubt, and overrules it where its own evidence is strong.
"""

from csi_gpu.backends.types import Array
from csi_gpu.compiler.base.trees import coarse, spread
from csi_gpu.data.sampling import width_of
from csi_gpu.kernels.core import statistics
from csi_gpu.kernels.core.preparation import Signals
from csi_gpu.kernels.fieldmap import pyramid
from csi_gpu.kernels.fieldmap.messages import Voxels
from csi_gpu.kernels.fieldmap.pyramid import Blocks, Level, Solution
from csi_gpu.pipeline.fieldmap.candidates import find_candidates
from csi_gpu.pipeline.fieldmap.choice import choose_field, pool_contrast, weigh_evidence
from csi_gpu.pipeline.setup.neighbourhood import Neighbourhood
from csi_gpu.pipeline.setup.settings import Fitting
from csi_gpu.tuning import start as tuned


def find_basins(
    signals: Signals, imposed: Array | None, around: Neighbourhood, fitting: Fitting
) -> Solution:
    """Find each voxel's field and R2*, near enough to be polished. See `Level` for `imposed`."""
    return _solve(Level(signals, signals.energy, imposed), around, fitting, is_finest=True)


def _solve(level: Level, around: Neighbourhood, fitting: Fitting, is_finest: bool) -> Solution:
    if width_of(level.contact, around.plane) <= fitting.search.coarsest_width:
        return _search_everywhere(level, around, fitting)
    plan = fitting.search
    plane = around.plane
    blocks, evidence_above = _solve_blocks(level, around, fitting)
    start = pyramid.inherit(
        level.signals,
        above=coarse(blocks, plane),
        goal=fitting.goal,
        noise2=around.noise2,
        wrapping=plan.wrapping,
        axes=plane,
        usual_r2star=plan.usual_r2star,
    )
    del blocks
    in_doubt = level.signals._replace(energy=start.searched)
    voxels = Voxels(start.searched, level.contact, level.imposed, inherited=start.field)
    candidates = find_candidates(in_doubt, fitting, around.noise2, inherited=start.field)
    choice = choose_field(candidates, voxels, plan, around.couplings, tuned.FINER_MESSAGE_SHARES)
    del candidates
    by_chance = tuned.CHANCE_CONTRAST
    if not is_finest:  # where the next level searches depends on it, which repays the pooling
        choice = pool_contrast(choice, start.searched, plan.wrapping, plane)
        by_chance = 0.0
    return pyramid.settle(start, choice, coarse(evidence_above, plane), plan.wrapping, by_chance)


def _solve_blocks(level: Level, around: Neighbourhood, fitting: Fitting) -> tuple[Blocks, Array]:
    """Solve the level above. Also return its evidence."""
    above = pyramid.merge(level, around.plane)
    noise2 = spread(statistics.scale(around.noise2.array, 0.5 ** len(around.plane)))
    found = _solve(above, around._replace(noise2=noise2), fitting, is_finest=False)
    energy = above.signals.energy
    is_in_doubt = pyramid.mark_doubts(
        found, above.signals, noise2, fitting.search.wrapping, around.plane
    )
    return Blocks(found.field, found.r2star, energy, is_in_doubt), found.evidence


def _search_everywhere(level: Level, around: Neighbourhood, fitting: Fitting) -> Solution:
    plan = fitting.search
    energy = level.signals.energy
    candidates = find_candidates(level.signals, fitting, around.noise2)
    voxels = Voxels(energy, level.contact, level.imposed)
    choice = choose_field(candidates, voxels, plan, around.couplings, plan.shares)
    evidence = weigh_evidence(choice, energy, plan, around)
    return Solution(field=choice.field, r2star=choice.r2star, evidence=evidence)
