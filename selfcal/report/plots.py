"""The public figures. Each takes matplotlib axes, or makes a figure of its own, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from selfcal.report import gain_charts
from selfcal.report.drawing import draw
from selfcal.report.graph_plot import plot_graph
from selfcal.report.image_plots import plot_image
from selfcal.report.minima_plots import minima_figure, plot_ladder, plot_residuals, plot_surface
from selfcal.report.track_plots import plot_closures, plot_neighbours

if TYPE_CHECKING:
    from selfcal.gains.table import Gains

__all__ = [
    "minima_figure",
    "plot_closures",
    "plot_gains",
    "plot_graph",
    "plot_image",
    "plot_ladder",
    "plot_margin",
    "plot_neighbours",
    "plot_residuals",
    "plot_surface",
]


def plot_gains(
    gains: Gains,
    ax: Axes | None = None,
    *,
    quantity: str = "phase",
    against: str = "auto",
    antennas: Sequence[int] | None = None,
    windows: Sequence[int] | None = None,
) -> Axes:
    """Draw the unflagged gains, in one small panel for each antenna. The panels share the one set of axes.

    Parameters
    ----------
    gains : Gains
        From `selfcal.solve` or `selfcal.read_gains`.
    ax : matplotlib.axes.Axes, optional
        As for `plot_ladder`.
    quantity : "phase", "amplitude", "delay", "tec" or "rate"
    against : "time", "frequency" or "auto"
        "auto" is whichever has more solutions.
    antennas, windows : sequence of int, optional
        Indices of those to show. By default all, with the windows drawn over each other.
    """
    return draw(gain_charts.antenna_gains(gains, quantity, against=against, antennas=antennas, windows=windows), ax)


def plot_margin(
    gains: Gains, ax: Axes | None = None, *, against: str = "auto", windows: Sequence[int] | None = None
) -> Axes:
    """Draw the margin of each solution, marked by its verdict. See `plot_gains`."""
    return draw(gain_charts.margins(gains, against=against, windows=windows), ax)
