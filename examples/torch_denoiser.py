"""Train a small network in front of `separate`, on the error of the PDFF alone.

Give a file name to get a picture.
"""

import sys
import warnings

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn

import csi_gpu

SNR = 12
SIZE = 48
model = csi_gpu.SignalModel(1.2e-3 + 1e-3 * np.arange(6), 3.0)
random = np.random.default_rng(0)
torch.manual_seed(0)
warnings.simplefilter("ignore", csi_gpu.SeparationWarning)  # an untrained network spoils the echoes


def scans(count, size=SIZE):
    """Noisy slices of a body, each with a field and a phase of its own: (echoes, PDFF, mask)."""
    body = csi_gpu.phantoms.body((count, size, size), field_span=random.uniform(100, 400))
    amounts = body.concentrations * np.exp(2j * np.pi * random.random((count, 1, 1)))
    fieldmap = body.fieldmap + random.uniform(-100, 100, (count, 1, 1))
    echoes = csi_gpu.forward(amounts, model, fieldmap, body.r2star)
    echoes += random.standard_normal((*echoes.shape, 2)) @ [1, 1j] / SNR
    return (
        torch.tensor(echoes, dtype=torch.complex64),
        torch.tensor(body.pdff).float(),
        torch.tensor(body.mask),
    )


class Smoother(nn.Module):
    """Averages each voxel with its eight neighbours, weighted by how alike they look."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 16), nn.ReLU(), nn.Linear(16, 1))

    def forward(self, echoes):
        padded = nn.functional.pad(echoes, (1, 1, 1, 1))
        near = padded.unfold(2, 3, 1).unfold(3, 3, 1).flatten(-2)  # (echo, slice, y, x, neighbour)
        contrast = (near - echoes[..., None]).abs().mean(0) * SNR / 2
        weights = self.layers(contrast[..., None])[..., 0].softmax(-1)
        return (near * weights).sum(-1)


def pdff_of(echoes, mask):
    """Each slice is an item of one batch."""
    options = {"mask": mask[:, None], "echo_correction": False, "differentiable": True}
    return csi_gpu.separate(echoes[:, :, None], model.echo_times, 3.0, **options).pdff[:, 0]


network = Smoother()
optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
held_out, truth, inside = scans(4, SIZE + 16)
with torch.no_grad():
    plain, untrained = (pdff_of(x, inside) for x in (held_out, network(held_out)))
for _ in range(60):
    echoes, target, mask = scans(4)
    loss = (pdff_of(network(echoes), mask) - target)[mask].abs().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

with torch.no_grad():
    trained = pdff_of(network(held_out), inside)
alone, start, error = (float((x - truth)[inside].abs().mean()) for x in (plain, untrained, trained))
before = min(alone, start)
print(
    f"Mean PDFF error on new scans: {100 * alone:.2f} points without the network, "
    f"{100 * start:.2f} before training, {100 * error:.2f} after"
)

if __name__ == "__main__" and sys.argv[1:]:
    figure = Figure((9, 3), layout="constrained")
    panels = {"Truth": truth, "Without the network": plain, "With it": trained}
    for axes, (title, x) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        shown = axes.imshow(np.where(inside, 100 * x, np.nan)[2], vmin=0, vmax=100)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, label="PDFF, %")
    figure.savefig(sys.argv[1], dpi=80)
