"""Model a spiral readout with our fieldmap and R2*, in mri-nufft's off-resonance operator."""

import mrinufft
import numpy as np
from mrinufft.operators.off_resonance import MRIFourierCorrected

import csi_gpu

SIZE = 48

# The maps, from a scan of water and fat.
echo_times = 1.2e-3 + 1e-3 * np.arange(6)
truth = csi_gpu.phantoms.body((SIZE, SIZE), field_span=400)
result = csi_gpu.separate(truth.echoes(csi_gpu.SignalModel(echo_times, 3.0), 200), echo_times, 3.0)

# A spiral scan of the water, whose readouts last 8 ms.
spiral = mrinufft.initialize_2D_spiral(8, 512, nb_revolutions=4).astype(np.float32)
readout_times = np.linspace(0, 8e-3, 512, dtype=np.float32)
points = 2 * np.pi * spiral.reshape(-1, 2)
nufft = mrinufft.get_operator("finufft")(points, (SIZE, SIZE), eps=1e-4)

# mri-nufft 1.5 multiplies by exp((r2star_map + 2πi·b0_map)·t). So the field keeps our sign, unless
# the echoes were conjugated for the fit, and R2* takes a minus.
fieldmap = -result.fieldmap if result.conjugated else result.fieldmap
r2star = np.where(result.r2star_valid, result.r2star, 30)


def model_readout(b0_map, r2star_map):
    return MRIFourierCorrected(
        nufft,
        b0_map=b0_map,
        r2star_map=r2star_map,
        readout_time=readout_times,
        interpolator={"name": "mti", "L": 16},
    )


# Check it against the signal equation, sample by sample: exp(2πi·φ·t − R2*·t − 2πi·k·r).
water = np.ascontiguousarray(np.abs(truth.concentrations[0]), np.complex64)
places = np.indices((SIZE, SIZE)).reshape(2, -1) - SIZE // 2
evolution = np.outer(readout_times, 2j * np.pi * truth.fieldmap - truth.r2star)
exact = (np.exp(evolution - 2j * np.pi * spiral @ places) @ water.ravel()).ravel()
exact /= nufft.norm_factor


def find_error(operator):
    return np.linalg.norm(operator.op(water).ravel() - exact) / np.linalg.norm(exact)


before = find_error(nufft)
error = find_error(model_readout(fieldmap, -r2star))
print(f"The samples are off by {before:.1%} without the maps, and by {error:.1%} with them")
