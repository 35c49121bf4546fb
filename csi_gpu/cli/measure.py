"""`csi-gpu measure`: region tables from saved results. The results stay as they are."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from csi_gpu.cli import report, summary, tables
from csi_gpu.cli.console import explain, say, warn
from csi_gpu.cli.pictures.view import view_of
from csi_gpu.cli.tables import Tables
from csi_gpu.files.common.text import remove_guard
from csi_gpu.files.measuring import space_of
from csi_gpu.files.writing import staging
from csi_gpu.files.writing.results import SIDECAR, load_saved

_NAME = "{name}"
_MOST_NAMED = 5  # scans before a note; the table names the rest


def run(options: argparse.Namespace) -> int:
    tables.check(options)
    folder = options.results
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is no folder. Pass a result's, or a batch's.")
    staging.require_free(folder, tables.NAMES, options.overwrite)
    status = _measure_one(options) if (folder / SIDECAR).is_file() else _measure_batch(options)
    if not options.quiet:
        say([f"Wrote {folder / tables.REGIONS} and {tables.BY_SLICE}."])
    return status


def _measure_one(options: argparse.Namespace) -> int:
    found = _measure(options.results, options)
    with staging.staged(options.results, options.overwrite) as scratch:
        tables.write(scratch, found)
    warn(tables.describe_notes(found))
    return 0


def _measure_batch(options: argparse.Namespace) -> int:
    """A scan that cannot be measured gets a row that says why, and the rest go on."""
    output = options.results
    names = _list_scans(output)
    if not any(_labels_for(name, options).exists() for name in names):
        raise FileNotFoundError(
            f"{_labels_for(names[0], options)}: there is no such file, nor for any other scan. In "
            f"--labels, {_NAME} stands for the name of a scan's folder."
        )
    if _NAME not in options.labels and len(names) > 1:
        warn([f"--labels has no {_NAME}, so all scans are measured with the same labels."])
    everything = Tables(whole=[], by_slice=[])
    failures = 0
    notes = {}
    for name in names:
        try:
            found = _measure_scan(output / name, options)
        except (ValueError, OSError, MemoryError) as error:
            found = _only_a_note(f"It could not be measured. {explain(error)}")
            failures += 1
        notes[name] = tables.describe_notes(found)
        everything.whole.extend({"name": name} | row for row in found.whole)
        everything.by_slice.extend({"name": name} | row for row in found.by_slice)
    warn(_merge_notes(notes))
    with staging.staged(output, options.overwrite) as scratch:
        tables.write(scratch, everything)
    if (output / summary.SUMMARY).exists():
        report.write(output, summary.read(output), overwrite=False)
    return 1 if failures else 0


def _merge_notes(by_scan: Mapping[str, list[str]]) -> list[str]:
    """Give each note once, so that a rare one is not lost among those of the whole cohort."""
    scans: dict[str, list[str]] = {}
    for name, notes in by_scan.items():
        for note in notes:
            scans.setdefault(note, []).append(name)
    lines = []
    for note, names in scans.items():
        if len(names) == len(by_scan):
            lines.append(note)
        elif len(names) > _MOST_NAMED:
            lines.append(f"{len(names)} scans: {note}")
        else:
            lines.append(f"{', '.join(names)}: {note}")
    return lines


def _list_scans(output: Path) -> list[str]:
    """Name the results, and the scans of the summary that have none."""
    names = {path.parent.name for path in output.glob(f"[!.]*/{SIDECAR}")}
    if not names:
        raise FileNotFoundError(
            f"{output} holds no result. Pass the folder that `separate` or `batch` wrote."
        )
    records = summary.read(output).records()
    failed = (remove_guard(row["name"]) for row in records if row["status"] == "failed")
    return sorted(names.union(name for name in failed if Path(name).name == name))


def _measure_scan(folder: Path, options: argparse.Namespace) -> Tables:
    if not (folder / SIDECAR).is_file():
        return _only_a_note("It has no result.")
    if not _labels_for(folder.name, options).exists():
        return _only_a_note("It has no labels.")
    return _measure(folder, options)


def _measure(folder: Path, options: argparse.Namespace) -> Tables:
    """Also draw the regions, into the result's folder."""
    if not options.no_picture:
        staging.require_free(folder, [tables.PICTURE], options.overwrite)
    saved = load_saved(folder)
    space = space_of(saved)
    regions = tables.load(_labels_for(folder.resolve().name, options), space, options)
    found = tables.measure(saved.result, regions, space, options)
    if not options.no_picture:
        from csi_gpu.cli.pictures.slices import draw_slices

        view = view_of(space, saved.sidecar.get("input", {}).get("format", ""), regions)
        with staging.staged(folder, options.overwrite) as scratch:
            draw_slices(saved.result, scratch / tables.PICTURE, view)
    return found


def _labels_for(name: str, options: argparse.Namespace) -> Path:
    return Path(options.labels.replace(_NAME, name))


def _only_a_note(note: str) -> Tables:
    return Tables(whole=[{"note": note}], by_slice=[])
