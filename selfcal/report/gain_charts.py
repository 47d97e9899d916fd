"""The views of a gain table: each antenna's gains, and the margins and verdicts."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.gains.table import Gains, Solutions
from selfcal.phase.verdict import Verdict
from selfcal.report import chart as c
from selfcal.report.chart import Axis, Chart, Lines, Points, Text
from selfcal.report.labels import HANDS, utc

_WIDTH = 680.0
_MOST_COLUMNS = 8
_MOST_POINTS = 80_000
_UNCHANGED = 1e-4
_COINCIDE = 0.02  # of a gain: about a degree
_FILLED = (0.93, 0.76)  # the share of its cell that a panel takes, across and up
_TIME_UNITS = ((3 * 86_400, 86_400, "days"), (3 * 3600, 3600, "h"), (300, 60, "min"), (-1, 1, "s"))
_SLOPES = {"delay": ("Delays", 1e9, "ns"), "tec": ("TECs", 1.0, "TECU"), "rate": ("Rates", 1e12, "ps/s")}
"""The title of each, and its unit on the axis."""
_QUANTITIES = ("phase", "amplitude", *_SLOPES)
_VERDICT_STYLES = {
    Verdict.CLEAR: (c.BLUE, "o"),
    Verdict.AMBIGUOUS: (c.ORANGE, "^"),
    Verdict.UNPROVEN: (c.VERMILION, "x"),
}


def contents(gains: Gains) -> list[str]:
    """Which of phase, amplitude, delay, tec, rate and margin a table has anything to say about."""
    good = np.concatenate([part.gain[~part.flag & np.isfinite(part.gain)] for part in gains.solutions])
    amplitudes = bool((np.abs(np.abs(good) - 1) > _UNCHANGED).any())
    slopes = {name: any(getattr(part, name) is not None for part in gains.solutions) for name in _SLOPES}
    phases = bool((np.abs(np.angle(good)) > _UNCHANGED).any()) or not (amplitudes or any(slopes.values()))
    held = {"phase": phases, "amplitude": amplitudes, **slopes, "margin": _has_verdicts(gains.solutions)}
    return [name for name in held if held[name]]


def view(
    gains: Gains,
    name: str,
    *,
    against: str = "auto",
    antennas: Sequence[int] | None = None,
    windows: Sequence[int] | None = None,
) -> Chart:
    """The chart of one of the quantities that `contents` names."""
    if name not in (*_QUANTITIES, "margin"):
        raise UsageError(f"Cannot show {name!r}. Choose from {', '.join(_QUANTITIES)} and margin.")
    if name == "margin":
        return margins(gains, against=against, windows=windows)
    return antenna_gains(gains, name, against=against, antennas=antennas, windows=windows)


def antenna_gains(
    gains: Gains,
    quantity: str = "phase",
    *,
    against: str = "auto",
    antennas: Sequence[int] | None = None,
    windows: Sequence[int] | None = None,
) -> Chart:
    """One small panel for each antenna that has an unflagged gain, all on the same scales."""
    if quantity not in _QUANTITIES:
        raise UsageError(f"Cannot plot {quantity!r}. Choose phase or amplitude, or delay, tec or rate.")
    parts = _selected(gains, windows)
    values = [getattr(part, quantity if quantity in _SLOPES else "gain") for part in parts]
    if any(each is None for each in values):
        raise DataError(f"The table holds no {quantity}. It has: {', '.join(contents(gains))}.")
    abscissae, x_label = _abscissae(parts, against)
    good = [~part.flag & np.isfinite(part.gain) for part in parts]
    shown = np.flatnonzero(np.any([mask.any(axis=(0, 1, 3)) for mask in good], axis=0))
    shown = shown if antennas is None else shown[np.isin(shown, antennas)]
    if not shown.size:
        raise DataError("Every selected gain is flagged, so there is nothing to plot. Select more, or lower --minsnr.")

    hands: Sequence[str] = HANDS if any(part.gain.shape[3] > 1 for part in parts) else ("",)
    if len(hands) > 1 and all(map(_hands_coincide, values, parts)):  # one would hide the other
        hands, good = ("both hands",), [mask[..., :1] for mask in good]
    stride = -(-sum(np.count_nonzero(mask[:, :, shown]) for mask in good) // _MOST_POINTS)
    samples = []
    for drawn, mask, abscissa in zip(values, good, abscissae, strict=True):
        panel, hand, time, channel = (index[::stride] for index in mask[:, :, shown].transpose(2, 3, 0, 1).nonzero())
        samples.append((panel, hand, abscissa[time, channel], drawn[time, channel, shown[panel], hand]))
    panel, hand, x, gain = map(np.concatenate, zip(*samples, strict=True))
    if quantity in _SLOPES:
        title, scale, unit = _SLOPES[quantity]
        y, y_label = gain * scale, f"{quantity.replace('tec', 'TEC')} ({unit})"
    else:
        y = np.angle(gain, deg=True) if quantity == "phase" else np.abs(gain)
        title, y_label = f"Gain {quantity}s", "gain phase (°)" if quantity == "phase" else "gain amplitude"

    columns = min(math.ceil(math.sqrt(shown.size) - 0.5), _MOST_COLUMNS)
    rows = -(-shown.size // columns)
    x_low, x_high = c.padded(x.min(), x.max())
    y_low, y_high = c.padded(y.min(), y.max(), 0.08)
    y_ticks = c.round_numbers(y_low, y_high, 3)
    if quantity == "phase" and np.abs(y).max() > 90:
        y_low, y_high, y_ticks = -200, 200, [(value, c.number(value)) for value in (-180, 0, 180)]

    def across(column: np.ndarray | int, value: np.ndarray | float) -> np.ndarray:
        return np.asarray(column + _FILLED[0] * (value - x_low) / (x_high - x_low))

    def up(row: np.ndarray | int, value: np.ndarray | float) -> np.ndarray:
        return np.asarray(-row + _FILLED[1] * (value - y_low) / (y_high - y_low))

    row, column = np.divmod(np.arange(shown.size), columns)
    left, right, bottom, top = column, column + _FILLED[0], -row, _FILLED[1] - row
    marks: list[Points | Lines | Text] = [
        Lines(left, np.stack([bottom, top]), right, np.stack([bottom, top]), c.PALE, 0.6),
        Lines(np.stack([left, right]), bottom, np.stack([left, right]), top, c.PALE, 0.6),
    ]
    size = float(np.clip(1.6 * _WIDTH / columns / math.sqrt(x.size / shown.size) / 8, 1.1, 4.0))
    for index, colour, marker in zip(range(len(hands)), (c.BLUE, c.ORANGE), "os", strict=False):
        own, label = hand == index, hands[index]
        at = across(column[panel[own]], x[own]), up(row[panel[own]], y[own])
        marks.append(Points(*at, colour, marker, size, label=label))
    names = c.short_names(gains.metadata.antenna_names, parts[0].gain.shape[2])
    marks += [Text(left[k], top[k] + 0.4 * (1 - _FILLED[1]), names[shown[k]], "left") for k in range(shown.size)]

    x_ticks = c.round_numbers(x_low, x_high, 6 if columns < 4 else 3)
    x_axis = Axis(x_label, -0.01, columns, [(float(across(k, v)), text) for k in range(columns) for v, text in x_ticks])
    y_axis = Axis(y_label, 0.99 - rows, 1, [(float(up(k, v)), text) for k in range(rows) for v, text in y_ticks])
    title += f" (one point in {stride})" if stride > 1 else ""
    return Chart(title, x_axis, y_axis, marks, (_WIDTH, rows * max(58.0, 300 / columns)), frame=False)


def margins(gains: Gains, *, against: str = "auto", windows: Sequence[int] | None = None) -> Chart:
    """The margin of each solution, marked by its verdict."""
    parts = [part for part in _selected(gains, windows) if part.quality is not None]
    if not _has_verdicts(parts):
        raise DataError(
            "The table holds no verdicts: another program wrote it. Plot its phases, or solve with selfcal."
        )
    abscissae, x_label = _abscissae(parts, against)
    samples = [
        (np.broadcast_to(abscissa[..., None], q.margin.shape).ravel(), q.margin.ravel(), q.verdict.ravel())
        for abscissa, q in zip(abscissae, (part.quality for part in parts), strict=True)
        if q is not None
    ]
    x, margin, verdict = map(np.concatenate, zip(*samples, strict=True))
    margin = np.maximum(np.nan_to_num(margin), -1)  # that of the arc cost has no lower bound
    x_axis = Axis(x_label, *c.padded(x.min(), x.max(), 0.02))
    marks: list[Points | Lines | Text] = [Lines(x_axis.start, 0, x_axis.end, 0, c.GREY, 0.6, dashed=True)]
    for kind, (colour, marker) in _VERDICT_STYLES.items():
        own = np.flatnonzero(verdict == kind)
        label = f"{kind.label} ({own.size})"
        own = own[:: own.size // _MOST_POINTS + 1]
        size = float(np.clip(70 / math.sqrt(own.size + 1), 2.0, 4.0 if kind is Verdict.CLEAR else 6.0))
        marks.append(Points(x[own], margin[own], colour, marker, size, label=label))
    y_axis = Axis("margin", *c.padded(min(margin.min(), 0), 1))
    return Chart("Margin and verdict of each solution", x_axis, y_axis, marks, (_WIDTH, 130))


def _has_verdicts(parts: Sequence[Solutions]) -> bool:
    return any(part.quality is not None and part.quality.verdict.any() for part in parts)


def _hands_coincide(values: np.ndarray, part: Solutions) -> bool:
    alike = np.abs(values - values[..., :1]) <= _COINCIDE * np.abs(values)
    return bool((part.flag == part.flag[..., :1]).all() and (alike | part.flag).all())


def _selected(gains: Gains, windows: Sequence[int] | None) -> list[Solutions]:
    parts = [part for part in gains.solutions if part.time.size and (windows is None or part.window in windows)]
    if not parts:
        known = ", ".join(str(part.window) for part in gains.solutions) or "none"
        raise DataError(f"The table has no solutions in the selected windows. It has: {known}.")
    return parts


def _abscissae(parts: Sequence[Solutions], against: str) -> tuple[list[np.ndarray], str]:
    """A (time, frequency) array of positions for each part, and the label of their axis."""
    if against not in ("auto", "time", "frequency"):
        raise UsageError(f"Cannot plot against {against!r}. Choose time or frequency.")
    times, channels = np.max([part.gain.shape[:2] for part in parts], axis=0)
    if against == "frequency" or (against == "auto" and channels > times):
        scale, unit = (1e9, "GHz") if max(part.frequency.max() for part in parts) >= 1e9 else (1e6, "MHz")
        return [np.broadcast_to(part.frequency / scale, part.gain.shape[:2]) for part in parts], f"frequency ({unit})"
    start = math.floor(min(part.time.min() for part in parts))
    span = max(part.time.max() for part in parts) - start
    scale, unit = next((scale, unit) for least, scale, unit in _TIME_UNITS if span > least)
    positions = [np.broadcast_to((part.time[:, None] - start) / scale, part.gain.shape[:2]) for part in parts]
    return positions, f"time since {utc(start)} ({unit})"
