"""The views of a gain table: each antenna's gains, and the margins and verdicts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator
from matplotlib.transforms import Bbox

from selfcal.errors import DataError, UsageError
from selfcal.gains.table import Gains
from selfcal.phase.verdict import Verdict
from selfcal.report import gain_tracks, panels, style
from selfcal.report.gain_tracks import MOST_POINTS, QUANTITIES, SLOPES, Abscissa, Antennas, Tracks
from selfcal.report.labels import printable, short_names
from selfcal.report.panels import ABOVE, BELOW, LEFT, RIGHT, WIDTH, Panels

_MARGINS_HIGH = 130.0
_RIVAL = "close rival"
_VERDICT_STYLES = {
    Verdict.CLEAR: (style.BLUE, "o"),
    Verdict.AMBIGUOUS: (style.ORANGE, "^"),
    Verdict.UNPROVEN: (style.VERMILION, "x"),
    Verdict.DROPPED: (style.PURPLE, "D"),
    Verdict.CHOSEN: (style.GREEN, "s"),
}


@dataclass
class _Scales:
    """What is on some panels already. Each of `tables` is a label, and a name and a handle for each hand."""

    quantity: str
    abscissa: Abscissa
    y_label: str
    titles: list[list[str]]
    tables: list[tuple[str, dict[str, Line2D]]]
    rival: Line2D | None = None


def plot_gains(
    gains: Gains,
    ax: Any = None,
    *,
    quantity: str = "phase",
    against: str = "auto",
    antennas: Antennas = None,
    windows: Sequence[int] | None = None,
    label: str | None = None,
    relative_to: Gains | None = None,
) -> Axes | Panels:
    """Draw the unflagged gains, on one axes for each antenna. Phases that have a close rival are ringed.

    Parameters
    ----------
    gains : Gains
        From `selfcal.solve` or `selfcal.read_gains`.
    ax : optional
        By default a new figure is made. One axes is drawn on if there is one antenna, and is otherwise divided among
        them. A sequence of axes takes one antenna each. Given the axes or the result of an earlier call, the gains are
        drawn over those of the antennas that it shows, with its origin of time and its units.
    quantity : "phase", "amplitude", "delay", "tec" or "rate"
    against : "time", "frequency" or "auto"
        "auto" is whichever has more solutions.
    antennas : name, index or sequence of them, optional
        By default all that have an unflagged gain.
    windows : sequence of int, optional
        By default all, drawn over each other.
    label : str, optional
        For the legend.
    relative_to : Gains, optional
        Divide by this table's gains that are nearest in time and frequency, on the same reference antenna. Delays,
        TECs and rates are subtracted.

    Returns
    -------
    Axes or Panels
        The axes of one antenna, or a list of several that also takes a name as index. Both have a `figure`.
    """
    if quantity not in QUANTITIES:
        raise UsageError(f"Cannot plot {quantity!r}. Choose phase or amplitude, or delay, tec or rate.")
    parts = gain_tracks.selected(gains, windows, relative_to)
    if quantity in SLOPES and any(getattr(part, quantity) is None for part in parts):
        held = f"It has: {', '.join(gain_tracks.contents(gains))}."
        raise DataError(
            f"The table holds no {quantity}. {held}" if relative_to is None else f"A table has no {quantity}."
        )
    names, abscissa = gain_tracks.chosen_antennas(gains, parts, antennas), Abscissa.of(parts, against)
    block = panels.earlier_panels(ax) or panels.panels_for(ax, names, same_y=True)
    y_label = _y_label(quantity, divided=relative_to is not None)
    scales = block.scales = block.scales or _Scales(quantity, abscissa, y_label, [[key] for key in block.names], [])
    if quantity != scales.quantity or against not in ("auto", scales.abscissa.against):
        raise UsageError(f"These axes show {scales.quantity} against {scales.abscissa.against}. Use others.")

    places = _places(block, ax, names, asked=antennas is not None)
    keys = gain_tracks.antenna_keys(gains)
    found = gain_tracks.tracks(parts, quantity, [keys.index(name) for name in places], scales.abscissa)
    size = _dot(found, len(places), block.columns)
    used = sum(len(own) for _, own in scales.tables)
    for index, (name, place) in enumerate(places.items()):
        scales.titles[place] += [name] * (name not in scales.titles[place])
        hands, rival = _draw(block[place], found, index, size, used)
        scales.rival = rival or scales.rival
    scales.tables.append((printable(label or ""), hands))

    _set_limits(
        block, Bbox.union([each.dataLim for each in block if each.lines and np.isfinite(each.dataLim.x0)]), quantity
    )
    titles = [", ".join(short_names(each, len(each))) for each in scales.titles]
    block.label(titles, scales.abscissa.label + _thinned(found), scales.y_label, _handles(scales), same_y=True)
    return block.squeezed()


def plot_margin(
    gains: Gains, ax: Axes | None = None, *, against: str = "auto", windows: Sequence[int] | None = None
) -> Axes:
    """Draw the margin of each solution, marked by its verdict, on one axes. See `plot_gains`."""
    parts = gain_tracks.selected(gains, windows)
    if not gain_tracks.has_verdicts(parts):
        raise DataError(
            "The table holds no verdicts: another program wrote it. Plot its phases, or solve with selfcal."
        )
    abscissa = Abscissa.of(parts, against)
    samples = [
        (np.broadcast_to(abscissa(part)[..., None], q.margin.shape).ravel(), q.margin.ravel(), q.verdict.ravel())
        for part in parts
        if (q := part.quality) is not None
    ]
    x, margin, verdict = map(np.concatenate, zip(*samples, strict=True))
    margin = np.maximum(np.nan_to_num(margin), -1)  # that of the arc cost has no lower bound
    axes = style.new_axes(WIDTH, _MARGINS_HIGH) if ax is None else ax
    axes.axhline(0, color=style.GREY, lw=0.6, ls="--")
    handles = []
    for kind, (colour, marker) in _VERDICT_STYLES.items():
        if count := (own := np.flatnonzero(verdict == kind)).size:
            own = own[:: count // MOST_POINTS + 1]
            size = float(np.clip(70 / math.sqrt(own.size + 1), 2.0, 4.0 if kind is Verdict.CLEAR else 6.0))
            label = f"{kind.label} ({count})"
            handles.append(style.points(axes, x[own], margin[own], colour, marker, size, label=label))
    axes.set_ylim(min(margin.min(), 0) - 0.05, 1.05)
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    style.caption(axes, "Margin and verdict of each solution", abscissa.label, "margin")
    style.legend(axes, handles)
    return axes


def gains_figure(
    tables: Sequence[tuple[str | None, Gains, Antennas]], shown: Sequence[str], title: str, **options: Any
) -> Figure:
    """Draw several quantities one above another. Each table has a label and its antennas, and is drawn over the last.

    The margins are those of the first table. `options` are `against`, `windows` and `relative_to`.
    """
    if unknown := [name for name in shown if name not in (*QUANTITIES, "margin")]:
        raise UsageError(f"Cannot show {unknown[0]!r}. Choose from {', '.join(QUANTITIES)} and margin.")
    relative_to, names = options.pop("relative_to", None), []
    for _, gains, antennas in tables:
        names += gain_tracks.chosen_antennas(
            gains, gain_tracks.selected(gains, options.get("windows"), relative_to), antennas
        )
    names = list(dict.fromkeys(names))
    heights = [
        BELOW + ABOVE + (_MARGINS_HIGH if name == "margin" else panels.block_height(len(names))) for name in shown
    ]
    figure = style.sheet(LEFT + WIDTH + RIGHT, sum(heights), printable(title))
    for index, name in enumerate(shown):
        bottom = sum(heights[index + 1 :]) + BELOW
        if name == "margin":
            plot_margin(tables[0][1], figure.place(LEFT, bottom, WIDTH, _MARGINS_HIGH), **options)
            continue
        block = panels.block(figure, names, bottom, same_y=True)
        holding = [each for each in tables if name not in SLOPES or name in gain_tracks.contents(each[1])]
        for label, gains, antennas in holding or tables:
            plot_gains(gains, block, quantity=name, antennas=antennas, label=label, relative_to=relative_to, **options)
    return figure


def gains_at_a_glance(gains: Gains, quantity: str) -> Figure:
    """Draw what `plot_gains` does in a fraction of its time: one panel is an axes, and the rest borrow its scales."""
    parts, keys = gain_tracks.selected(gains, None), gain_tracks.antenna_keys(gains)
    names, abscissa = gain_tracks.chosen_antennas(gains, parts, None), Abscissa.of(parts, "auto")
    found = gain_tracks.tracks(parts, quantity, [keys.index(name) for name in names], abscissa)
    height, columns = panels.block_height(len(names)), panels.shape(len(names))[1]
    figure = style.sheet(LEFT + WIDTH + RIGHT, BELOW + height + ABOVE)
    boxes = np.array(panels.boxes(len(names), WIDTH, height, same_y=True)) * [WIDTH, height, WIDTH, height]
    corner = boxes[(len(names) - 1) // columns * columns]
    ax = figure.place(LEFT, BELOW, *corner[2:])
    _set_limits([ax], Bbox([[found.x.min(), found.y.min()], [found.x.max(), found.y.max()]]), quantity)
    ax.xaxis.set_major_locator(MaxNLocator(panels.tick_count(corner[2]), steps=[1, 2, 5, 10]))
    ax.tick_params(labelsize=style.SMALL, length=2.5)

    # Each panel's points are moved by its place in the block, measured in the units of the one axes.
    shifts = (boxes[:, :2] - corner[:2]) / corner[2:]
    moves = (shifts * ax.viewLim.size)[found.panel]
    moved = Tracks(
        0 * found.panel, found.hand, found.x + moves[:, 0], found.y + moves[:, 1], found.rival, found.hands, 1
    )
    hands, rival = _draw(ax, moved, 0, _dot(found, len(names), columns), 0, clip_on=False)
    levels = [(y - ax.viewLim.y0) / ax.viewLim.height for y in ax.get_yticks()]
    rules = [shift + np.array([[0, y], [1, y]]) for shift in shifts for y in levels if 0 < y < 1]
    frames = [shift + np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) for shift in shifts]
    for lines, colour in ((rules, "#e8e8e8"), (frames, style.GREY)):
        drawn = LineCollection(lines, color=colour, lw=0.5, transform=ax.transAxes, clip_on=False, zorder=1)
        ax.add_collection(drawn, autolim=False)
    above = style.shifted(ax, ax.transAxes, 0, 3)
    for (x, y), name in zip(shifts, short_names(names, len(names)), strict=True):
        ax.text(x, y + 1, name, size=style.SMALL, transform=above, **style.PLAIN)
    frame, y_label = panels.frame_of(figure, LEFT, BELOW, WIDTH, height), _y_label(quantity, divided=False)
    panels.label_block(ax, frame, abscissa.label + _thinned(found), y_label)
    style.legend(ax, _handles(_Scales(quantity, abscissa, y_label, [], [("", hands)], rival)), frame=frame)
    return figure


def _places(block: Panels, ax: Any, names: list[str], *, asked: bool) -> dict[str, int]:
    """The panel of each antenna. One antenna goes on the one panel that is given, whichever it shows already."""
    offered = [block.index(ax)] if isinstance(ax, Axes) and ax in block else range(len(block))
    if len(offered) == len(names) == 1:
        return {names[0]: offered[0]}
    known = {block.names[place]: place for place in offered}
    missing = [name for name in names if name not in known]
    if missing and (asked or missing == names):
        raise UsageError(f"These axes have no panel for the antenna {missing[0]}. Name it in the first call too.")
    return {name: known[name] for name in names if name in known}


def _dot(found: Tracks, count: int, columns: int) -> float:
    return float(np.clip(0.2 * WIDTH / columns / math.sqrt(found.x.size / count + 1), 1.1, 4.0))


def _draw(
    ax: Axes, found: Tracks, panel: int, size: float, used: int, **look: Any
) -> tuple[dict[str, Line2D], Line2D | None]:
    """Draw one panel's points, in the colours after those `used`. Give each hand's line, and that of the rings."""
    hands, own = {}, found.panel == panel
    for hand, name in enumerate(found.hands):
        colour, marker = (each[(used + hand) % len(each)] for each in (style.COLOURS, style.MARKERS))
        mine = own & (found.hand == hand)
        hands[name] = style.points(ax, found.x[mine], found.y[mine], colour, marker, size, **look)
    if not (close := own & found.rival).any():
        return hands, None
    ring = {"mec": style.VERMILION, "label": _RIVAL, "zorder": 3}
    return hands, style.points(ax, found.x[close], found.y[close], "none", "o", size + 4, **ring, **look)


def _set_limits(axes: Sequence[Axes], extent: Bbox, quantity: str) -> None:
    """Give all panels the same scales."""
    beside = 0.05 * extent.width or 0.5
    above = 0.08 * extent.height if extent.height > 1e-6 * abs(extent.y1) else max(0.08 * abs(extent.y1), 0.5)
    wraps = quantity == "phase" and max(-extent.y0, extent.y1) > 90
    for ax in axes:
        ax.set_xlim(extent.x0 - beside, extent.x1 + beside)
        ax.set_ylim((-200, 200) if wraps else (extent.y0 - above, extent.y1 + above))
        ax.yaxis.set_major_locator(FixedLocator([-180, 0, 180]) if wraps else MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(useOffset=False)


def _handles(scales: _Scales) -> list[Line2D]:
    handles = []
    for index, (label, hands) in enumerate(scales.tables):
        table = label or (f"table {index + 1}" if len(scales.tables) > 1 else "")
        for hand, line in hands.items():
            line.set_label(", ".join(filter(None, (table, hand))))
            handles += [line] * bool(table or hand)
    return handles + ([scales.rival] if scales.rival else [])


def _y_label(quantity: str, *, divided: bool) -> str:
    if quantity in SLOPES:
        return ("difference of " if divided else "") + SLOPES[quantity][1]
    if quantity == "phase":
        return "phase difference (°)" if divided else "gain phase (°)"
    return "amplitude ratio" if divided else "gain amplitude"


def _thinned(found: Tracks) -> str:
    return f", one point in {found.stride}" if found.stride > 1 else ""
