"""Separate images laid out as MRpro's `IData` holds them. MRpro itself is not needed."""

import numpy as np
import torch

import csi_gpu

# Stand-ins for idata.data, idata.header.te and idata.header.resolution.
te = (1.2e-3 + 1e-3 * torch.arange(6)).reshape(6, 1, 1, 1, 1)
truth = csi_gpu.phantoms.body((4, 48, 48))
data = torch.tensor(truth.echoes(csi_gpu.SignalModel(te, 3.0), snr=100))[:, None].conj()
resolution = (5e-3, 2e-3, 2e-3)

result = csi_gpu.separate(
    data,  # (echo, coil, z, y, x)
    te,
    3.0,  # the header has no field strength
    coil_axis=1,
    voxel_size=[1000 * metres for metres in resolution],
    conjugate="auto",  # MRpro's off-resonance operator has the opposite sign to ours
)

error = np.abs(result.pdff.numpy() - truth.pdff)[truth.mask].mean()
print(f"Conjugated: {result.conjugated}. Mean PDFF error: {100 * error:.2f} points")
