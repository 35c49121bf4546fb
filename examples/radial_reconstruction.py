"""Reconstruct radial k-space with mri-nufft, from a pair of functions."""

import mrinufft
import numpy as np
import sigpy.mri

import csi_gpu

SIZE = 96
SPOKES = 24  # for each echo; full sampling takes 151

echo_times = 1.2e-3 + 1e-3 * np.arange(6)
coils = sigpy.mri.birdcage_maps((8, SIZE, SIZE), dtype=np.complex64)
readout = np.linspace(-np.pi, np.pi, 2 * SIZE, endpoint=False)
nuffts = []
for echo in range(6):
    angles = np.pi * (np.arange(SPOKES) + echo / 6) / SPOKES  # turned a little for each echo
    points = np.stack([np.outer(f(angles), readout).ravel() for f in (np.sin, np.cos)], axis=-1)
    nufft = mrinufft.get_operator("finufft")(
        points.astype(np.float32), (SIZE, SIZE), n_coils=8, smaps=coils, density=False, eps=1e-4
    )  # density compensation would make the pair no longer adjoint
    nuffts.append(nufft)


def forward(echoes):
    return np.stack([nufft.op(x).squeeze() for nufft, x in zip(nuffts, echoes, strict=True)])


def adjoint(kspace):
    return np.stack([nufft.adj_op(y).squeeze() for nufft, y in zip(nuffts, kspace, strict=True)])


truth = csi_gpu.phantoms.body((SIZE, SIZE))
kspace = forward(truth.echoes(csi_gpu.SignalModel(echo_times, 3.0)))
kspace += 0.005 * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]

echoes, result = csi_gpu.reconstruct(kspace, (forward, adjoint), echo_times, 3.0)  # finds the noise

error = np.abs(result.pdff - truth.pdff)[truth.mask].mean()
print(f"Mean PDFF error: {100 * error:.1f} points")
