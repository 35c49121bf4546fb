"""A cohort at a glance: one static page, made from its summary and its pictures."""

import base64
import contextlib
import hashlib
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from urllib.parse import quote

from csi_gpu.cli.separate import PICTURE, THUMBNAIL
from csi_gpu.cli.summary import SUMMARY, number
from csi_gpu.files.common.text import remove_guard

REPORT = "report.html"
_START = '<!DOCTYPE html>\n<html lang="en">\n<meta name="generator" content="csi_gpu">\n'
_FIGURES = {  # the heading, the factor and the decimals
    "pdff_valid_share": ("PDFF valid, %", 100, 0),
    "doubtful_share": ("Doubtful, %", 100, 1),
    "pdff_valid_mean": ("Mean valid PDFF, %", 100, 1),
    "r2star_valid_mean": ("Mean valid R2*, 1/s", 1, 0),
    "median_pdff": ("Median PDFF, %", 100, 1),
    "median_r2star": ("Median R2*, 1/s", 1, 0),
    "median_misfit": ("Median misfit", 1, 2),
}
_VERDICTS = ("failed", "does not fit", "warning", "done")  # the most doubtful first
_FALSE = ("false", "falsch", "faux", "falso", "onwaar", "0")  # as spreadsheets save it

Record = Mapping[str, str]


def is_foreign(path: Path) -> bool:
    if not path.is_file():
        return path.exists()
    with path.open("rb") as file:
        return file.read(len(_START)) != _START.encode()


def page(records: Sequence[Record], output: Path) -> bytes:
    """Its policy lets only its own script run, and loads nothing from a network."""
    scans = sorted((x for x in records if x["input"] and x["status"]), key=_doubt)
    style, script = (
        resources.files(__package__).joinpath(f"report.{kind}").read_text("utf-8")
        for kind in ("css", "js")
    )
    policy = f"default-src 'none'; img-src 'self' file:; style-src {_hash(style)}; "
    policy += f"script-src {_hash(script)}"
    counts = Counter(map(_verdict, scans))
    tally = ", ".join(f"{verdict}: {counts[verdict]}" for verdict in _VERDICTS if counts[verdict])
    names = ["Scan", "Status", *(heading for heading, *_ in _FIGURES.values()), "Message"]
    headings = "".join(f"<th><button>{escape(name)}</button></th>" for name in names)
    rows = "\n".join(_row(place, scan, output) for place, scan in enumerate(scans))
    return f"""{_START}<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>csi_gpu report</title>
<style>{style}</style>
<h1>{len(scans)} scan{"s" * (len(scans) != 1)}</h1>
<p>{tally.capitalize()}. The most doubtful come first; a heading sorts by its column.
A picture shows PDFF and R2* in a middle slice, and opens the overview.
Figures are over all tissue, as in <a href="{SUMMARY}">{SUMMARY}</a>. For research only.</p>
<table>
<thead><tr><th>Maps</th>{headings}</tr></thead>
<tbody>
{rows}
</tbody>
</table>
<script>{script}</script>
</html>
""".encode()


def _verdict(scan: Record) -> str:
    is_failed = scan["status"].strip().lower() == "failed"
    tests = is_failed, scan["fits_model"].strip().lower() in _FALSE, scan["message"], True
    return next(verdict for verdict, holds in zip(_VERDICTS, tests, strict=True) if holds)


def _doubt(scan: Record) -> tuple[object, ...]:
    shares = number(scan["doubtful_share"]), 1 - number(scan["pdff_valid_share"])
    in_doubt = [share for share in shares if not math.isnan(share)] or [1.0]
    return _VERDICTS.index(_verdict(scan)), -max(in_doubt), scan["name"]


def _row(place: int, scan: Record, output: Path) -> str:
    verdict = _verdict(scan)
    name = remove_guard(scan["name"])
    cells = [
        f"<td>{'' if verdict == 'failed' else _picture(name, output)}</td>",
        f'<th scope="row">{escape(name)}</th>',
        f'<td data-value="{place}"><span class="{verdict.split()[-1]}">{verdict}</span></td>',
    ]
    for column, (_, factor, decimals) in _FIGURES.items():
        value = factor * number(scan[column])
        text = f"{value:.{decimals}f}" if math.isfinite(value) else ""
        cells.append(f'<td data-value="{value:.6g}">{text}</td>')
    return f"<tr>{''.join(cells)}<td>{escape(remove_guard(scan['message']))}</td></tr>"


def _picture(name: str, output: Path) -> str:
    """Results of earlier releases have only their overview."""
    if Path(name).name != name or name == ".." or not _has(output / name / PICTURE):
        return ""
    folder = quote(name, safe="")
    small = THUMBNAIL if _has(output / name / THUMBNAIL) else PICTURE
    image = f'<img loading="lazy" width="192" height="96" alt="Overview" src="{folder}/{small}">'
    return f'<a href="{folder}/{PICTURE}">{image}</a>'


def _has(path: Path) -> bool:
    with contextlib.suppress(OSError):  # a name that someone typed may be too long
        return path.is_file()
    return False


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
