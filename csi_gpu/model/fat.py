"""How a scan's own fat may depart from the spectrum given.

A departure has four parts: a shift in ppm, as by temperature; added double bonds; the share of
the way from the given peaks to a triglyceride's ten, since published spectra merge some; and the
phase by which fat leads water at t = 0, which matters only to a fit with one phase.
"""

import functools
from dataclasses import replace

import numpy as np

from csi_gpu.model.signal_model import SignalModel, spectra_of, time_order
from csi_gpu.model.species import (
    HZ_PER_PPM_AND_TESLA,
    IN_VIVO_PPM,
    MAIN_FAT_PPM,
    PRESETS,
    Species,
    all_counts,
    protons,
)

PARTS = 4
SPREAD = np.array([0.15, 1.5, 1.5, 0.15])  # how far a departure is expected to go
# What fat can be: its main peak from 0 °C to a fever, and its double bonds from tallow to linseed.
_MAIN_PEAK = np.array([-3.8, -3.35])
_DOUBLE_BONDS = np.array([1.0, 6.5])
_STEP = 1e-6  # of finite differences


@functools.lru_cache(maxsize=64)
def limits(model: SignalModel) -> np.ndarray:
    """Return the least and the most of each part. They always allow the spectrum as given."""
    fat = next((s for s in spectra_of(model) or () if s.is_fat), PRESETS["fat"])
    shift = _MAIN_PEAK - main_peak(fat)
    bonds = _DOUBLE_BONDS - _peaks(fat)[-1]
    least, most = np.transpose([shift, bonds, (0, 1), (-np.pi, np.pi)])
    return np.stack([np.minimum(least, 0), np.maximum(most, 0)])


def depart(fat: Species, departure: np.ndarray) -> Species:
    shift, bonds, detail, _ = departure
    shifts = _peaks(fat)[0]
    weights = _weights(fat, bonds, detail)
    peaks, each = np.unique(shifts[weights > 0].round(6), return_inverse=True)
    merged = np.bincount(each, weights[weights > 0])
    return replace(fat, shifts_ppm=(peaks + shift).tolist(), weights=merged.tolist())


def signals(model: SignalModel, tesla: float, departures: np.ndarray) -> np.ndarray:
    """Return Φ of each fat, and then its derivative by each part of the departure.

    The axes are [item, 5, fat, echo].

    A caller's own matrix departs as liver fat would.
    """
    return _signals(model, spectra_of(model), tesla, departures.tobytes())


@functools.lru_cache(maxsize=8)  # every fit starts without a departure
def _signals(
    model: SignalModel, spectra: tuple[Species, ...] | None, tesla: float, as_bytes: bytes
) -> np.ndarray:
    order = time_order(model)
    departures = np.frombuffer(as_bytes).reshape(-1, PARTS)
    per_ppm = 2j * np.pi * HZ_PER_PPM_AND_TESLA * tesla * model.echo_times[order]
    nearby = departures[:, None] + _STEP * np.eye(1 + PARTS, PARTS, -1)
    shift, bonds, detail, phase = np.moveaxis(nearby[..., None], -2, 0)
    found = np.zeros((*nearby.shape[:2], sum(model.is_fat), len(order)), complex)
    for place, number in enumerate(np.flatnonzero(model.is_fat)):
        fat = spectra[number] if spectra else PRESETS["fat"]
        shifts, given, *_ = _peaks(fat)
        change = (_weights(fat, bonds, detail) - given) @ np.exp(np.outer(shifts, per_ppm))
        turn = np.exp(shift * per_ppm + 1j * phase)
        found[:, :, place] = (model.matrix[order, number] + change) * turn
    found[:, 1:] = (found[:, 1:] - found[:, :1]) / _STEP
    return found


def _weights(fat: Species, bonds: np.ndarray, detail: np.ndarray) -> np.ndarray:
    """Return the weights of `_peaks`, along the last axis.

    A given peak follows the triglyceride's nearest ones.
    """
    _, given, nearest, alike = _peaks(fat)
    fine = _triglyceride(alike + bonds)
    coarse = np.maximum(given[: nearest.shape[1]] + (fine - _triglyceride(alike)) @ nearest, 0)
    return np.concatenate([(1 - detail) * coarse, detail * fine], axis=-1)


@functools.lru_cache(maxsize=16)
def _peaks(fat: Species) -> tuple[np.ndarray, ...]:
    """Return the shifts of the given peaks and then a triglyceride's, and their weights as given.

    Also which given peak is nearest to each of the ten, and the double bonds that match best.
    """
    shifts = np.array(fat.shifts_ppm)
    weights = np.array(fat.weights)
    fine = np.add(IN_VIVO_PPM, main_peak(fat) + MAIN_FAT_PPM)
    nearest = np.eye(len(shifts))[abs(fine[:, None] - shifts).argmin(axis=1)]
    bonds = np.linspace(_DOUBLE_BONDS[0], _DOUBLE_BONDS[1], 56)[:, None]
    alike = bonds[np.argmin(np.sum((_triglyceride(bonds) @ nearest - weights) ** 2, axis=1))]
    return np.concatenate([shifts, fine]), np.concatenate([weights, 0 * fine]), nearest, alike


def main_peak(fat: Species) -> float:
    return fat.shifts_ppm[int(np.argmax(fat.weights or 1))]


def _triglyceride(bonds: np.ndarray) -> np.ndarray:
    """Return its ten weights, in place of the last axis."""
    _, interrupted, chain = all_counts([bonds])
    counts = np.concatenate(np.broadcast_arrays(*protons(chain, bonds, interrupted).values()), -1)
    return counts / counts.sum(axis=-1, keepdims=True)
