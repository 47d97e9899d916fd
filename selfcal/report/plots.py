"""The public figures. Each takes matplotlib axes, or makes a figure of its own, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from selfcal.report import gain_charts, minima_charts
from selfcal.report.drawing import draw

if TYPE_CHECKING:
    from selfcal.gains.table import Gains
    from selfcal.phase.minima import Minima


def plot_ladder(minima: Minima, ax: Axes | None = None) -> Axes:
    """Draw the best arc minima and the chord minima that they refine to as rungs, with the linked pairs joined.

    Parameters
    ----------
    minima : Minima
        From `selfcal.find_minima`.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure, which pyplot does not know of: save it with ``ax.figure.savefig``.
    """
    return draw(minima_charts.ladder(minima), ax)


def plot_surface(minima: Minima, ax: Axes | None = None) -> Axes:
    """Draw the chord cost on the plane of antenna phases that passes through the best three minima.

    A distance on the plane is the rms, over the antennas, of the change of phase. See `plot_ladder`.
    """
    return draw(minima_charts.surface(minima), ax)


def plot_graph(minima: Minima, ax: Axes | None = None, *, names: Sequence[str] | None = None) -> Axes:
    """Draw the array as a graph: its spanning tree, and the baselines whose closure phase reaches 90 degrees.

    `names` label the antennas, which are otherwise numbered from 0. See `plot_ladder`.
    """
    return draw(minima_charts.graph(minima, names), ax)


def plot_residuals(minima: Minima, ax: Axes | None = None, *, names: Sequence[str] | None = None) -> Axes:
    """Draw the residuals of the best minimum beside those of its rival, or else of the next arc minimum.

    Of a large array, the baselines on which they differ most are shown. See `plot_graph`.
    """
    return draw(minima_charts.residuals(minima, names), ax)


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
