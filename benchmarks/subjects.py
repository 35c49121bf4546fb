"""What the k-space scanner looks at: an abdomen and a rack of vials, finer than its voxels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

SPINS = 3  # along each edge of a voxel


class Lines(NamedTuple):
    ppm: np.ndarray  # from water
    shares: np.ndarray


def fat_lines(double_bonds: float, interrupted: float, chain: float, celsius: float = 37) -> Lines:
    """A triglyceride, by the table of Hamilton et al., NMR in Biomedicine 24:784 (2011)."""
    groups = {
        0.90: 9,  # methyl
        1.30: 6 * chain - 24 - 8 * double_bonds + 2 * interrupted,  # methylene
        1.60: 6,  # β-carboxyl
        2.02: 4 * double_bonds - 4 * interrupted,  # α-olefinic
        2.24: 6,  # α-carboxyl
        2.75: 2 * interrupted,  # diallylic
        4.20: 4,  # glycerol
        5.19: 1,  # glycerol
        5.29: 2 * double_bonds,  # olefinic
    }
    water = 4.7 + 0.01 * (37 - celsius)
    return Lines(
        np.array(list(groups)) - water, np.array(list(groups.values())) / sum(groups.values())
    )


WATER, SILICONE = (Lines(np.array([ppm]), np.ones(1)) for ppm in (0.0, -4.9))
LIVER_FAT = fat_lines(1.92, 0.32, 17.45)
BODY_FAT = fat_lines(2.85, 0.74, 17.3)


class Region(NamedTuple):
    voxels: np.ndarray  # clear of its edge, as a reader would draw it
    pdff: float


@dataclass(frozen=True)
class Subject:
    """Every map has `SPINS` points to a voxel, but for the regions."""

    densities: list[tuple[Lines, np.ndarray]]
    ppm: np.ndarray
    ppm_through_slice: np.ndarray | float
    r2star: np.ndarray | float
    regions: dict[str, Region]


def axes(size: int) -> np.ndarray:
    """y and x at the centres of the points, within ±1."""
    return (2 * np.indices((size, size)) + 1) / size - 1


def abdomen(
    pdff: float = 0.06,
    r2star: float = 45.0,
    *,
    visit: int = 0,
    size: int = 96,
    obese: bool = True,
    implant: bool = False,
) -> Subject:
    """`pdff` and `r2star` are the liver's. Each visit has its own position and shim."""
    place, shim = _positioned(size, visit)

    def oval(centre: complex, width: float, height: float) -> np.ndarray:
        return np.hypot((place - centre).real / width, (place - centre).imag / height) < 1

    wall = 0.2 if obese else 0.07
    body = oval(0, 0.88, 0.7)
    under_fat = oval(0, 0.88 - wall, 0.7 - wall)
    cavity = oval(0, 0.81 - wall, 0.63 - wall)
    liver = cavity & oval(-0.3 - 0.05j, 0.42, 0.36) & ~oval(0.12 + 0.2j, 0.2, 0.2)
    spleen = cavity & oval(0.42 + 0.15j, 0.13, 0.18)
    gas = oval(0.3 - 0.2j, 0.08, 0.08)
    silicone = oval(0.3 - 0.62j, 0.22, 0.12) & ~under_fat & implant
    tissues = {  # where, proton density, PDFF, which fat, R2*
        "fat": (body & ~under_fat & ~silicone, 1.0, 0.92, BODY_FAT, 40.0),
        "muscle": (under_fat & ~cavity, 0.78, 0.04, BODY_FAT, 33.0),
        "mesentery": (
            cavity & ~(liver | spleen | gas),
            0.95,
            0.85 if obese else 0.35,
            BODY_FAT,
            45.0,
        ),
        "liver": (liver, 0.8, pdff, LIVER_FAT, r2star),
        "spleen": (spleen, 0.85, 0.0, LIVER_FAT, 25.0),
    }
    densities = [(SILICONE, 1.0 * silicone)]
    for where, density, share, fat, _ in tissues.values():
        densities += [(WATER, density * (1 - share) * where), (fat, density * share * where)]
    bubble = 1 / (1 + abs(place - (0.3 - 0.2j)) ** 2 / 0.1**2) ** 1.5
    return Subject(
        densities,
        shim + 0.9 * bubble,
        0.05 + 0.3 * bubble,
        30.0 * silicone + sum(decay * where for where, *_, decay in tissues.values()),
        {name: _region(where, share) for name, (where, _, share, *_) in tissues.items()},
    )


def vials(*, visit: int = 0, size: int = 96, celsius: float = 21.0) -> Subject:
    """Nine emulsions of peanut oil, three by three, in a tank of water."""
    place, shim = _positioned(size, visit)
    water = 1.0 * (abs(place) < 0.9)
    oil = np.zeros(place.shape)
    regions = {}
    for number, share in enumerate((0.0, 0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0)):
        distance = abs(place - 0.44 * (complex(*divmod(number, 3)) - 1 - 1j))
        inside = distance < 0.17
        water = np.where(distance < 0.19, (1 - share) * inside, water)
        oil += share * inside
        regions[f"{share:.1%}"] = _region(inside, share)
    peanut_oil = fat_lines(3.48, 1.01, 17.97, celsius)
    return Subject([(WATER, water), (peanut_oil, oil)], shim, 0.03, 22.0, regions)


def _positioned(size: int, visit: int) -> tuple[np.ndarray, np.ndarray]:
    """Each spin's place in the subject as x + iy, and the field that the shim leaves, in ppm."""
    random = np.random.default_rng(visit)
    y, x = axes(size * SPINS)
    turn, across, down = random.uniform(-0.05, 0.05, 3)
    terms = np.stack(np.broadcast_arrays(0.5, x, y, x * y, x * x - y * y, x * x + y * y), axis=-1)
    place = (x - across + 1j * (y - down)) * np.exp(1j * turn)
    return place, terms @ random.uniform(-0.55, 0.55, terms.shape[-1])


def _region(spins: np.ndarray, pdff: float) -> Region:
    size = len(spins) // SPINS
    whole = spins.reshape(size, SPINS, size, SPINS).all(axis=(1, 3))
    return Region(ndimage.binary_erosion(whole, iterations=2), pdff)
