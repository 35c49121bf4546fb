"""The overview picture: every map, on up to four slices."""

import math
from pathlib import Path

import numpy as np

from csi_gpu.backends.devices import to_host
from csi_gpu.cli.pictures.drawing import Panel, sheet, strip
from csi_gpu.files.common.text import printable
from csi_gpu.separation.declarations import Look
from csi_gpu.separation.result import MAPS, Result

_MOST_SLICES = 4
_VISIBLE = 6.0  # noise deviations of signal below which a voxel's other maps are left blank


def draw_overview(
    result: Result,
    path: Path,
    affine: np.ndarray | None = None,
    x_is_rows: bool = False,
    thumbnail: Path | None = None,
) -> None:
    count = math.prod(result.r2star.shape[:-2])
    shown = min(count, _MOST_SLICES)
    slices = [int((i + 0.5) * count / shown) for i in range(shown)]
    transposed, flips = _orientation(affine, x_is_rows)
    height, width = (result.voxel_size or (1.0, 1.0))[-2:][:: -1 if transposed else 1]
    panels = [
        p._replace(values=np.flip(p.values.swapaxes(1, 2) if transposed else p.values, flips))
        for p in _panels(result, slices)
    ]
    if thumbnail:
        telling = [p for p in panels if p.title in ("PDFF", "R2*")]
        middle = [p._replace(values=p.values[shown // 2]) for p in telling]
        strip(middle, height / width).save(thumbnail)
    panels = [panel._replace(values=_montage(panel.values)) for panel in panels]
    note = "" if result.r2star_corrected else "; not corrected for R2*"
    note += {True: "", False: "; THE MODEL DOES NOT FIT", None: "; the model cannot be checked"}[
        result.fits_model
    ]
    heading = f"Slice{'s' * (shown > 1)} {', '.join(str(i + 1) for i in slices)} of {count}{note}"
    sheet(heading, panels, height / width).save(path, compress_level=1)


def _panels(result: Result, slices: list[int]) -> list[Panel]:
    def picked(values: object) -> np.ndarray:
        array = to_host(values)
        return array.reshape(-1, *array.shape[-2:])[slices]

    amounts = {name: np.abs(picked(result[name])) for name in result.species}
    total = sum(amounts.values(), np.zeros(()))
    bright = _percentile(total[total > 0], 99)
    noise = (
        float(np.max(result.noise_std or 0))
        if result.noise_map is None
        else picked(result.noise_map)
    )
    tissue = total > np.clip(_VISIBLE * noise, 0.02 * bright, 0.3 * bright)
    panels = [
        Panel(printable(name)[:32], "signal", values, "gray", (0, bright))
        for name, values in amounts.items()
    ]
    for name, info in MAPS.items():
        if info.look and (values := getattr(result, name)) is not None:
            panels.append(_panel(info.look, picked(values), tissue))
    return panels


def _panel(look: Look, values: np.ndarray, tissue: np.ndarray) -> Panel:
    shown = np.where(tissue, look.factor * values, np.nan)
    top = _percentile(np.abs(shown[tissue]), 99 if look.is_signed else 95)
    limits = look.limits or (-top if look.is_signed else 0, top)
    return Panel(look.title, look.unit, shown, look.colours, limits)


def _percentile(values: np.ndarray, rank: float) -> float:
    values = values[np.isfinite(values)]
    return (float(np.percentile(values, rank)) if values.size else 0.0) or 1.0


def _orientation(affine: np.ndarray | None, x_is_rows: bool) -> tuple[bool, tuple[int, ...]]:
    """Tell whether to transpose slices, and which axes to flip, to show them as radiologists do."""
    if affine is None:
        return x_is_rows, ()
    across, down = (affine[:3, i] for i in (0, 1))
    transposed = np.abs(across).argmax() > np.abs(down).argmax()
    steps = (across, down) if transposed else (down, across)
    return bool(transposed), tuple(
        axis for axis, v in enumerate(steps, 1) if v[np.abs(v).argmax()] > 0
    )


def _montage(slices: np.ndarray) -> np.ndarray:
    if len(slices) == 1:
        return np.asarray(slices[0])
    tiles = [*slices, *[np.full_like(slices[0], np.nan)] * (len(slices) % 2)]
    return np.block([tiles[i : i + 2] for i in range(0, len(tiles), 2)])
