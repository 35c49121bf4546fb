"""Reconstruct fourfold undersampled Cartesian k-space, with coils that SigPy estimates.

Give a file name to get a picture.
"""

import sys

import numpy as np
import sigpy
import sigpy.mri
from matplotlib.figure import Figure
from sigpy import linop

import csi_gpu

SIZE = 128
CENTRE = 12  # lines that every echo has
NOISE = 0.02

# A stand-in for your scan, as (echo, coil, ky, kx). Each echo has lines of its own.
random = np.random.default_rng(0)
echo_times = 1.2e-3 + 1e-3 * np.arange(6)
truth = csi_gpu.phantoms.body((SIZE, SIZE))
distance = abs(np.arange(SIZE) - SIZE // 2 + 0.5)
ranks = random.exponential(size=(6, SIZE)) * np.where(distance < CENTRE / 2, 0, distance + 10)
lines = (ranks.argsort().argsort() < SIZE // 4)[:, None, :, None].astype(np.float32)
images = truth.echoes(csi_gpu.SignalModel(echo_times, 3.0))[:, None]
full = sigpy.fft(sigpy.mri.birdcage_maps((8, SIZE, SIZE)) * images, axes=(-2, -1))
kspace = (lines * (full + NOISE * random.standard_normal((*full.shape, 2)) @ [1, 1j])).astype("c8")

# With CuPy k-space, SigPy works on the GPU, and the echoes and the maps stay there.
coils = sigpy.mri.app.EspiritCalib(kspace[0], CENTRE, kernel_width=4, crop=0, show_pbar=False).run()
operator = (
    linop.Multiply(kspace.shape, lines)
    * linop.FFT(kspace.shape, axes=(-2, -1))
    * linop.Multiply((6, 1, SIZE, SIZE), coils)
    * linop.Reshape((6, 1, SIZE, SIZE), (6, SIZE, SIZE))
)
echoes, result = csi_gpu.reconstruct(kspace, operator, echo_times, 3.0, noise_std=NOISE)

sense = sigpy.app.LinearLeastSquares(operator, kspace, lamda=0.01, max_iter=30, show_pbar=False)
plain = csi_gpu.separate(sense.run(), echo_times, 3.0)
before, error = (np.abs(x.pdff - truth.pdff)[truth.mask].mean() for x in (plain, result))
print(f"Mean PDFF error: {100 * before:.1f} points by CG-SENSE, {100 * error:.1f} by reconstruct")

if __name__ == "__main__" and sys.argv[1:]:
    figure = Figure((9, 3), layout="constrained")
    panels = {"Truth": truth.pdff, "CG-SENSE": plain.pdff, "reconstruct": result.pdff}
    for axes, (title, x) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        shown = axes.imshow(np.where(truth.mask, 100 * x, np.nan), vmin=0, vmax=100)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, label="PDFF, %")
    figure.savefig(sys.argv[1], dpi=80)
