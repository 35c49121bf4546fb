"""The scans of a batch: their folders, and one scan's work."""

import argparse
import hashlib
import json
import re
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.cli import separate
from csi_gpu.cli.console import explain
from csi_gpu.cli.measures import excitation_of
from csi_gpu.cli.options import settings, with_defaults
from csi_gpu.cli.report import REPORT
from csi_gpu.cli.summary import SUMMARY, Row
from csi_gpu.files.common.folders import files_in
from csi_gpu.files.common.text import read_json, safe_name
from csi_gpu.files.scan import Scan
from csi_gpu.files.writing import staging
from csi_gpu.files.writing.region_table import valid_figures
from csi_gpu.files.writing.result_formats import VALID
from csi_gpu.files.writing.results import SIDECAR
from csi_gpu.separation.relaxation import excitation_in_words
from csi_gpu.separation.result import Result
from csi_gpu.tuning.quality import DOUBTFUL_CONFIDENCE

_SUFFIX = re.compile(r"\.(nii(\.gz)?|mat|h5|hdf5|cfl|hdr|np[yz]|dcm|zip|par|mrd)$", re.IGNORECASE)
_REPLACE = "Pass --overwrite to replace it."
_TISSUE = 0.15  # of the bright voxels' signal


@dataclass(frozen=True)
class Entry:
    source: Path
    folder: Path

    def row(self, status: str, message: str = "", **figures: Any) -> Row:
        return {
            "name": self.folder.name,
            "status": status,
            "message": message,
            "input": str(self.source),
            **figures,
        }


def plan(inputs: Sequence[Path], output: Path) -> list[Entry]:
    """Choose a folder for each distinct input: its name, with a tag if that name is not
    its alone.
    """
    sources = list({_identity(path): path.absolute() for path in inputs}.values())
    names = [
        safe_name(_SUFFIX.sub("", source.name if source.name != ".." else source.resolve().name))
        for source in sources
    ]
    uses = Counter(name.casefold() for name in [*names, SUMMARY, REPORT])
    entries = []
    for source, name in zip(sources, names, strict=True):
        plain = output / name
        tagged = output / f"{name}-{_identity(source)[:8]}"
        owner = _sidecar(plain).get("input_id")
        is_free = uses[name.casefold()] == 1 and owner is None and not tagged.exists()
        entries.append(Entry(source, plain if is_free or owner == _identity(source) else tagged))
    return entries


def objection(entry: Entry, options: argparse.Namespace) -> Row | None:
    """Return the row of a scan whose earlier result was made with other options."""
    sidecar = _earlier(entry, options)
    wanted = json.loads(json.dumps(settings(options)))
    if sidecar and with_defaults(sidecar.get("settings", {})) != wanted:
        return entry.row("failed", f"{entry.folder} was made with other options. {_REPLACE}")
    return None


def work(entry: Entry, options: argparse.Namespace) -> Row:
    """Process one scan, unless that was done. It is safe to repeat after a death at any point."""
    start = time.perf_counter()
    try:
        scan = separate.read(entry.source, options)
        if sidecar := _earlier(entry, options):
            return _as_before(entry, scan, sidecar, options)
        staging.remove_leftovers(entry.folder)
        is_own = _sidecar(entry.folder).get("input_id") == _identity(entry.source)
        options = argparse.Namespace(**vars(options) | {"overwrite": options.overwrite or is_own})
        figures: Row = {}

        def details(result: Result) -> Row:
            figures.update(_figures(result))
            return {
                "input_id": _identity(entry.source),
                "fingerprint": fingerprint(scan),
                "summary": figures,
            }

        result = separate.process(scan, entry.folder, options, details=details, has_thumbnail=True)
    except Exception as error:  # one scan's failure must not stop the others
        return entry.row("failed", explain(error))
    return entry.row(
        "done", " ".join(result.warnings), seconds=time.perf_counter() - start, **figures
    )


def fingerprint(scan: Scan) -> str:
    """Take a fingerprint of all that the maps are made from.

    It holds no name, and does not depend on the files.
    """
    digest = hashlib.sha256(repr((scan.echoes.shape, scan.sign_stated)).encode())
    for numbers in (scan.echo_times, scan.field_strength, scan.voxel_size, scan.affine):
        digest.update(np.array(np.nan if numbers is None else numbers, "<f4").tobytes())
    digest.update(scan.echoes.data)
    return digest.hexdigest()


def _earlier(entry: Entry, options: argparse.Namespace) -> dict[str, Any]:
    """Return the sidecar of this input's whole result, unless that is to be replaced."""
    sidecar = _sidecar(entry.folder)
    is_own = sidecar.get("input_id") == _identity(entry.source)
    return sidecar if is_own and not options.overwrite and _is_whole(entry.folder, sidecar) else {}


def _as_before(
    entry: Entry, scan: Scan, sidecar: dict[str, Any], options: argparse.Namespace
) -> Row:
    excitation = options.t1_correction and excitation_of(scan, options)
    if excitation and excitation_in_words(*excitation) not in sidecar["result"]["t1_correction"]:
        cause = "was corrected for another repetition time or flip angle"
    elif "fingerprint" in sidecar and sidecar["fingerprint"] != fingerprint(scan):
        cause = "was made from other data: the input, its series or its echo times have changed"
    elif "fingerprint" not in sidecar and not _seems_unchanged(entry, scan, sidecar):
        cause = "has no fingerprint, and may have been made from other data"
    else:
        return entry.row(
            "skipped", " ".join(sidecar.get("warnings", [])), **sidecar.get("summary", {})
        )
    return entry.row("failed", f"{entry.folder} {cause}. {_REPLACE}")


def _seems_unchanged(entry: Entry, scan: Scan, sidecar: dict[str, Any]) -> bool:
    """Judge a result of release 0.1.0, which also kept no trace of a series' name."""
    files = files_in(entry.source, True) if entry.source.is_dir() else [entry.source]
    newest = max((file.stat().st_mtime for file in files if file.exists()), default=0)
    times = sidecar["result"]["echo_times"]
    return (
        sidecar["settings"]["series"] is not True
        and newest <= (entry.folder / SIDECAR).stat().st_mtime
        and len(times) == len(scan.echo_times)
        and np.allclose(times, scan.echo_times, 0, 1e-7)
    )


def _identity(source: Path) -> str:
    """Tell inputs apart without recording their paths, which may name a patient."""
    return hashlib.sha256(bytes(source.resolve())).hexdigest()


def _sidecar(folder: Path) -> dict[str, Any]:
    try:
        return read_json(folder / SIDECAR)
    except (OSError, ValueError):
        return {}


def _is_whole(folder: Path, sidecar: dict[str, Any]) -> bool:
    return all((folder / name).is_file() for name in sidecar.get("files", ()))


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
