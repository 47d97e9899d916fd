"""The residuals over the noise, against uv distance, time, frequency and antenna."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from selfcal.report import chart as c
from selfcal.report.chart import Axis, Chart, Lines, Points, Text
from selfcal.report.content import Residuals

_SIZE = (330.0, 130.0)
_WAVELENGTHS = ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1.0, ""))
_LONGEST_GAP = 0.3  # of the whole span: a longer gap in time or frequency would squeeze the points out of sight
_NAMED = 3  # antennas, at most
_STANDS_OUT = 1.3  # times the median antenna


def residual_charts(residuals: Residuals, names: Sequence[str]) -> list[Chart]:
    """Give the charts that have points, all with the same logarithmic scale."""
    curves = residuals.distance, residuals.time, residuals.frequency, residuals.antenna
    distance, time, frequency, antenna = (each[:, np.isfinite(each).all(axis=0) & (each[1] > 0)] for each in curves)
    values = np.log10(np.concatenate([[0.7, 2.0], distance[1], time[1], frequency[1], antenna[1]]))
    low, high = c.padded(values.min(), values.max(), 0.08)
    steps = (1, 1.5, 2, 3, 5, 7) if high - low < 1 else (1, 2, 5) if high - low < 2.5 else (1,)
    decades = range(int(np.floor(low)), int(high) + 1, int((high - low) // 7) + 1)
    ticks = [(power + np.log10(step), c.number(step * 10.0**power)) for power in decades for step in steps]
    scale = Axis("rms over the noise", low, high, [tick for tick in ticks if low <= tick[0] <= high])

    def chart(title: str, label: str, x: np.ndarray, y: np.ndarray, *texts: Text) -> Chart:
        x, ticks = _without_gaps(x) if title in ("time", "frequency") else (x, None)
        start, end = c.padded(x.min(), x.max())
        noise = Lines(start, 0.0, end, 0.0, c.GREY, dashed=True)
        marks: list[Points | Lines | Text] = [noise, Points(x, np.log10(y), c.BLUE, size=3.5), *texts]
        return Chart(f"Against {title}", Axis(label, start, end, ticks), scale, marks, _SIZE)

    charts = []
    if distance.size:
        size, prefix = next(each for each in _WAVELENGTHS if distance[0].max() >= each[0] or each[0] == 1)
        charts.append(chart("uv distance", f"uv distance ({prefix}λ)", distance[0] / size, distance[1]))
    if time.size:
        size, unit = (3600, "hours") if np.ptp(time[0]) > 7200 else (60, "minutes")
        charts.append(chart("time", f"{unit} from the start", (time[0] - time[0].min()) / size, time[1]))
    if frequency.size:
        size, unit = (1e9, "GHz") if frequency[0].max() >= 1e9 else (1e6, "MHz")
        charts.append(chart("frequency", f"frequency ({unit})", frequency[0] / size, frequency[1]))
    if antenna.size:
        labels, worst = c.short_names(names, int(antenna[0].max()) + 1), np.argsort(-antenna[1])[:_NAMED]
        texts = [
            Text(index, np.log10(value), f"{labels[int(index)]}  " if right else f"  {labels[int(index)]}", side)
            for index, value in antenna[:, worst].T
            for right, side in [(True, "right") if index > antenna[0].mean() else (False, "left")]
            if value > _STANDS_OUT * np.median(antenna[1])
        ]
        charts.append(chart("antenna", "antenna number", antenna[0], antenna[1], *texts))
    return charts


def _without_gaps(x: np.ndarray) -> tuple[np.ndarray, c.Ticks | None]:
    """Shorten the long gaps between ascending values, and if there were any, mark where each piece begins."""
    steps = np.diff(x)
    gaps = steps > _LONGEST_GAP * np.ptp(x)
    if len(x) < 5 or not gaps.any() or not steps[~gaps].sum():
        return x, None
    shown = np.r_[0, np.cumsum(np.where(gaps, 0.25 * steps[~gaps].sum(), steps))]
    marked = {0, len(x) - 1, *np.flatnonzero(gaps), *(np.flatnonzero(gaps) + 1)}
    return shown, [(float(shown[index]), c.number(x[index], 4)) for index in sorted(marked)]
