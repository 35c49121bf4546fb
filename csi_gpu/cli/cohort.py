"""The scans of a batch: their folders, one scan's work, and the summary table."""

import argparse
import csv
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
from csi_gpu.files.text import csv_text, read_json, safe_name
from csi_gpu.files.writing import staging
from csi_gpu.files.writing.results import SIDECAR
from csi_gpu.kernels.tally import DOUBTFUL
from csi_gpu.separation.result import Result

SUMMARY = "summary.csv"
_COLUMNS = (
    "name",
    "status",
    "shape",
    "echoes",
    "median_pdff",
    "median_r2star",
    "doubtful_share",
    "seconds",
    "message",
    "input",
    "fits_model",
    "median_misfit",
)
_SUFFIX = re.compile(r"\.(nii(\.gz)?|mat|h5|hdf5|cfl|hdr|np[yz]|dcm)$", re.IGNORECASE)
_TISSUE = 0.15  # of the bright voxels' signal

Row = dict[str, Any]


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
    """A folder for each distinct input: its name, with a tag if that name is not its alone."""
    sources = list({_identity(path): path.absolute() for path in inputs}.values())
    names = [
        safe_name(_SUFFIX.sub("", source.name if source.name != ".." else source.resolve().name))
        for source in sources
    ]
    uses = Counter(name.casefold() for name in [*names, SUMMARY])
    entries = []
    for source, name in zip(sources, names, strict=True):
        plain, tagged = output / name, output / f"{name}-{_identity(source)[:8]}"
        owner = _sidecar(plain).get("input_id")
        is_free = uses[name.casefold()] == 1 and owner is None and not tagged.exists()
        entries.append(Entry(source, plain if is_free or owner == _identity(source) else tagged))
    return entries


def finished(entry: Entry, options: argparse.Namespace) -> Row | None:
    """The row of a scan that needs no work, or None."""
    sidecar = _sidecar(entry.folder)
    if options.overwrite or sidecar.get("input_id") != _identity(entry.source):
        return None
    if not _is_whole(entry.folder, sidecar):
        return None
    if sidecar.get("settings") != json.loads(json.dumps(separate.settings(options))):
        return entry.row(
            "failed", f"{entry.folder} was made with other options. Pass --overwrite to replace it."
        )
    return entry.row("skipped", " ".join(sidecar.get("warnings", [])), **sidecar.get("summary", {}))


def work(entry: Entry, options: argparse.Namespace) -> Row:
    """Process one scan. It is safe to repeat after a worker has died at any point."""
    start = time.perf_counter()
    try:
        if row := finished(entry, options):
            return row | {"status": "done"} if row["status"] == "skipped" else row
        staging.remove_leftovers(entry.folder)
        is_own = _sidecar(entry.folder).get("input_id") == _identity(entry.source)
        options = argparse.Namespace(**vars(options) | {"overwrite": options.overwrite or is_own})
        figures: Row = {}

        def details(result: Result) -> Row:
            figures.update(_figures(result))
            return {"input_id": _identity(entry.source), "summary": figures}

        result = separate.process(
            separate.read(entry.source, options), entry.folder, options, details=details
        )
    except Exception as error:  # one scan's failure must not stop the others
        return entry.row("failed", explain(error))
    return entry.row(
        "done", " ".join(result.warnings), seconds=time.perf_counter() - start, **figures
    )


def earlier_rows(output: Path) -> list[Row]:
    """The rows of an earlier run's summary. Another file of that name is refused."""
    if not (output / SUMMARY).exists():
        return []
    with (output / SUMMARY).open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.DictReader(file)
        if not {"name", "status", "input"} <= set(reader.fieldnames or ()):
            raise FileExistsError(
                f"{output / SUMMARY} exists and is not a batch summary. Move it, or pass "
                "--overwrite."
            )
        return [{key: _as_number(key, value) for key, value in row.items()} for row in reader]


def write_summary(output: Path, rows: Sequence[Row]) -> None:
    """Later rows replace earlier ones for the same input."""
    latest = {row["input"]: row for row in rows}.values()
    table = [
        [row.get(column, "") for column in _COLUMNS]
        for row in sorted(latest, key=lambda r: r["name"])
    ]
    with staging.staged(output, overwrite=True) as scratch:
        (scratch / SUMMARY).write_text(csv_text([_COLUMNS, *table]), encoding="utf-8")


def _as_number(column: str | None, text: Any) -> Any:
    return float(text) if column == "median_pdff" and text else text or ""


def _identity(source: Path) -> str:
    """Tells inputs apart without recording their paths, which may name a patient."""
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
            np.mean(to_host(result.swap_confidence)[tissue] < DOUBTFUL)
        )
    return figures
