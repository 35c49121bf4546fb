"""The public scans, with their references."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import csi_gpu
from csi_gpu.backends.devices import to_host

CHALLENGE = {
    "12": "challenge/12_ISMRM.mat",
    "13": "challenge/13.mat",
    "17": "challenge/17_ISMRM.mat",
}
CHALLENGE_VOXEL = (5.0, 1.5, 1.5)  # assumed: the files give none
PAPER_PHANTOM = "paper/PHANTOM_NUM_WFS_DTE_0.986_FM_110.mat"
PAPER_RADIUS = "paper/E02_MNT_RADIUS_DTE_0.986_USAMP1.npz"
BIPOLAR = "scans/liver_12echo_bipolar.mat"
UNEVEN = "scans/uneven_echoes.mat"
BRAIN = "scans/brain_without_fat.npz"
THIGH = "scans/thigh_three_echoes.npz"
OILS = "scans/oil_bottles.npz"
LIVER_MAGNITUDES = "scans/liver_magnitudes.npz"
SOUND = (
    *CHALLENGE.values(),
    UNEVEN,
    BIPOLAR,
    BRAIN,
    THIGH,
    OILS,
    "dicom/siemens_sphere",
)
THREE_SPECIES = ("water", "fat", "silicone")
TABLE_1 = {
    "water": 2.00e-4,
    "fat": 2.06e-4,
    "silicone": 1.16e-3,
    "fieldmap": 4.71e4,
    "r2*": 1.55e-2,
}

# Model-labelled boxes, as (x, y) slices in MATLAB's order.
LIVER_SIDES = {"left": np.s_[105:130, 65:90], "right": np.s_[85:110, 100:130]}
UNEVEN_DOME_EDGE = np.s_[68:100, 15:50]
UNEVEN_DOME = np.s_[88:135, 25:62]

# Boxes in the oils, as (z, y, x), with the double bonds of an independent voxelwise fit.
DOUBLE_BONDS = (
    (np.s_[0, 20:27, 65:72], 3.7),
    (np.s_[0, 57:64, 21:28], 3.2),
    (np.s_[0, 57:64, 66:73], 4.4),
)


@dataclass(frozen=True)
class Case:
    echoes: np.ndarray
    echo_times: np.ndarray
    field_strength: float
    reference: np.ndarray | None
    mask: np.ndarray | None

    def score(self, water, fat) -> float | None:
        """The percentage of masked voxels whose |F|/(|W| + |F|) is within 0.1 of the reference."""
        if self.reference is None:
            return None
        water, fat = (np.abs(to_host(x)) for x in (water, fat))
        fraction = fat / np.maximum(water + fat, 1e-30)
        return 100 * float(np.mean(np.abs(fraction - self.reference)[self.mask] < 0.1))


def challenge_case(path: Path) -> Case:
    scan = csi_gpu.load(path)
    fields = loadmat(path)["imDataParams"][0, 0]
    scored = "ref" in fields.dtype.names
    reference, mask = (fields["ref"].T, fields["eval_mask"].T > 0) if scored else (None, None)
    return Case(scan.echoes, scan.echo_times, scan.field_strength, reference, mask)


@dataclass(frozen=True)
class PaperPhantom:
    echoes: np.ndarray
    model: csi_gpu.SignalModel
    concentrations: np.ndarray
    fieldmap: np.ndarray
    r2star: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        return np.linalg.norm(self.echoes, axis=0) >= 1e-3

    @property
    def bound(self) -> np.ndarray:
        return np.where(self.mask, 30.0, 1000.0)

    def errors(self, result: csi_gpu.Result) -> dict[str, float]:
        """The mean squared errors of the paper's Table 1."""
        found = (
            *to_host(result.concentrations),
            to_host(result.fieldmap),
            to_host(result.r2star) / (2 * np.pi),
        )
        truth = (*self.concentrations, self.fieldmap, self.r2star / (2 * np.pi))
        return {
            n: float(np.mean(np.abs(a - b) ** 2))
            for n, a, b in zip(TABLE_1, found, truth, strict=True)
        }


def paper_phantom(path: Path) -> PaperPhantom:
    """In MATLAB's axis order, and without the conjugation that the file's flag wrongly asks for."""
    contents = loadmat(path)
    fields = contents["imDataParams"][0, 0]
    truth = np.moveaxis(contents["xGT"], -1, 0)
    echoes = np.ascontiguousarray(np.moveaxis(fields["images"].squeeze(), -1, 0))
    model = csi_gpu.SignalModel(fields["TE"], 3.0, THREE_SPECIES)
    return PaperPhantom(echoes, model, truth[:3], truth[3].real.copy(), 2 * np.pi * truth[3].imag)
