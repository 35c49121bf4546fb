"""Physical constants, against their sources. Nothing here is computed by the package."""

import numpy as np
import pytest
from scipy import constants

import csi_gpu
from csi_gpu import Species
from csi_gpu.model.relaxation import typical_t1
from csi_gpu.model.species import fat_shift
from tests.support import close, triglyceride


def test_the_gyromagnetic_ratio():
    mhz_per_tesla = constants.value("proton gyromag. ratio in MHz/T")
    model = csi_gpu.SignalModel([1e-4, 2e-4], 1.0, [Species("one ppm", [1.0])])
    close(np.angle(model.matrix[0, 0]) / (2 * np.pi * 1e-4), mhz_per_tesla, rtol=1e-4)
    close(fat_shift(3.0), 3.4 * 3 * mhz_per_tesla, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "ppm", "weights"),
    [
        ("water", [0], [1]),
        ("silicone", [-4.9], [1]),
        # The ISMRM 2012 challenge's liver fat.
        ("fat", [-3.8, -3.4, -2.6, -1.94, -0.39, 0.6], [0.087, 0.693, 0.128, 0.004, 0.039, 0.048]),
        ("peanut_oil", *triglyceride(3.48, 1.01, 17.97)),
    ],
)
def test_the_presets(name, ppm, weights):
    close(Species.preset(name).shifts_ppm, ppm, 1e-9)
    close(Species.preset(name).weights, weights, 1e-9)


def test_adipose_fat_has_its_double_bonds_at_the_peaks_of_the_body():
    adipose = Species.preset("adipose_fat")
    close(adipose.weights, triglyceride(2.8)[1], 1e-9)
    in_vivo = [0.9, 1.3, 1.6, 2.02, 2.24, 2.75, 4.2, 4.2, 5.19, 5.29]  # Hamilton et al. (2011)
    close(np.add(adipose.shifts_ppm, 4.7), in_vivo, 1e-9)


@pytest.mark.parametrize(
    ("kind", "tesla", "ms"),
    [("water", 1.5, 586), ("water", 3, 809), ("fat", 1.5, 343), ("fat", 3, 382)],
)
def test_the_t1_of_de_bazelaire_et_al(kind, tesla, ms):
    close(typical_t1(kind, tesla), ms / 1000, 1e-9)
