"""Reconstruct the maps straight from undersampled multi-coil k-space, with SigPy.

Gauss–Newton steps use `linearize`, and `project_gradient_bound` keeps the fieldmap smooth. Give a
file name to get a picture.
"""

import sys

import numpy as np
import sigpy
import sigpy.mri
from matplotlib.figure import Figure

import csi_gpu

SIZE, ACCELERATION, BOUND = 64, 5, 15.0  # the last in Hz per voxel
HZ = 100.0  # the unit in which the solver sees ξ, so that it weighs about as much as an amount

model = csi_gpu.SignalModel(1.2e-3 + 1e-3 * np.arange(6), 3.0)
truth = csi_gpu.phantoms.body((SIZE, SIZE))
coils = sigpy.mri.birdcage_maps((8, SIZE, SIZE), dtype=np.complex64) * truth.mask  # zero in air
line = np.arange(SIZE)[:, None]
echo = np.arange(6)[:, None, None, None]
sampled = ((line + 2 * echo) % ACCELERATION == 0) | (abs(line - SIZE // 2) < 4)  # blipped
scanner = sigpy.linop.Multiply((6, 1, SIZE, SIZE), coils) * sigpy.linop.Reshape(
    (6, 1, SIZE, SIZE), (6, SIZE, SIZE)
)
scanner = sigpy.linop.FFT(scanner.oshape, axes=(-2, -1)) * scanner
scanner = sigpy.linop.Multiply(scanner.oshape, sampled.astype(np.float32)) * scanner
noise = np.random.default_rng(0).standard_normal((*scanner.oshape, 2)) @ [1, 1j] / 200
kspace = (scanner(truth.echoes(model)) + sampled * noise).astype(np.complex64)


class Derivative(sigpy.linop.Linop):
    """Any `Linearization` as one of SigPy's operators."""

    def __init__(self, operator, is_adjoint=False):
        self.operator = operator
        self.is_adjoint = is_adjoint
        shapes = (operator.output_shape, operator.input_shape)
        super().__init__(*(shapes[::-1] if is_adjoint else shapes))

    def _apply(self, x):
        return self.operator.adjoint(x) if self.is_adjoint else self.operator.apply(x)

    def _adjoint_linop(self):
        return Derivative(self.operator, not self.is_adjoint)


def least_squares(operator, data, damping, iterations):
    solver = sigpy.app.LinearLeastSquares(
        operator, data, lamda=damping, max_iter=iterations, show_pbar=False
    )
    return solver.run()


# The usual way, which also gives the start: reconstruct each echo, then separate.
usual = csi_gpu.separate(
    least_squares(scanner, kspace, 1e-3, 60), model.echo_times, 3.0, mask=truth.mask
)

amounts = usual.concentrations
fieldmap = usual.fieldmap
r2star = usual.r2star
units = np.float32([1, 1, HZ])[:, None, None]
for _ in range(8):
    fieldmap = csi_gpu.project_gradient_bound(np.where(truth.mask, fieldmap, np.nan), BOUND)
    fieldmap = np.nan_to_num(fieldmap)
    derivative = Derivative(csi_gpu.linearize(amounts, model, fieldmap, r2star))
    operator = scanner * derivative * sigpy.linop.Multiply(derivative.ishape, units)
    misfit = kspace - scanner(csi_gpu.forward(amounts, model, fieldmap, r2star))
    step = units * least_squares(operator, misfit, 1e-2, 15)
    amounts = amounts + step[:2]
    fieldmap = fieldmap + step[2].real
    r2star = np.maximum(r2star + 2 * np.pi * step[2].imag, 0)

pdff = (amounts[1] / np.where(truth.mask, amounts.sum(0), 1)).real
before, error = (np.abs(x - truth.pdff)[truth.mask].mean() for x in (usual.pdff, pdff))
print(f"Mean PDFF error: {100 * before:.2f} points echo by echo, {100 * error:.2f} model-based")

if __name__ == "__main__" and sys.argv[1:]:
    figure = Figure((9, 3), layout="constrained")
    panels = {"Truth": truth.pdff, "Echo by echo": usual.pdff, "Model-based": pdff}
    for axes, (title, x) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        shown = axes.imshow(np.where(truth.mask, 100 * x, np.nan), vmin=0, vmax=100)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, label="PDFF, %")
    figure.savefig(sys.argv[1], dpi=80)
