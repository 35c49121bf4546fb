"""The overview picture: every map, on up to four slices."""

import math
from pathlib import Path

import numpy as np

from csi_gpu.cli.pictures.drawing import Panel, legend, save, sheet, strip
from csi_gpu.cli.pictures.view import View, as_slices, find_tissue, percentile
from csi_gpu.files.common.text import printable
from csi_gpu.separation.declarations import Look
from csi_gpu.separation.result import MAPS, Result

_MOST_SLICES = 4
_VERDICTS = {True: "", False: "; THE MODEL DOES NOT FIT", None: "; the model cannot be checked"}
_AS_STORED = View()


def draw_overview(
    result: Result, path: Path, view: View = _AS_STORED, thumbnail: Path | None = None
) -> None:
    count = math.prod(result.r2star.shape[:-2])
    shown = min(count, _MOST_SLICES)
    slices = [int((i + 0.5) * count / shown) for i in range(shown)]
    _, height, width = view.sizes(result)
    panels = [p._replace(values=view.turn(p.values)) for p in _make_panels(result, slices)]
    if thumbnail:
        telling = [p for p in panels if p.title in ("PDFF", "R2*")]
        middle = [p._replace(values=p.values[shown // 2]) for p in telling]
        strip(middle, height / width).save(thumbnail)
    outlines = None if view.regions is None else _montage(view.turn(view.regions[slices]), 0)
    panels = [p._replace(values=_montage(p.values, np.nan), outlines=outlines) for p in panels]
    note = "" if result.r2star_corrected else "; not corrected for R2*"
    note += _VERDICTS[result.fits_model]
    heading = f"z = {', '.join(map(str, slices))}, of 0 to {count - 1}{note}"
    page = sheet(heading, panels, height / width)
    save([page, *legend(view.names, page.width)], path)


def make_panel(look: Look, values: np.ndarray, tissue: np.ndarray) -> Panel:
    shown = np.where(tissue, look.factor * values, np.nan)
    limits = look.limits
    if limits is None:
        top = percentile(np.abs(shown[tissue]), 99 if look.is_signed else 95)
        limits = (-top if look.is_signed else 0, top)
    return Panel(look.title, look.unit, shown, look.colours, limits)


def _make_panels(result: Result, slices: list[int]) -> list[Panel]:
    tissue, bright = find_tissue(result, slices)
    panels = []
    for name in result.species:
        amount = np.abs(as_slices(result[name])[slices])
        panels.append(Panel(printable(name)[:32], "signal", amount, "gray", (0, bright)))
    for name, info in MAPS.items():
        if info.look and (values := getattr(result, name)) is not None:
            panels.append(make_panel(info.look, as_slices(values)[slices], tissue))
    return panels


def _montage(slices: np.ndarray, blank: float) -> np.ndarray:
    if len(slices) == 1:
        return np.asarray(slices[0])
    tiles = list(slices)
    if len(tiles) % 2:
        tiles.append(np.full_like(slices[0], blank))
    return np.block([tiles[i : i + 2] for i in range(0, len(tiles), 2)])
