"""Reconstruct undersampled multi-coil k-space with SigPy, then separate the echoes."""

import numpy as np
import sigpy
import sigpy.mri

import csi_gpu

echo_times = 1.2e-3 + 1e-3 * np.arange(6)
truth = csi_gpu.phantoms.body((64, 64))
images = truth.echoes(csi_gpu.SignalModel(echo_times, 3.0), snr=200)
coils = sigpy.mri.birdcage_maps((8, 64, 64), dtype=np.complex64)
sampled = np.zeros((64, 64), np.float32)
sampled[::2] = 1
kspace = sampled * sigpy.fft(coils * images[:, None], axes=(-2, -1))

# With CuPy k-space, SigPy returns CuPy images and the maps stay on the GPU.
echoes = [sigpy.mri.app.SenseRecon(k, coils, max_iter=30, show_pbar=False).run() for k in kspace]
result = csi_gpu.separate(echoes, echo_times, 3.0)

error = np.abs(result.pdff - truth.pdff)[truth.mask].mean()
print(f"Mean PDFF error: {100 * error:.2f} points")
