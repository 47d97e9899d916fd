"""Rows and columns of axes, one for each antenna or loop, on which a later call can draw again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox, BboxTransformTo, Transform

from selfcal.errors import UsageError
from selfcal.report import style
from selfcal.report.style import INCH, Sheet

WIDTH, LEFT, RIGHT, BELOW, ABOVE = 680.0, 55.0, 15.0, 62.0, 20.0
"""Of a block of panels, and of the room around it, in points."""
_MOST_COLUMNS = 8
_GAP_ABOVE, _GAP_BESIDE, _TICK_LABELS = 15.0, 8.0, 26.0


class Panels(list[Axes]):
    """A list of axes that can also be indexed by name: ``panels["LA"]``. They have one `figure`."""

    def __init__(self, axes: Iterable[Axes], names: Sequence[str], frame: Transform | None = None) -> None:
        super().__init__(axes)
        self.names = list(names)
        self.frame = frame  # the unit square of the block, if the panels were laid out here
        self.columns = shape(len(self))[1]
        self.scales: Any = None  # what the first call chose, and later ones must keep to

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return dict(zip(self.names, self, strict=True))[key]
        return super().__getitem__(key)

    @property
    def figure(self) -> Any:
        return self[0].figure

    def squeezed(self) -> Axes | Panels:
        """The axes themselves, if there is only one panel."""
        return self[0] if len(self) == 1 else self

    def label(self, titles: Sequence[str], x: str, y: str, handles: Sequence[Any], *, same_y: bool = False) -> None:
        """Title each panel. A block has one label for each axis, tick labels at its edges, and one legend."""
        for index, (ax, title) in enumerate(zip(self, titles, strict=True)):
            width, height = _size(ax)
            ax.locator_params("x", nbins=tick_count(width), steps=[1, 2, 5, 10])
            if not same_y:
                ax.locator_params("y", nbins=tick_count(2 * height), steps=[1, 2, 5, 10])
            if self.frame is None:
                style.caption(ax, title, x, y, size=style.FONT)
                continue
            left, bottom = not same_y or index % self.columns == 0, index + self.columns >= len(self)
            ax.set_title(title, loc="left", y=1.0, pad=3, size=style.SMALL, **style.PLAIN)
            ax.tick_params(labelsize=style.SMALL, length=2.5, labelleft=left, labelbottom=bottom)
        if self.frame is not None:
            label_block(self[0], self.frame, x, y)
        style.legend(self[0], handles, frame=self.frame)


class _Note(Artist):
    """Ties axes to their `Panels`. It draws nothing, and is forgotten when they are cleared."""

    def __init__(self, panels: Panels) -> None:
        super().__init__()
        self.panels = panels
        self.set(visible=False, in_layout=False)


def shape(count: int) -> tuple[int, int]:
    """Rows and columns for so many panels."""
    columns = min(math.ceil(math.sqrt(count) - 0.5), _MOST_COLUMNS)
    return -(-count // columns), columns


def tick_count(width: float) -> int:
    """The most steps between ticks that leave room for their labels, along so many points."""
    return int(np.clip(width / 42, 3, 6))


def block_height(count: int) -> float:
    """The points that so many panels take, without the room around them."""
    rows, columns = shape(count)
    return rows * float(np.clip(340 / columns, 58, 170))


def boxes(count: int, width: float, height: float, *, same_y: bool) -> list[tuple[float, float, float, float]]:
    """The left, bottom, width and height of each panel, as shares of a block of so many points."""
    rows, columns = shape(count)
    beside = min((_GAP_BESIDE + _TICK_LABELS * (not same_y)) / width, 0.5 / columns)
    above = min(_GAP_ABOVE / height, 0.5 / rows)
    across, up = (1 + beside) / columns, (1 + above) / rows
    return [(k % columns * across, (rows - 1 - k // columns) * up, across - beside, up - above) for k in range(count)]


def frame_of(figure: Sheet, left: float, bottom: float, width: float, height: float) -> Transform:
    """The unit square of a block at so many points from the figure's corner."""
    shares = np.array([[left, bottom], [left + width, bottom + height]]) / (figure.get_size_inches() * INCH)
    return BboxTransformTo(Bbox(shares)) + figure.transFigure


def label_block(ax: Axes, frame: Transform, x: str, y: str) -> None:
    """Give one panel the labels of its whole block."""
    ax.set_xlabel(x, size=style.FONT, **style.PLAIN)
    ax.set_ylabel(y, size=style.FONT, **style.PLAIN)
    ax.xaxis.set_label_coords(0.5, 0, style.shifted(ax, frame, 0, -19))
    ax.yaxis.set_label_coords(0, 0.5, style.shifted(ax, frame, -37, 0))


def block(figure: Sheet, names: Sequence[str], bottom: float, width: float = WIDTH, *, same_y: bool = False) -> Panels:
    """Lay out panels in a figure, from so many points above its lower edge."""
    height = block_height(len(names))
    axes = [
        figure.place(LEFT + x * width, bottom + y * height, across * width, up * height)
        for x, y, across, up in boxes(len(names), width, height, same_y=same_y)
    ]
    return _noted(Panels(axes, names, frame_of(figure, LEFT, bottom, width, height)))


def earlier_panels(ax: Any) -> Panels | None:
    """The panels that an earlier call made of these axes, or in them."""
    if isinstance(ax, Panels):
        return ax
    children = [child for first in _flat(ax)[:1] for child in first.get_children()]
    return next((child.panels for child in children if isinstance(child, _Note)), None)


def panels_for(ax: Any, names: Sequence[str], *, same_y: bool = False) -> Panels:
    """One axes for each name: in a new figure, the several that are given, or side by side in the room of one."""
    if isinstance(ax, Panels) and len(ax) == len(names):
        return ax
    if ax is None:
        width = WIDTH if len(names) > 1 else WIDTH * 0.6
        figure = style.sheet(LEFT + width + RIGHT, BELOW + block_height(len(names)) + ABOVE)
        return block(figure, names, BELOW, width, same_y=same_y)
    given = _flat(ax)
    if len(given) >= len(names):
        return _noted(Panels(given[: len(names)], names))
    if len(given) != 1:
        raise UsageError(f"{len(given)} axes cannot hold {len(names)} panels. Give one axes, or one for each.")
    (host,) = given
    host.set_axis_off()
    width, height = _size(host)
    insets = map(host.inset_axes, boxes(len(names), width, height, same_y=same_y))
    return _noted(Panels(insets, names, host.transAxes), host)


def _size(ax: Axes) -> np.ndarray:
    return np.multiply(ax.bbox.size, INCH / ax.figure.dpi)


def _noted(panels: Panels, *hosts: Axes) -> Panels:
    for ax in (*panels, *hosts):
        ax.add_artist(_Note(panels))
    return panels


def _flat(ax: Any) -> list[Axes]:
    given = [] if ax is None else list(np.ravel(ax))
    if not all(isinstance(each, Axes) for each in given):
        raise UsageError(f"ax must be matplotlib axes, or what an earlier call returned, not {type(ax).__name__}.")
    return given
