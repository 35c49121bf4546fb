"""`csi-gpu demo`: separate a built-in phantom, and compare the maps with its truth."""

import argparse
import time

import numpy as np

from csi_gpu import phantoms
from csi_gpu.backends.devices import to_host
from csi_gpu.cli.console import say, warn
from csi_gpu.cli.outputs import PICTURE
from csi_gpu.cli.pictures.overview import draw_overview
from csi_gpu.cli.separate import quiet_separation
from csi_gpu.files.writing import results, staging
from csi_gpu.model.signal_model import SignalModel
from csi_gpu.separation.separate import separate

_SHAPE = (128, 152)
_VOXEL_SIZE = (2.5, 2.5)
_ECHO_TIMES = 1.2e-3 + 1e-3 * np.arange(6)
_TESLA = 3.0
_SNR = 50


def run(options: argparse.Namespace) -> int:
    folder = options.output or staging.unused_folder("csi-demo")
    staging.require_free(folder, [results.SIDECAR, PICTURE], options.overwrite)
    truth = phantoms.body(_SHAPE, field_span=900, air_field_strength=_TESLA)
    start = time.perf_counter()
    with quiet_separation(options.eager):
        echoes = truth.echoes(SignalModel(_ECHO_TIMES, _TESLA), _SNR)
        result = separate(
            echoes,
            _ECHO_TIMES,
            _TESLA,
            voxel_size=_VOXEL_SIZE,
            backend=options.backend,
            device=options.device,
        )
    seconds = time.perf_counter() - start
    with results.replacing(folder, options.overwrite) as scratch:
        draw_overview(result, scratch / PICTURE)
        results.write_result(scratch, result, ["nifti"], None, {})

    pdff, field, r2star = (
        (to_host(getattr(result, n)) - getattr(truth, n))[truth.mask]
        for n in ("pdff", "fieldmap", "r2star")
    )
    warn(result.warnings)
    say(
        [
            f"Separated a simulated abdomen ({_TESLA:g} T, {len(_ECHO_TIMES)} echoes, SNR {_SNR}) "
            f"in {seconds:.1f} s with {result.engine}.",
            "Error against the truth, as mean and standard deviation:",
            f"  PDFF      {100 * pdff.mean():+6.2f} {100 * pdff.std():6.2f} points",
            f"  fieldmap  {field.mean():+6.2f} {field.std():6.2f} Hz",
            f"  R2*       {r2star.mean():+6.2f} {r2star.std():6.2f} 1/s",
            f"  swapped   {np.count_nonzero(np.abs(pdff) > 0.5)} of {pdff.size} voxels",
            f"Wrote the maps and {folder / PICTURE}.",
        ]
    )
    return 0
