"""The work on one scan of a batch, unless it has been done."""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from csi_gpu.cli import separate
from csi_gpu.cli.console import explain
from csi_gpu.cli.measures import excitation_of
from csi_gpu.cli.naming import Entry, read_sidecar
from csi_gpu.cli.options import settings, shared_by_cohort
from csi_gpu.cli.provenance import fingerprint
from csi_gpu.cli.summary import Row
from csi_gpu.files.common.folders import files_in
from csi_gpu.files.scan import Scan, SeveralStations
from csi_gpu.files.writing import staging
from csi_gpu.files.writing.results import SIDECAR, own_files
from csi_gpu.separation.relaxation import excitation_in_words

_REPLACE = "Pass --overwrite to replace it."
STATIONS = "stations"  # the status of a source that is to be split; its row has their `series`


def objection(entry: Entry, options: argparse.Namespace) -> Row | None:
    """Return the row of a scan whose earlier result was made with other options."""
    sidecar = _earlier(entry, options)
    wanted = json.loads(json.dumps(settings(options)))
    stored = sidecar.get("settings", {})
    if entry.station:  # which `separate` picks with --series
        stored |= {"series": wanted["series"]}
    if sidecar and shared_by_cohort(stored) != shared_by_cohort(wanted):
        return entry.row("failed", f"{entry.folder} was made with other options. {_REPLACE}")
    return None


def work(entry: Entry, options: argparse.Namespace) -> Row:
    """Process one scan, unless that was done. It is safe to repeat after a death at any point."""
    start = time.perf_counter()
    try:
        scan = separate.read(entry.source, _amend(options, series=entry.series or options.series))
        if sidecar := _earlier(entry, options):  # another batch may have made it meanwhile
            return objection(entry, options) or _as_before(entry, scan, sidecar, options)
        staging.remove_leftovers(entry.folder)
        is_own = read_sidecar(entry.folder).get("input_id") == entry.identity
        options = _amend(options, overwrite=options.overwrite or is_own)
        made = separate.process(scan, entry, options, is_of_batch=True)
    except SeveralStations as error:
        if entry.station:
            return entry.row("failed", explain(error))
        return entry.row(STATIONS, series=list(error.series))
    except Exception as error:  # one scan's failure must not stop the others
        return entry.row("failed", explain(error))
    message = " ".join([*made.result.warnings, *made.notes])
    return entry.row("done", message, seconds=time.perf_counter() - start, **made.figures)


def _amend(options: argparse.Namespace, **changes: Any) -> argparse.Namespace:
    return argparse.Namespace(**vars(options) | changes)


def _earlier(entry: Entry, options: argparse.Namespace) -> dict[str, Any]:
    """Return the sidecar of this input's whole result, unless that is to be replaced."""
    sidecar = read_sidecar(entry.folder)
    is_own = sidecar.get("input_id") == entry.identity
    return sidecar if is_own and not options.overwrite and _is_whole(entry.folder, sidecar) else {}


def _as_before(
    entry: Entry, scan: Scan, sidecar: dict[str, Any], options: argparse.Namespace
) -> Row:
    excitation = excitation_of(scan, options) if options.t1_correction else None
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


def _is_whole(folder: Path, sidecar: dict[str, Any]) -> bool:
    return all((folder / name).is_file() for name in own_files(sidecar))
