"""The views of one interval's minima: ladder, cost surface and residuals, and all of them in one figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from selfcal.phase.problem import arc
from selfcal.report import panels, style
from selfcal.report.graph_plot import plot_graph
from selfcal.report.labels import number, printable, rms_degrees, short_names
from selfcal.report.landscape import MOST_MINIMA, Plane, chord_minima, landmarks, plane
from selfcal.report.track_plots import antennas_in_doubt, plot_neighbours

if TYPE_CHECKING:
    from selfcal.phase.minima import Minima

_LABELS_HIGH = 21  # so many labels fit one above another
_TURNS_AS_NUMBERS, _TURNS_AS_SIGNS = 6, 21
_RESIDUAL_ROWS = 15
_LANDMARKS = {"best": (style.WHITE, "o"), "rival": (style.ORANGE, "s"), "arc minimum": (style.PALE, "^")}


def minima_figure(
    minima: Minima, names: Sequence[str] | None, title: str, neighbours: tuple[Any, Any, float, Any] | None = None
) -> Figure:
    """Draw the ladder, the surface, the graph and the residuals in one figure.

    `neighbours` is the ``(time, phases, now, candidates)`` of `plot_neighbours`, which is then drawn below them.
    """
    shown = antennas_in_doubt(neighbours[3]) if neighbours else np.zeros(0, int)
    floor = panels.BELOW + panels.block_height(shown.size) + panels.ABOVE if shown.size else 0
    figure = style.sheet(panels.LEFT + panels.WIDTH + panels.RIGHT, floor + 620, printable(title))
    room = max(_room_for_baselines(minima, names) - 75, 0)
    plot_ladder(minima, figure.place(55, floor + 365, 310, 235))
    plot_surface(minima, figure.place(440, floor + 365, 235, 235))
    plot_graph(minima, figure.place(55, floor + 25, 265, 265), names=names)
    plot_residuals(minima, figure.place(440 + room, floor + 55, 275 - room, 235), names=names)
    if neighbours and shown.size:
        labels = short_names(names, shown.max() + 1)
        plot_neighbours(*neighbours, names, panels.block(figure, [labels[k] for k in shown], panels.BELOW))
    return figure


def plot_ladder(minima: Minima, ax: Axes | None = None) -> Axes:
    """Draw the best arc minima and the chord minima that they refine to as rungs, with the linked pairs joined.

    Each arc minimum has its index in `minima`, and its whole turns on the closure baselines. Of more than 6 closure
    baselines only the signs are given, and of more than 21 on how many there is a turn.

    Parameters
    ----------
    minima : Minima
        From `selfcal.find_minima`.
    ax : matplotlib.axes.Axes, optional
        By default those of a new figure, which pyplot does not know of: save it with ``ax.figure.savefig``.
    """
    axes = style.new_axes(310, 235) if ax is None else ax
    shown, (chords, which) = minima[:MOST_MINIMA], chord_minima(minima)
    left = rms_degrees(np.array([item.arc_cost for item in shown]))
    right = rms_degrees(np.array([chord.cost for chord in chords]))
    low, high = right.min(), max(left.max(initial=0), right.max())
    room = max(0.08 * (high - low), 0.01)
    low, high = low - room, high + room

    handles = []
    for linked, colour, dashes, width in ((False, style.GREY, "--", 0.8), (True, style.VERMILION, "-", 1.8)):
        steps = [[(0.64, left[k]), (0.76, right[which[k]])] for k, item in enumerate(shown) if item.linked == linked]
        lines = LineCollection(steps, color=colour, ls=dashes, lw=width, label="linked" if linked else "refines to")
        handles += [axes.add_collection(lines)] if steps else []
    axes.hlines(left, 0.56, 0.64, style.INK, lw=1.5)
    axes.hlines(right, 0.76, 0.84, style.BLUE, lw=1.5)
    arcs = [f"{k}:  {_turns(item.ambiguity)}  {left[k]:.2f}°" for k, item in enumerate(shown)]
    for levels, texts, rung, x in ((left, arcs, 0.56, 0.53), (right, [f"{level:.2f}°" for level in right], 0.84, 0.87)):
        heights = _spread(levels, low, high)
        leaders = [[(rung, level), (x, y)] for level, y in zip(levels, heights, strict=True)]
        axes.add_collection(LineCollection(leaders, color=style.PALE, lw=0.5))
        for y, text in zip(heights, texts, strict=True):
            axes.text(x, y, text, ha="right" if x < rung else "left", va="center", size=style.SMALL - 0.5)

    title = "Minima" if minima.complete else "Minima found (there may be others)"
    if len(minima) > MOST_MINIMA:
        title = f"Best {MOST_MINIMA} of {len(minima)} minima" + ("" if minima.complete else " found")
    axes.set(xlim=(0, 1), ylim=(low, high))
    axes.set_xticks([0.3, 0.6, 0.8], ["minimum: (turns)", "arc", "chord"])
    axes.tick_params(bottom=False)
    axes.locator_params("y", nbins=5)
    style.caption(axes, title, y="rms residual (°)")
    style.legend(axes, handles, drop=16)
    return axes


def plot_surface(minima: Minima, ax: Axes | None = None) -> Axes:
    """Draw the chord cost on the plane of antenna phases that passes through the best three minima.

    A distance on the plane is the rms, over the antennas, of the change of phase. The contours crowd between a rival
    and the pass that parts it from the best, so that even a shallow pit shows. See `plot_ladder`.
    """
    axes = style.new_axes(235, 235, right=65) if ax is None else ax
    cut = plane(minima)
    levels = _levels(cut)
    colours = colormaps["viridis"](np.linspace(0, 1, len(levels) - 1))
    filled = axes.contourf(cut.x, cut.y, cut.height, levels, colors=colours)
    style.colour_bar(axes, filled, "rms chord residual (°)", list(levels[::3]))
    handles = {}
    for mark, x, y in cut.marked:
        colour, marker = _LANDMARKS[mark.name]
        handles[mark.name] = style.points(axes, [x], [y], colour, marker, 5, mec=style.INK, label=mark.name)
        text = ("" if mark.index is None else f"{mark.index}: ") + f"{rms_degrees(mark.cost):.2f}°"
        above = style.shifted(axes, axes.transData, 0, -20 if mark.name == "best" else 15)
        box = {"fc": style.WHITE, "ec": "none", "alpha": 0.8, "pad": 1}
        axes.text(x, y, text, transform=above, ha="center", size=style.SMALL - 1, bbox=box)
    axes.set_aspect("equal")
    axes.locator_params(nbins=5)
    labels = "rms change of antenna phases (°)", "rms change at right angles (°)"
    style.caption(axes, "Cost on a plane through the best", *labels)
    style.legend(axes, list(handles.values()))
    return axes


def plot_residuals(minima: Minima, ax: Axes | None = None, *, names: Sequence[str] | None = None) -> Axes:
    """Draw the residuals of the best minimum beside those of its rival, or else of the next arc minimum.

    Of a large array, the baselines on which they differ most are shown. See `plot_graph`.
    """
    axes = style.new_axes(275, 235, left=_room_for_baselines(minima, names)) if ax is None else ax
    pair = landmarks(minima)[:2]
    used = np.flatnonzero(minima.weights)
    difference = arc(pair[0].residuals - pair[1].residuals) if len(pair) > 1 else pair[0].residuals
    rows = used[np.argsort(-(minima.weights * difference**2)[used], kind="stable")[:_RESIDUAL_ROWS]]
    rows = rows[np.argsort(-minima.weights[rows], kind="stable")]
    height, handles = -np.arange(rows.size), []
    axes.axvline(0, color=style.GREY, lw=0.6)
    for mark, colour, marker, shift in zip(pair, (style.BLUE, style.VERMILION), "os", (0.17, -0.17), strict=False):
        values, at = np.degrees(mark.residuals[rows]), height + shift * (len(pair) - 1)
        label = mark.name + ("" if mark.index is None else f" ({mark.index})") + f", {rms_degrees(mark.cost):.2f}° rms"
        axes.hlines(at, 0, values, colour, lw=1.2)
        handles.append(style.points(axes, values, at, colour, marker, 4.5, label=label))
    labels = short_names(names, minima.solution.group.size)
    which = "differ most" if len(pair) > 1 else "fit worst"
    title = "Residuals" if rows.size == used.size else f"The {rows.size} baselines that {which}"
    style.caption(axes, title, "phase residual (°)", "baseline, heaviest first")
    axes.tick_params(left=False)
    baselines = [f"{labels[minima.antenna1[k]]}\N{EN DASH}{labels[minima.antenna2[k]]}" for k in rows]
    axes.set_yticks(height, baselines, **style.PLAIN)
    axes.set(xlim=(-190, 190), ylim=(0.4 - rows.size, 0.6), xticks=range(-180, 181, 90))
    style.legend(axes, handles)
    return axes


def _room_for_baselines(minima: Minima, names: Sequence[str] | None) -> float:
    """The points that the names of baselines take, left of their axes."""
    return 35 + 10.5 * max(map(len, short_names(names, minima.solution.group.size)))


def _turns(turns: np.ndarray) -> str:
    if turns.size <= _TURNS_AS_NUMBERS:
        return f"({' '.join(map(number, turns))})"
    if turns.size <= _TURNS_AS_SIGNS:
        return "(" + "".join("·+\N{MINUS SIGN}"[sign] for sign in np.sign(turns)) + ")"
    return f"(on {np.count_nonzero(turns)} of {turns.size})"


def _spread(levels: np.ndarray, low: float, high: float) -> np.ndarray:
    """Heights for the labels of levels, moved apart where they would overlap."""
    step = (high - low) / _LABELS_HIGH
    below, order = step * np.arange(len(levels)), np.argsort(levels, kind="stable")
    heights = np.minimum(np.maximum.accumulate(levels[order] - below), high - step * (len(levels) - 0.4)) + below
    return heights[np.argsort(order)]


def _levels(cut: Plane) -> np.ndarray:
    """Contours that crowd at the bottom, and again between the rival and the highest point on the way to it."""
    low = min(cut.height.min(), float(rms_degrees(cut.marked[0][0].cost)))
    high = max(cut.height.max(), low + 1e-3)
    for rival, x, _ in cut.marked[1:2]:
        floor = float(rms_degrees(rival.cost))
        ridge = cut.height[np.abs(cut.y).argmin(), (cut.x >= 0) & (cut.x <= x)].max(initial=low)
        if rival.name == "rival" and floor < ridge < high:
            # The rival's own height is no level: its pit would then be a point.
            pit = floor + (ridge - floor) * np.array([0.15, 0.3, 0.5, 0.7, 0.9])
            beneath = np.linspace(low, pit[0], 4 if floor - low > 0.3 * (ridge - floor) else 2)[:-1]
            return np.r_[beneath, pit, ridge + (high - ridge) * np.linspace(0, 1, 8)[1:] ** 1.5]
    return low + (high - low) * np.linspace(0, 1, 16) ** 2
