"""Fit maps straight to undersampled k-space, with the forward model as a PyTorch layer."""

import numpy as np
import torch

import csi_gpu

model = csi_gpu.SignalModel(1.2e-3 + 1e-3 * np.arange(6), 3.0)
truth = csi_gpu.phantoms.body((48, 48))
inside = torch.tensor(truth.mask)
sampled = torch.rand((6, 48, 1), generator=torch.Generator().manual_seed(0)) < 0.8
sampled[:, :5] = sampled[:, -5:] = True
kspace = sampled * torch.fft.fft2(torch.tensor(truth.echoes(model, snr=200)), norm="ortho")

# The fit is local, so start it from the separated zero-filled images.
zero_filled = torch.fft.ifft2(kspace, norm="ortho")
start = csi_gpu.separate(zero_filled, model.echo_times, 3.0, mask=inside)
amounts, fieldmap, r2star = (
    x.clone().requires_grad_() for x in (start.concentrations, start.fieldmap, start.r2star)
)
optimizer = torch.optim.Adam(
    [
        {"params": [amounts], "lr": 0.02},
        {"params": [fieldmap], "lr": 1.0},
        {"params": [r2star], "lr": 3.0},
    ]
)
for _ in range(300):
    optimizer.zero_grad()
    echoes = csi_gpu.forward(amounts * inside, model, fieldmap, r2star)
    loss = (sampled * torch.fft.fft2(echoes, norm="ortho") - kspace).abs().square().sum()
    loss.backward()
    optimizer.step()

pdff = (amounts[1] / amounts.sum(0)).real.detach()
before, error = (np.abs(x.numpy() - truth.pdff)[truth.mask].mean() for x in (start.pdff, pdff))
print(f"Mean PDFF error: {100 * before:.2f} points zero-filled, {100 * error:.2f} after the fit")
