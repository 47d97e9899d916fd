"""What all figures share: colours, fixed layouts, and text that is never read as markup. Sizes are in points."""

from __future__ import annotations

import io
import threading
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation, Transform

from selfcal.report.labels import number

# Okabe and Ito's colours, which the colour-blind can tell apart. Shape or dashes always repeat what a colour says.
BLUE, VERMILION, ORANGE, GREEN, PURPLE, SKY = "#0072b2", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"
INK, GREY, PALE, WHITE = "#1a1a1a", "#737373", "#cfcfcf", "#ffffff"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, INK)
MARKERS = "osD^vP"

FONT, SMALL = 9.0, 8.0
INCH = 72
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}
RC_LOCK = threading.RLock()
"""Held while matplotlib's settings, which all threads share, are changed for a moment."""
_MOST_VECTOR_POINTS = 5000  # of one series


class Sheet(Figure):
    """A figure that pyplot does not know of. It embeds TrueType fonts, as journals ask, and shows in a notebook."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with RC_LOCK, matplotlib.rc_context(TRUETYPE):
            super().savefig(*arguments, **options)

    def place(self, left: float, bottom: float, width: float, height: float) -> Axes:
        """Add axes, at so many points from the lower left corner."""
        across, up = self.get_size_inches() * INCH
        return self.add_axes((left / across, bottom / up, width / across, height / up))

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def sheet(width: float, height: float, title: str = "") -> Sheet:
    """A figure of this size, and taller by its title. Its layout is fixed, which halves the time to draw it."""
    height += 2 * FONT * len(title.splitlines())
    figure = Sheet((width / INCH, height / INCH))
    figure.set_layout_engine("none")
    if title:
        figure.suptitle(title, y=1 - 5 / height, size=FONT + 2, **PLAIN)
    return figure


def new_axes(width: float, height: float, *, left: float = 55, right: float = 15, bottom: float = 55) -> Axes:
    """Axes of this size, alone in a figure with room for their labels."""
    return sheet(left + width + right, bottom + height + 22).place(left, bottom, width, height)


def caption(ax: Axes, title: str = "", x: str = "", y: str = "", *, size: float = FONT + 1) -> None:
    """Set the title and the labels of both axes."""
    ax.set_title(title, loc="left", y=1.0, pad=size / 2 - 1, size=size, **PLAIN)  # without y, placing it is slow
    ax.set_xlabel(x, size=FONT, **PLAIN)
    ax.set_ylabel(y, size=FONT, **PLAIN)
    ax.tick_params(labelsize=SMALL)


def points(ax: Axes, x: Any, y: Any, colour: str, marker: str = "o", size: float = 5.0, **style: Any) -> Line2D:
    """Draw markers without a line. Very many are kept as pixels, even in a PDF."""
    style = {"mew": 0.9 if marker == "x" or "mec" in style else 0, **style}
    dense = len(x) > _MOST_VECTOR_POINTS
    return ax.plot(x, y, ls="", marker=marker, ms=size, color=colour, rasterized=dense, **style)[0]


def shifted(ax: Axes, transform: Transform, right: float, up: float) -> Transform:
    """The same transform, moved by so many points."""
    return transform + ScaledTranslation(right / INCH, up / INCH, ax.figure.dpi_scale_trans)


def legend(ax: Axes, handles: Sequence[Any], *, drop: float = 30, frame: Transform | None = None) -> None:
    """Name the `handles` by their labels, so many points below the axes or below another unit square."""
    if not handles:
        return
    below = shifted(ax, frame or ax.transAxes, 0, -drop)
    look: dict[str, Any] = {"fontsize": SMALL, "frameon": False, "columnspacing": 1.0, "handletextpad": 0.3}
    look |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    made = ax.legend(handles, [" "] * len(handles), ncols=min(len(handles), 7 if frame else 4), **look)
    for text, sample, handle in zip(made.get_texts(), made.legend_handles, handles, strict=True):
        text.set(text=handle.get_label(), **PLAIN)
        if isinstance(sample, Line2D):
            sample.set(markersize=max(sample.get_markersize(), 4.5), linewidth=1.5)


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, ticks: Sequence[float] | None = None) -> None:
    """Put a colour bar beside the axes, without taking room from them."""
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.04, 1)), ticks=ticks)
    bar.minorticks_off()
    bar.ax.yaxis.set_major_formatter(lambda value, _: number(float(f"{value:.3g}"), 6))
    bar.ax.tick_params(labelsize=SMALL)
    bar.set_label(label, size=FONT, **PLAIN)
