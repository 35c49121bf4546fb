"""What a batch's result records of its source, and its figures for the summary."""

import hashlib
from typing import Any

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.cli.naming import Entry
from csi_gpu.cli.summary import Row
from csi_gpu.files.scan import Scan
from csi_gpu.files.writing.region_table import valid_figures
from csi_gpu.files.writing.result_formats import VALID
from csi_gpu.separation.result import Result
from csi_gpu.tuning.quality import DOUBTFUL_CONFIDENCE

_TISSUE = 0.15  # of the bright voxels' signal


def describe(entry: Entry, scan: Scan, result: Result) -> dict[str, Any]:
    return {
        "input_id": entry.identity,
        "station": entry.station,
        "fingerprint": fingerprint(scan),
        "summary": _figures(result),
    }


def fingerprint(scan: Scan) -> str:
    """Take a fingerprint of all that the maps are made from.

    It holds no name, and does not depend on the files.
    """
    digest = hashlib.sha256(repr((scan.echoes.shape, scan.sign_stated)).encode())
    for numbers in (scan.echo_times, scan.field_strength, scan.voxel_size, scan.affine):
        digest.update(np.array(np.nan if numbers is None else numbers, "<f4").tobytes())
    digest.update(scan.echoes.data)
    return digest.hexdigest()


def _figures(result: Result) -> Row:
    signal = np.abs(to_host(result.concentrations)).sum(axis=0)
    tissue = signal > _TISSUE * np.percentile(signal, 99)
    figures: Row = {"shape": "x".join(map(str, signal.shape)), "echoes": len(result.echo_times)}
    if result.fits_model is not None:
        figures["fits_model"] = result.fits_model
    if tissue.any():
        maps = {
            "median_pdff": result.pdff,
            "median_r2star": result.r2star,
            "median_misfit": result.misfit,
        }
        figures |= {
            name: float(np.median(to_host(x)[tissue])) for name, x in maps.items() if x is not None
        }
        figures["doubtful_share"] = float(
            np.mean(to_host(result.swap_confidence)[tissue] < DOUBTFUL_CONFIDENCE)
        )
        names = (*VALID, *VALID.values())
        voxels = {n: to_host(x)[tissue] for n in names if (x := getattr(result, n)) is not None}
        figures |= {name: x for name, x in valid_figures(voxels).items() if not np.isnan(x)}
    return figures
