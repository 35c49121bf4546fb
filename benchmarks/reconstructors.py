"""The usual ways to reconstruct echoes. Each takes a scan and a weight."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import fft

from benchmarks.acquisitions import Acquisition
from csi_gpu.files.common.request import Request
from csi_gpu.files.formats.arrays import load_cfl
from csi_gpu.kernels.reconstruction import wavelets
from csi_gpu.reconstruction.least_squares import Estimate, fit_plainly, improve

_PLANE = (-1, -2)
_LEVELS = 3
_ITERATIONS = 25
_PENALTY = 0.05  # of ADMM
_BART_ITERATIONS = 100


def solve_sense(scan: Acquisition, weight: float) -> np.ndarray:
    data = scan.adjoint(scan.kspace).astype(np.complex64)
    return improve(Estimate(0 * data, 0 * data), scan.normal, data, weight, steps=30).x


def shrink_wavelets(scan: Acquisition, weight: float) -> np.ndarray:
    """Penalise each echo's undecimated Haar wavelets on its own, by ADMM."""
    data = scan.adjoint(scan.kspace).astype(np.complex64)
    estimate = fit_plainly(scan.normal, data)
    dual = 0
    for _ in range(_ITERATIONS):
        clean = _threshold(estimate.x + dual, weight / _PENALTY)
        dual = dual + estimate.x - clean
        estimate = improve(estimate, scan.normal, data + _PENALTY * (clean - dual), _PENALTY, 3)
    return estimate.x


def run_pics(scan: Acquisition, weight: float, penalty: str) -> np.ndarray:
    """Run BART, whose axes are (y, x, z, coil, map, echo) here, and whose FFT is centred."""
    echoes, coils = scan.kspace.shape[:2]
    rows, columns = scan.coils.shape[1:]
    files = {"coils": np.moveaxis(scan.coils, 0, -1)[:, :, None]}
    words = ["-S", "-e", f"-i{_BART_ITERATIONS}", "-R", f"{penalty}:{weight}"]
    if scan.trajectory is None:
        to_centre = (-1) ** np.add.outer(range(rows), range(columns))
        centred = fft.fftshift(to_centre * scan.kspace, _PLANE)
        files["kspace"] = centred.transpose(2, 3, 1, 0)[:, :, None, :, None]
    else:
        samples = scan.kspace.reshape(echoes, coils, *scan.trajectory.shape[1:3])
        cycles = np.pad(scan.trajectory * [rows, columns] / (2 * np.pi), [(0, 0)] * 3 + [(0, 1)])
        files["kspace"] = samples.T[None, :, :, :, None]
        files["trajectory"] = cycles.T[:, :, :, None, None]
        words += ["-t", "trajectory"]
    with tempfile.TemporaryDirectory() as folder:
        for name, array in files.items():
            Path(folder, f"{name}.hdr").write_text(
                f"# Dimensions\n{' '.join(map(str, array.shape))}\n"
            )
            array.astype(np.complex64).ravel("F").tofile(Path(folder, f"{name}.cfl"))
        subprocess.run(
            ["bart", "pics", *words, "kspace", "coils", "images"],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            check=True,
            capture_output=True,
        )
        return np.moveaxis(load_cfl(Path(folder, "images"), Request()).squeeze(), -1, 0)


def _threshold(images: np.ndarray, size: float, level: int = 0) -> np.ndarray:
    if level == _LEVELS:
        return images
    smooth, *details = wavelets.analyse(images, _PLANE, 2**level)
    details = [x * np.maximum(1 - size / (np.abs(x) + 1e-20), 0) for x in details]
    bands = [_threshold(smooth, size / 2, level + 1), *details]
    return wavelets.synthesise(bands, _PLANE, 2**level)
