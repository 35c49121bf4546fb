"""Draw maps with titles and colour bars. Matplotlib would take longer than the whole separation."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from csi_gpu import forks

BLANK = (89, 89, 89)
# Evenly spaced colours: of van der Walt and Smith's maps, and of two of Brewer's.
_COLOURS = {
    "gray": "000000 ffffff",
    "magma": "000004 1d1147 51127c 832681 b73779 e75263 fc8961 fec488 fcfdbf",
    "viridis": "440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725",
    "blue to red": "053061 2a71b2 6bacd1 c2ddec f7f6f6 fbccb4 e48066 ba2832 67001f",
    "red to blue": "a50026 de402e f98e52 fed485 feffc0 d1ecf4 8ec2dc 4f81ba 313695",
}
# Of outlines, which have to stand out from all of those.
_REGION_COLOURS = ("#00ff00", "#00ffff", "#4080ff", "#ff0000", "#00b090", "#ff00ff", "#ffa000")
_LEGEND_ENTRY = 200  # pixels
_LEVELS = 255  # the next index is blank
_ROWS = 2
_TALLEST = 1.6
_SHORTEST = 0.5
# Sizes in pixels.
_MAP = 304
_SMALL = 96
_BAR = 12
_LABELS = 64
_GAP = 6
_LINE = 28


class Panel(NamedTuple):
    title: str
    unit: str
    values: np.ndarray  # NaN is blank
    colours: str
    limits: tuple[float, float]
    outlines: np.ndarray | None = None  # each voxel's region, from 1


def sheet(heading: str, panels: Sequence[Panel], aspect: float) -> Image.Image:
    """Draw panels of one shape in two rows. `aspect` is a voxel's height over its width."""
    tallness = aspect * panels[0].values.shape[0] / panels[0].values.shape[1]
    height = round(_MAP * min(max(tallness, _SHORTEST), _TALLEST))
    width = min(_MAP, height / tallness)
    size = (max(round(width), 1), max(round(width * tallness), 1))
    columns = math.ceil(len(panels) / _ROWS)
    cell = (_MAP + 2 * _GAP + _BAR + _LABELS, height + 2 * _LINE)
    page = Image.new("RGB", (columns * cell[0], _ROWS * cell[1] + _LINE), "white")
    pen = ImageDraw.Draw(page)
    font = ImageFont.load_default(15)
    pen.text((page.width // 2, _GAP), heading, "black", font, "ma")
    for index, panel in enumerate(panels):
        left = index % columns * cell[0] + _GAP
        top = index // columns * cell[1] + 2 * _LINE + _GAP
        title = f"{panel.title} ({panel.unit})"
        pen.text((left + (_MAP + _BAR) // 2, top - _GAP), title, "black", font, "md")
        picture = draw_map(panel, size)
        page.paste(picture, (left + (_MAP - size[0]) // 2, top + (height - size[1]) // 2))
        page.paste(scale(panel, height), (left + _MAP + _GAP, top - _GAP))
    return page


def strip(panels: Sequence[Panel], aspect: float) -> Image.Image:
    """Draw the bare maps in a row of small squares."""
    page = Image.new("RGB", (len(panels) * _SMALL, _SMALL), BLANK)
    sides = np.array(panels[0].values.shape[::-1]) * [1, aspect]
    width, height = np.ceil(sides * _SMALL / sides.max()).astype(int).tolist()
    for index, panel in enumerate(panels):
        picture = _colour(panel.values, panel).resize((width, height), Image.Resampling.BOX)
        page.paste(picture, (index * _SMALL + (_SMALL - width) // 2, (_SMALL - height) // 2))
    return page


def draw_map(panel: Panel, size: tuple[int, int]) -> Image.Image:
    """Draw one slice, with the outlines of its regions."""
    picture = _colour(panel.values, panel).resize(size, Image.Resampling.NEAREST)
    if panel.outlines is None:
        return picture
    regions = np.asarray(Image.fromarray(panel.outlines).resize(size, Image.Resampling.NEAREST))
    around = np.pad(regions, 1)
    neighbours = (around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:])
    is_edge = (regions > 0) & np.any([regions != other for other in neighbours], axis=0)
    colours = np.array([ImageColor.getrgb(colour) for colour in _REGION_COLOURS])
    pixels = np.array(picture)
    pixels[is_edge] = colours[(regions[is_edge] - 1) % len(colours)]
    return Image.fromarray(pixels)


def legend(names: Sequence[str], width: int) -> list[Image.Image]:
    """Draw the regions' names in their colours, a row at a time."""
    font = ImageFont.load_default(15)
    in_row = max(width // _LEGEND_ENTRY, 1)
    rows = [Image.new("RGB", (width, _LINE), BLANK) for _ in range(0, len(names), in_row)]
    for place, name in enumerate(names):
        colour = _REGION_COLOURS[place % len(_REGION_COLOURS)]
        corner = (place % in_row * _LEGEND_ENTRY + _GAP, _GAP)
        ImageDraw.Draw(rows[place // in_row]).text(corner, name, colour, font)
    return rows


def save(parts: Sequence[Image.Image], path: Path) -> None:
    """Save pictures of one width below each other. Pillow would take four times as long."""
    with forks.postponed():
        import imagecodecs

    pixels = np.concatenate([np.asarray(part) for part in parts])
    path.write_bytes(imagecodecs.png_encode(pixels, level=1, filter=imagecodecs.PNG.FILTER.NONE))


def _colour(values: np.ndarray, panel: Panel) -> Image.Image:
    low, high = panel.limits
    levels = np.round(np.clip((values - low) / (high - low), 0, 1) * (_LEVELS - 1))
    picture = Image.fromarray(np.fmin(levels, _LEVELS).astype(np.uint8))  # NaN becomes blank
    picture.putpalette(_make_palette(panel.colours))
    return picture.convert("RGB")


@functools.cache
def _make_palette(colours: str) -> bytes:
    stops = np.frombuffer(bytes.fromhex(_COLOURS[colours]), np.uint8).reshape(-1, 3)
    places = np.linspace(0, len(stops) - 1, _LEVELS)
    ramp = np.column_stack([np.interp(places, range(len(stops)), part) for part in stops.T])
    return np.vstack([ramp.round(), BLANK]).astype(np.uint8).tobytes()


def scale(panel: Panel, height: int) -> Image.Image:
    """Draw the colour bar with its numbers, and a gap above and below."""
    low, high = panel.limits
    font = ImageFont.load_default(13)
    bar = Image.new("RGB", (_BAR + _LABELS, height + 2 * _GAP), "white")
    bar.paste(_colour(np.linspace([high] * _BAR, low, height), panel), (0, _GAP))
    pen = ImageDraw.Draw(bar)
    pen.rectangle((0, _GAP, _BAR, _GAP + height), outline="black")
    for tick in ticks(low, high):
        y = _GAP + round(height * (high - tick) / (high - low))
        pen.line((_BAR, y, _BAR + 3, y), "black")
        pen.text((_BAR + _GAP, y), f"{tick:g}", "black", font, "lm")
    return bar


def ticks(low: float, high: float) -> list[float]:
    """Choose up to six round numbers."""
    decade = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(n * decade for n in (1, 2, 5, 10, 20) if n * decade >= (high - low) / 5)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]
