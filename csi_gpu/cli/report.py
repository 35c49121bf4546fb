"""A cohort at a glance: one static page, made from its summary and its pictures."""

import base64
import contextlib
import csv
import hashlib
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from csi_gpu.cli import tables
from csi_gpu.cli.console import warn
from csi_gpu.cli.naming import REPORT
from csi_gpu.cli.outputs import PICTURE, SLICES, THUMBNAIL
from csi_gpu.cli.summary import SUMMARY, Table, number
from csi_gpu.files.common.text import read_text, remove_guard
from csi_gpu.files.writing import staging
from csi_gpu.files.writing.region_table import IRON
from csi_gpu.files.writing.results import SIDECAR

_START = '<!DOCTYPE html>\n<html lang="en">\n<meta name="generator" content="csi_gpu">\n'


class _Figure(NamedTuple):
    heading: str
    factor: float = 1
    decimals: int = 0


_FIGURES = {
    "pdff_valid_share": _Figure("PDFF valid, %", factor=100),
    "doubtful_share": _Figure("Doubtful, %", factor=100, decimals=1),
    "pdff_valid_mean": _Figure("Mean valid PDFF, %", factor=100, decimals=1),
    "r2star_valid_mean": _Figure("Mean valid R2*, 1/s"),
    "median_pdff": _Figure("Median PDFF, %", factor=100, decimals=1),
    "median_r2star": _Figure("Median R2*, 1/s"),
    "median_misfit": _Figure("Median misfit", decimals=2),
}
_BESIDE_REGIONS = ("pdff_valid_share", "doubtful_share", "median_misfit")
_OF_REGIONS = {
    "pdff_valid_mean": _Figure("PDFF, %", factor=100, decimals=1),
    "r2star_valid_mean": _Figure("R2*, 1/s"),
    IRON: _Figure("iron, mg/g", decimals=1),
}
_MOST_REGIONS = 3
_LONGEST_UNFOLDED = 120  # letters of a message
_VERDICTS = ("failed", "does not fit", "warning", "done")  # the most doubtful first
_FALSE = ("false", "falsch", "faux", "falso", "onwaar", "0")  # as spreadsheets save it

Record = Mapping[str, str]


def write(output: Path, table: Table, overwrite: bool) -> None:
    if _is_foreign(output / REPORT) and not overwrite:
        warn([f"{output / REPORT} is not a batch's; move it to get a report."])
        return
    with staging.staged(output, overwrite=True) as scratch:
        (scratch / REPORT).write_bytes(page(table.records(), output))


def _is_foreign(path: Path) -> bool:
    if not path.is_file():
        return path.exists()
    with path.open("rb") as file:
        return file.read(len(_START)) != _START.encode()


def page(records: Sequence[Record], output: Path) -> bytes:
    """Its policy lets only its own script run, and loads nothing from a network."""
    scans, figures = _add_regions([x for x in records if x["input"] and x["status"]], output)
    scans.sort(key=_doubt)
    source = f'Figures are over all tissue, as in <a href="{SUMMARY}">{SUMMARY}</a>.'
    if figures != _FIGURES:
        source = (
            f'Regions have their valid means, as in <a href="{tables.REGIONS}">{tables.REGIONS}</a>'
            f'; the rest is over all tissue, as in <a href="{SUMMARY}">{SUMMARY}</a>.'
        )
    style, script = (
        resources.files(__package__).joinpath(f"report.{kind}").read_text("utf-8")
        for kind in ("css", "js")
    )
    policy = f"default-src 'none'; img-src 'self' file:; style-src {_hash(style)}; "
    policy += f"script-src {_hash(script)}"
    counts = Counter(map(_verdict, scans))
    tally = ", ".join(f"{verdict}: {counts[verdict]}" for verdict in _VERDICTS if counts[verdict])
    names = ["Scan", "Status", *(figure.heading for figure in figures.values()), "Message"]
    headings = "".join(f"<th><button>{escape(name)}</button></th>" for name in names)
    rows = "\n".join(_row(place, scan, figures, output) for place, scan in enumerate(scans))
    return f"""{_START}<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>csi_gpu report</title>
<style>{style}</style>
<h1>{len(scans)} {"scan" if len(scans) == 1 else "scans"}</h1>
<p>{tally.capitalize()}. The most doubtful come first; a heading sorts by its column.
A picture shows PDFF and R2* in a middle slice, and opens the overview.
{source} For research only.</p>
<table>
<thead><tr><th>Maps</th>{headings}</tr></thead>
<tbody>
{rows}
</tbody>
</table>
<script>{script}</script>
</html>
""".encode()


def _add_regions(scans: list[Record], output: Path) -> tuple[list[Record], dict[str, _Figure]]:
    """Lead with the figures of a few regions: any liver, and then the commonest."""
    rows = _read_regions(output)
    counts = Counter(_title(row) for row in rows if row.get("label"))
    titles = sorted(counts, key=lambda title: ("liver" not in title.lower(), -counts[title]))
    figures = {
        f"{title}/{column}": figure._replace(heading=f"{title} {figure.heading}")
        for title in titles[:_MOST_REGIONS]
        for column, figure in _OF_REGIONS.items()
        if column in rows[0] and (column != IRON or title == titles[0])
    }
    if not figures:
        return scans, _FIGURES
    by_name = {scan["name"]: dict(scan) for scan in scans}
    for row in rows:
        if (scan := by_name.get(row["name"])) is None:
            continue
        title = _title(row)
        scan |= {f"{title}/{column}": row.get(column, "") for column in _OF_REGIONS}
        is_withheld = title in titles[:_MOST_REGIONS] and "withheld" in row["note"]
        if is_withheld or not row.get("label"):
            note = f"{title}: {row['note']}" if is_withheld else row["note"]
            scan["message"] = f"{note} {scan['message']}".strip()
    return list(by_name.values()), figures | {name: _FIGURES[name] for name in _BESIDE_REGIONS}


def _read_regions(output: Path) -> list[Record]:
    """Leave out the rows of results that are newer than the table."""
    path = output / tables.REGIONS
    try:
        lines = read_text(path).splitlines()
        delimiter = ";" if lines[0].startswith("name;") else ","
        rows = list(csv.DictReader(lines, delimiter=delimiter, restval=""))
    except (OSError, ValueError, IndexError, csv.Error):
        return []

    def is_current(row: Record) -> bool:
        sidecar = output / remove_guard(row["name"]) / SIDECAR
        return _has(sidecar) and sidecar.stat().st_mtime <= path.stat().st_mtime

    return [row for row in rows if {"name", "note"} <= row.keys() and is_current(row)]


def _title(row: Record) -> str:
    return remove_guard(row.get("region", "")) or f"Label {row.get('label')}"


def _verdict(scan: Record) -> str:
    if scan["status"].strip().lower() == "failed":
        return "failed"
    if scan["fits_model"].strip().lower() in _FALSE:
        return "does not fit"
    return "warning" if scan["message"] else "done"


def _doubt(scan: Record) -> tuple[object, ...]:
    shares = number(scan["doubtful_share"]), 1 - number(scan["pdff_valid_share"])
    in_doubt = [share for share in shares if not math.isnan(share)] or [1.0]
    return _VERDICTS.index(_verdict(scan)), -max(in_doubt), scan["name"]


def _row(place: int, scan: Record, figures: Mapping[str, _Figure], output: Path) -> str:
    verdict = _verdict(scan)
    name = remove_guard(scan["name"])
    cells = [
        f"<td>{'' if verdict == 'failed' else _picture(name, output)}</td>",
        f'<th scope="row">{escape(name)}</th>',
        f'<td data-value="{place}"><span class="{verdict.split()[-1]}">{verdict}</span></td>',
    ]
    for column, figure in figures.items():
        value = figure.factor * number(scan.get(column, ""))
        text = f"{value:.{figure.decimals}f}" if math.isfinite(value) else ""
        cells.append(f'<td data-value="{value:.6g}">{text}</td>')
    return f"<tr>{''.join(cells)}<td>{_fold(remove_guard(scan['message']))}</td></tr>"


def _fold(message: str) -> str:
    if len(message) <= _LONGEST_UNFOLDED:
        return escape(message)
    cut = max(message.rfind(" ", 0, 3 * _LONGEST_UNFOLDED // 4), 1)
    return f"<details><summary>{escape(message[:cut])}</summary>{escape(message[cut:])}</details>"


def _picture(name: str, output: Path) -> str:
    """Results of earlier releases have only their overview."""
    if Path(name).name != name or name == ".." or not _has(output / name / PICTURE):
        return ""
    folder = quote(name, safe="")
    small = THUMBNAIL if _has(output / name / THUMBNAIL) else PICTURE
    image = f'<img loading="lazy" width="192" height="96" alt="Overview" src="{folder}/{small}">'
    sheets = {"all slices": SLICES, "regions": tables.PICTURE}
    links = [f'<a href="{folder}/{PICTURE}">{image}</a>']
    for text, file in sheets.items():
        if _has(output / name / file):
            links.append(f'<a href="{folder}/{file}">{text}</a>')
    return " ".join(links)


def _has(path: Path) -> bool:
    with contextlib.suppress(OSError):  # a name that someone typed may be too long
        return path.is_file()
    return False


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
