"""The residuals over the noise, against uv distance, time, frequency and antenna."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from selfcal.report import style
from selfcal.report.content import Residuals
from selfcal.report.labels import number, short_names, uv_unit

_LONGEST_GAP = 0.3  # of the whole span: a longer gap in time or frequency would squeeze the points out of sight
_NAMED = 3  # antennas, at most
_STANDS_OUT = 1.3  # times the median antenna


def residual_figure(residuals: Residuals, names: Sequence[str]) -> Figure | None:
    """Draw the profiles that have points, all with the same logarithmic scale."""
    curves = residuals.distance, residuals.time, residuals.frequency, residuals.antenna
    distance, time, frequency, antenna = (each[:, np.isfinite(each).all(axis=0) & (each[1] > 0)] for each in curves)
    views = []
    if distance.size:
        size, unit = uv_unit(distance[0].max())
        views.append(("uv distance", f"uv distance ({unit})", distance[0] / size, distance[1]))
    if time.size:
        size, unit = (3600, "hours") if np.ptp(time[0]) > 7200 else (60, "minutes")
        views.append(("time", f"{unit} from the start", (time[0] - time[0].min()) / size, time[1]))
    if frequency.size:
        size, unit = (1e9, "GHz") if frequency[0].max() >= 1e9 else (1e6, "MHz")
        views.append(("frequency", f"frequency ({unit})", frequency[0] / size, frequency[1]))
    if antenna.size:
        views.append(("antenna", "antenna number", antenna[0], antenna[1]))
    if not views:
        return None

    values = np.concatenate([[0.7, 2.0], *(view[3] for view in views)])
    room = (values.max() / values.min()) ** 0.08
    low, high, rows = values.min() / room, values.max() * room, (len(views) + 1) // 2
    figure, ticks = style.sheet(790, 185 * rows), _ticks(low, high)
    for index, (name, label, x, y) in enumerate(views):
        ax = figure.place(50 + 395 * (index % 2), 38 + 185 * (rows - 1 - index // 2), 330, 125)
        ax.set_yscale("log", subs=[])
        ax.set_yticks(ticks, map(number, ticks))
        ax.minorticks_off()
        ax.set_ylim(low, high)
        ax.locator_params("x", nbins=5, steps=[1, 2, 5, 10], integer=name == "antenna")
        ax.axhline(1, color=style.GREY, lw=1, ls="--")
        style.points(ax, _without_gaps(ax, x) if name in ("time", "frequency") else x, y, style.BLUE, size=3.5)
        style.caption(ax, f"Against {name}", label, "rms over the noise")
    if antenna.size:
        labels = short_names(names, int(antenna[0].max()) + 1)
        for place, value in antenna[:, np.argsort(-antenna[1])[:_NAMED]].T:
            if value > _STANDS_OUT * np.median(antenna[1]):
                side, shift = ("right", -5) if place > antenna[0].mean() else ("left", 5)
                beside = style.shifted(ax, ax.transData, shift, -3)
                ax.text(place, value, labels[int(place)], ha=side, size=style.SMALL, transform=beside, **style.PLAIN)
    return figure


def _ticks(low: float, high: float) -> list[float]:
    decades = np.log10(high / low)
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1 else (1, 2, 5) if decades < 2.5 else (1,)
    powers = range(int(np.floor(np.log10(low))), int(np.log10(high)) + 1, int(decades // 7) + 1)
    return [tick for power in powers for step in steps if low <= (tick := step * 10.0**power) <= high]


def _without_gaps(ax: Axes, x: np.ndarray) -> np.ndarray:
    """Shorten the long gaps between ascending values, and if there were any, mark where each piece begins."""
    steps = np.diff(x)
    gaps = steps > _LONGEST_GAP * np.ptp(x)
    if len(x) < 5 or not gaps.any() or not steps[~gaps].sum():
        return x
    shown = np.r_[0, np.cumsum(np.where(gaps, 0.25 * steps[~gaps].sum(), steps))]
    marked = sorted({0, len(x) - 1, *np.flatnonzero(gaps), *(np.flatnonzero(gaps) + 1)})
    ax.set_xticks(shown[marked], [number(value, 4) for value in x[marked]])
    return shown
