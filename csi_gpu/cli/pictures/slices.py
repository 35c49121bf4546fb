"""The sheet of all slices, with a cut across them. Its axes are those that warnings name."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from csi_gpu.cli.pictures import drawing
from csi_gpu.cli.pictures.drawing import Panel
from csi_gpu.cli.pictures.overview import make_panel
from csi_gpu.cli.pictures.view import View, as_slices, find_tissue
from csi_gpu.separation.result import MAPS, Result

_LEAN_PDFF = (0, 30)  # percent
_MOST_COLUMNS = 8
# Sizes in pixels.
_WIDTH = 1600
_LARGEST_TILE = 400
_TICKS = 34
_TITLE = 18
_HEADING = 28
_SCALE_HEIGHT = 150
_SCALE_WIDTH = 90


class _Axis(NamedTuple):
    name: str
    indices: np.ndarray  # in the order shown


class _Tile(NamedTuple):
    title: str
    where: tuple[int | slice, ...]  # into the turned volume
    down: _Axis
    across: _Axis
    tallness: float  # its height over its width, in millimetres


def draw_slices(result: Result, path: Path, view: View) -> None:
    """Show PDFF in two windows, or R2* for a fit without fat."""
    name = "r2star" if result.pdff is None else "pdff"
    look = MAPS[name].look
    assert look is not None
    tissue, _ = find_tissue(result, slice(None))
    whole = make_panel(look, as_slices(getattr(result, name)), tissue)
    outlines = None if view.regions is None else view.turn(view.regions)
    whole = whole._replace(values=view.turn(whole.values), outlines=outlines)
    panels = [whole, whole._replace(limits=_LEAN_PDFF)] if name == "pdff" else [whole]
    tiles = _list_tiles(tissue, view, view.sizes(result))
    parts = [_draw_section(panel, tiles) for panel in panels]
    drawing.save([*drawing.legend(view.names, parts[0].width), *parts], path)


def _list_tiles(tissue: np.ndarray, view: View, sizes: tuple[float, float, float]) -> list[_Tile]:
    """The cut across the slices comes first, and goes through the middle of the tissue."""
    y, x = view.turn(np.indices(tissue.shape[1:]))
    down = _Axis("x", x[:, 0]) if view.is_transposed else _Axis("y", y[:, 0])
    across = _Axis("y", y[0]) if view.is_transposed else _Axis("x", x[0])
    turned = view.turn(tissue)
    thickness, height, width = np.multiply(turned.shape, sizes).tolist()
    tiles = [_Tile(f"z = {z}", (z,), down, across, height / width) for z in range(len(tissue))]
    if len(tiles) == 1:
        return tiles
    row = int(np.average(range(turned.shape[1]), weights=turned.sum(axis=(0, 2)) + 1e-9))
    order = slice(None, None, -1 if view.slices_rise else 1)
    cut = _Tile(
        title=f"{down.name} = {down.indices[row]}, across the slices",
        where=(order, row),
        down=_Axis("z", np.arange(len(tissue))[order]),
        across=across,
        tallness=thickness / width,
    )
    return [cut, *tiles]


def _draw_section(panel: Panel, tiles: list[_Tile]) -> Image.Image:
    rows = math.ceil(len(tiles) / _MOST_COLUMNS)
    columns = math.ceil(len(tiles) / rows)
    width = min(_WIDTH // columns, _LARGEST_TILE)
    height = round(width * np.clip(tiles[-1].tallness, 0.5, 1.6))
    cell = (width + _TICKS, height + 2 * _TITLE + _TITLE // 3)
    tall = _HEADING + max(rows * cell[1], _SCALE_HEIGHT + 2 * _TITLE)
    page = Image.new("RGB", (columns * cell[0] + _SCALE_WIDTH, tall), "white")
    pen = ImageDraw.Draw(page)
    low, high = panel.limits
    heading = f"{panel.title}, {low:.0f} to {high:.0f} {panel.unit}; indices count from 0"
    pen.text((_TICKS, _TITLE // 3), heading, "black", ImageFont.load_default(15))
    page.paste(drawing.scale(panel, _SCALE_HEIGHT), (columns * cell[0] + 8, _HEADING + _TITLE))
    font = ImageFont.load_default(12)
    for number, tile in enumerate(tiles):
        left = number % columns * cell[0] + _TICKS
        top = number // columns * cell[1] + _HEADING + _TITLE
        wide = max(round(min(width, height / tile.tallness)), 1)
        size = (wide, max(round(wide * tile.tallness), 1))
        outlines = None if panel.outlines is None else panel.outlines[tile.where]
        own = panel._replace(values=panel.values[tile.where], outlines=outlines)
        page.paste(drawing.draw_map(own, size), (left, top))
        pen.text((left, top - 2), tile.title, "black", font, "ld")
        if number < 2 or number % columns == 0:
            for at, text in _place_ticks(tile.down, size[1]):
                pen.text((left - 3, top + at), text, "black", font, "rm")
            for at, text in _place_ticks(tile.across, size[0]):
                pen.text((left + at, top + size[1] + 2), text, "black", font, "ma")
    return page


def _place_ticks(axis: _Axis, pixels: int) -> list[tuple[int, str]]:
    """Return round indices with their places. The axis's name goes with the index 0."""
    count = len(axis.indices)
    ticks = [int(x) for x in drawing.ticks(0, max(count - 1, 5)) if x < count]
    apart = pixels * ticks[1] / count if len(ticks) > 1 else pixels
    places = (np.argsort(axis.indices) + 0.5) * pixels / count
    shown = ticks[:: math.ceil(_TITLE / apart)]
    return [(round(places[x]), str(x) if x else f"{axis.name} 0") for x in shown]
