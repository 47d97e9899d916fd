"""A figure as plain data. Each figure is described once, and drawn by matplotlib or, for the page, as SVG.

Sizes are in points. All text is plain: neither renderer reads markup in it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which the colour-blind can tell apart. Shape or dashes always repeat what a colour says.
BLUE, VERMILION, ORANGE = "#0072b2", "#d55e00", "#e69f00"
INK, GREY, PALE, WHITE = "#1a1a1a", "#737373", "#cfcfcf", "#ffffff"

# Evenly spaced samples of two perceptually uniform colour maps (Smith and van der Walt, CC0).
VIRIDIS = ("#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725")
INFERNO = ("#000004", "#210c4a", "#57106e", "#8a226a", "#bc3754", "#e45a31", "#f98e09", "#f9cb35", "#fcffa4")

FONT = 9.0
_LONGEST_NAME = 14

Ticks = Sequence[tuple[float, str]]


@dataclass(frozen=True, eq=False)
class Points:
    """Markers: "o", "s", "^" or "x". With an `edge` colour they are outlined."""

    x: ArrayLike
    y: ArrayLike
    colour: str
    marker: str = "o"
    size: float = 5.0
    edge: str | None = None
    label: str = ""

    @property
    def in_legend(self) -> bool:
        """Whether there is a label, and anything to label."""
        return bool(self.label and np.size(self.x))

    def sample(self) -> Points:
        """The same style, large enough to recognise in a legend."""
        return replace(self, size=max(self.size, 4.5))


@dataclass(frozen=True, eq=False)
class Lines:
    """Straight lines from (x0, y0) to (x1, y1), which broadcast against each other."""

    x0: ArrayLike
    y0: ArrayLike
    x1: ArrayLike
    y1: ArrayLike
    colour: str
    width: float = 1.0
    dashed: bool = False
    label: str = ""

    @property
    def ends(self) -> np.ndarray:
        """(line, end, coordinate)."""
        return np.stack(np.broadcast_arrays(self.x0, self.y0, self.x1, self.y1), axis=-1).reshape(-1, 2, 2)

    @property
    def in_legend(self) -> bool:
        """Whether there is a label, and anything to label."""
        return bool(self.label and self.ends.size)

    def sample(self) -> Lines:
        """The same style, thick enough to recognise in a legend."""
        return replace(self, width=max(self.width, 0.9))


@dataclass(frozen=True)
class Text:
    """A label, centred in height on (x, y). `align` is "left", "center" or "right"; `angle` is in degrees."""

    x: float
    y: float
    text: str
    align: str = "center"
    size: float = FONT - 1
    angle: float = 0.0
    colour: str = INK


@dataclass(frozen=True, eq=False)
class Raster:
    """Colours that fill the chart: `shares` (y, x) run from 0 to 1 along `palette`, with row 0 at the bottom.

    With `bands`, the shares sample a smooth surface from edge to edge, to be drawn as that many filled contours.
    `ticks` and `label` describe the colour bar.
    """

    shares: np.ndarray
    palette: Sequence[str]
    ticks: Ticks
    label: str
    bands: int = 0


@dataclass(frozen=True)
class Axis:
    """From `start` at the left or bottom to `end`. Without `ticks`, round numbers are marked."""

    label: str
    start: float
    end: float
    ticks: Ticks | None = None


@dataclass(frozen=True, eq=False)
class Chart:
    """Marks, drawn in order over the raster. `size` is the best width and height of the area within the axes."""

    title: str
    x: Axis
    y: Axis
    marks: Sequence[Points | Lines | Text]
    size: tuple[float, float] = (250.0, 230.0)
    raster: Raster | None = None
    square: bool = False
    frame: bool = True


def round_numbers(start: float, end: float, about: int = 6) -> Ticks:
    """Two or more, up to about so many, multiples of 1, 2 or 5 times a power of ten, between two different limits."""
    low, high = sorted((start, end))
    power = 10 ** math.floor(math.log10((high - low) / about))
    step = next(factor * power for factor in (1, 2, 5, 10) if (high - low) / (factor * power) <= about)
    values = [step * k for k in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
    return [(value, number(value, 10)) for value in values] if len(values) > 1 else round_numbers(low, high, about + 1)


def padded(low: float, high: float, share: float = 0.05) -> tuple[float, float]:
    """Limits that leave room around a range, even if it is empty."""
    room = share * (high - low) if high - low > 1e-9 * abs(high) else max(share * abs(high), 0.5)
    return float(low - room), float(high + room)


def number(value: float, digits: int = 3) -> str:
    """A number with a true minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("-", "\N{MINUS SIGN}")


def short_names(names: Sequence[str] | None, antennas: int) -> list[str]:
    """A printable label of bounded length for each antenna: its index, if it has no name."""
    given = [*(() if names is None else names), *[""] * antennas][:antennas]
    plain = ["".join(filter(str.isprintable, str(name))).strip() or str(index) for index, name in enumerate(given)]
    half = _LONGEST_NAME // 2
    return [name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}" for name in plain]
