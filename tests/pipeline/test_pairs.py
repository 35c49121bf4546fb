"""Every pair of options keeps the promises that each keeps alone."""

import functools
import itertools

import numpy as np
import pytest

import csi_gpu
from benchmarks import scenarios
from csi_gpu import phantoms
from tests.support import MODEL, SIX, close

pytestmark = pytest.mark.filterwarnings("ignore::csi_gpu.SeparationWarning")

BODY = phantoms.body((2, 20, 24), field_span=250)
ECHOES, OTHER = BODY.echoes(MODEL, 100), 1e3 * BODY.echoes(MODEL, 30, 1)[..., ::-1]
BOUND = 12.0
OPTIONS = {
    "bound": {"gradient_bound": BOUND},
    "no bound": {"gradient_bound": None},
    "start": {"initial_fieldmap": BODY.fieldmap},
    "sign": {"conjugate": "auto"},
    "bipolar": {"bipolar": True},
    "correction": {"echo_correction": True},
    "own fat": {"fat_spectrum": "auto"},
    "coils": {"coil_axis": 1},
    "held R2*": {"fixed_r2star": 40},
    "noise": {"noise_std": 0.01},
    "voxels": {"voxel_size": (5, 2, 2)},
    "cold": {"temperature": 35},
    "echoes last": {"echo_axis": -1},
    "slices": {"spatial_dims": 2},
    "composition": {"fit": csi_gpu.fat_composition},
    "magnitudes": {"fit": csi_gpu.separate_magnitudes},
}
WITHOUT_PHASE = {"held R2*", "noise", "voxels", "cold", "echoes last", "slices", "magnitudes"}
PAIRS = [
    pair
    for pair in itertools.combinations(OPTIONS, 2)
    if not OPTIONS[pair[0]].keys() & OPTIONS[pair[1]].keys()
    and ("magnitudes" not in pair or set(pair) <= WITHOUT_PHASE)
]


def run(pair, echoes, gain=1.0, **more):
    options = OPTIONS[pair[0]] | OPTIONS[pair[1]] | more
    echoes = scenarios.through_coils(echoes) if "coils" in pair else echoes
    echoes = gain * (abs(echoes) if "magnitudes" in pair else echoes)
    if "noise" in pair:
        options["noise_std"] *= gain
    if "start" in pair:
        options["initial_fieldmap"] = np.broadcast_to(
            BODY.fieldmap, echoes.shape[1 + ("coils" in pair) :]
        )
    if "slices" in pair and "voxels" in pair:
        options["voxel_size"] = options["voxel_size"][1:]
    if "echoes last" in pair:
        echoes = np.moveaxis(echoes, 0, -1)
        options |= {"coil_axis": 0} if "coils" in pair else {}
    return options.pop("fit", csi_gpu.separate)(echoes, SIX, 3.0, **options)


def same(found, expected, item=...):
    for name, tolerance in {"pdff": 2e-3, "r2star": 0.5}.items():
        values = getattr(found, name)[item][BODY.mask], getattr(expected, name)[BODY.mask]
        assert np.mean(abs(np.subtract(*values)) > tolerance) < 0.005, name


@pytest.mark.parametrize("pair", PAIRS, ids=" and ".join)
def test_a_pair_of_options(pair):
    alone = functools.partial(run, pair, mask=BODY.mask)
    plain = alone(ECHOES)
    assert np.mean(abs(plain.pdff - BODY.pdff)[BODY.mask] < 0.15) > 0.9 - 0.3 * ("bound" in pair)

    # Neither the scale, the order of the species, nor what lies outside the mask matters.
    spoilt = np.where(BODY.mask, ECHOES, OTHER[::-1])
    same(alone(spoilt, gain=2.0**-12, species=["fat", "water"]), plain)

    # An item is as it is alone, within a budget too.
    batch, masks = np.stack([OTHER, ECHOES], axis=1), np.stack([BODY.mask] * 2)
    same(run(pair, batch, mask=masks, memory_budget=1.6e6), plain, 1)

    if "bound" in pair:
        field = np.where(BODY.mask, plain.fieldmap, np.nan)
        axes = range("slices" in pair, 3)
        assert max(np.nanmax(abs(np.diff(field, axis=axis))) for axis in axes) < BOUND + 0.02
        close(plain.bound_violation, 0, 0.02)
