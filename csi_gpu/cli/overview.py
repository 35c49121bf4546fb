"""The overview picture: every map, on up to four slices."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from csi_gpu.backends.devices import to_host
from csi_gpu.files.text import printable
from csi_gpu.separation.result import Result

_MOST_SLICES, _ROWS = 4, 2
_PANEL_INCHES = 4.0
_VISIBLE = 6.0  # noise deviations of signal below which a voxel's other maps are left blank


class Panel(NamedTuple):
    title: str
    unit: str
    values: np.ndarray  # (slice, y, x); NaN is blank
    colours: str
    limits: tuple[float, float]


def draw_overview(
    result: Result, path: Path, affine: np.ndarray | None = None, x_is_rows: bool = False
) -> None:
    count = math.prod(result.r2star.shape[:-2])
    shown = min(count, _MOST_SLICES)
    slices = [int((i + 0.5) * count / shown) for i in range(shown)]
    transposed, flips = _orientation(affine, x_is_rows)
    height, width = (result.voxel_size or (1.0, 1.0))[-2:][:: -1 if transposed else 1]
    panels = _panels(result, slices)
    pictures = [
        _montage(np.flip(p.values.swapaxes(1, 2) if transposed else p.values, flips))
        for p in panels
    ]

    tallness = float(
        np.clip(pictures[0].shape[0] * height / (pictures[0].shape[1] * width), 0.4, 1.6)
    )
    columns = math.ceil(len(panels) / _ROWS)
    rows, row_inches = _ROWS, 0.76 * _PANEL_INCHES * tallness + 0.5
    figure = Figure((columns * _PANEL_INCHES, rows * row_inches + 0.4))
    cell, margin = row_inches / figure.get_figheight(), 0.1 / figure.get_figheight()
    for index, (panel, picture) in enumerate(zip(panels, pictures, strict=True)):
        left, bottom = index % columns / columns, (rows - 1 - index // columns) * cell + margin
        axes = figure.add_axes((left + 0.005, bottom, 0.76 / columns, cell - 5 * margin))
        colours = colormaps[panel.colours].with_extremes(bad="0.35")
        low, high = panel.limits
        image = axes.imshow(
            picture, colours, vmin=low, vmax=high, aspect=height / width, interpolation="nearest"
        )
        axes.set_axis_off()
        axes.set_title(printable(panel.title)[:40], parse_math=False, y=1.0)
        bar = figure.add_axes(
            (left + 0.01 + 0.76 / columns, bottom, 0.03 / columns, cell - 5 * margin)
        )
        figure.colorbar(
            image, cax=bar, label=panel.unit, ticks=MaxNLocator(4, steps=[1, 2, 2.5, 5, 10])
        )
    note = "" if result.r2star_corrected else "; not corrected for R2*"
    note += {True: "", False: "; THE MODEL DOES NOT FIT", None: "; the model cannot be checked"}[
        result.fits_model
    ]
    figure.suptitle(
        f"Slice{'s' * (shown > 1)} {', '.join(str(i + 1) for i in slices)} of {count}{note}",
        y=1 - margin,
    )
    figure.savefig(path, dpi=100, pil_kwargs={"compress_level": 3})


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
        Panel(name, "signal", values, "gray", (0, bright)) for name, values in amounts.items()
    ]
    for title, unit, values, factor, colours, limits in (
        ("PDFF", "%", result.pdff, 100, "magma", (0, 100)),
        ("Fieldmap", "Hz", result.fieldmap, 1, "RdBu_r", None),
        ("R2*", "1/s", result.r2star, 1, "viridis", None),
        ("PDFF standard deviation", "percentage points", result.pdff_std, 100, "plasma", None),
        ("R2* standard deviation", "1/s", result.r2star_std, 1, "plasma", None),
        ("Double bonds", "per triglyceride", result.double_bonds, 1, "viridis", (1, 6)),
        ("Noise", "signal", result.noise_map, 1, "cividis", None),
        ("Misfit", "residual over noise", result.misfit, 1, "inferno", (0, 5)),
        ("Swap confidence", "0 doubtful, 1 sure", result.swap_confidence, 1, "RdYlBu", (0, 1)),
    ):
        if values is not None:
            shown = np.where(tissue, factor * picked(values), np.nan)
            top = _percentile(np.abs(shown[tissue]), 99 if unit == "Hz" else 95)
            panels.append(
                Panel(title, unit, shown, colours, limits or (-top if unit == "Hz" else 0, top))
            )
    return panels


def _percentile(values: np.ndarray, rank: float) -> float:
    return (float(np.percentile(values, rank)) if values.size else 0.0) or 1.0


def _orientation(affine: np.ndarray | None, x_is_rows: bool) -> tuple[bool, tuple[int, ...]]:
    """Whether to transpose slices, and which axes to flip, to show them as radiologists do."""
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
