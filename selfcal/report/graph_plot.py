"""One interval's baselines as a graph, with its spanning tree and its closure phases."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from selfcal.report import style
from selfcal.report.labels import number, offenders, short_names

if TYPE_CHECKING:
    from selfcal.phase.minima import Minima

_MOST_LINES = 2100
_MOST_OFFENDERS = 30
_ALL_LABELLED = 10  # baselines
_WORST_LABELLED = 4
_LEVEL_NAMES = 20  # more antennas than this are named along the radii
_MOST_NAMES = 100


def plot_graph(minima: Minima, ax: Axes | None = None, *, names: Sequence[str] | None = None) -> Axes:
    """Draw the array as a graph: its spanning tree, and the baselines whose closure phase reaches 90 degrees.

    A line's width follows its weight w. Each baseline outside the tree closes one loop, whose closure phase and
    order it carries. Of more than 10 baselines, the four with most weight times closure phase are labelled, and
    of more than 20 antennas only those that offend.
    `names` label the antennas, which are otherwise numbered from 0. See `plot_ladder`.
    """
    axes = style.new_axes(270, 270, left=15, bottom=25) if ax is None else ax
    first, second, closing, weights = minima.antenna1, minima.antenna2, minima.closure_baselines, minima.weights
    tree = np.setdiff1d(np.flatnonzero(weights), closing)
    paths = _paths_from_root(first[tree], second[tree])
    order, few = list(paths), len(paths) <= _LEVEL_NAMES
    angle = np.zeros(minima.solution.group.size)
    angle[order] = np.pi / 2 - 2 * np.pi * (np.arange(len(order)) - 0.5) / len(order)
    place = np.column_stack([np.cos(angle), np.sin(angle)])
    ends = np.stack([place[first], place[second]], axis=1)
    widths = (0.2 + 0.8 * weights / weights.max()) * np.clip(24 / len(order), 1.2, 4)

    bad = offenders(minima)
    worst = closing[bad[:_MOST_OFFENDERS]]
    count = str(bad.size) if bad.size == worst.size else f"worst {worst.size} of {bad.size}"
    rest = np.setdiff1d(closing, worst)
    handles = []
    for edges, colour, dashes, label, share in (
        (rest[: rest.size * (rest.size <= _MOST_LINES)], style.PALE, "-", "closure", min(1, 8 / len(order))),
        (worst, style.VERMILION, "--", f"offending ({count})", 1),
        (tree, style.BLUE, "-", "tree", 1),
    ):
        if edges.size:
            lines = LineCollection(list(ends[edges]), color=colour, ls=dashes, lw=share * widths[edges], label=label)
            handles.append(axes.add_collection(lines))
    style.points(
        axes, place[order, 0], place[order, 1], style.INK, size=float(np.clip(200 / len(order), 1.5, 7)), zorder=3
    )

    everything = np.count_nonzero(weights) <= _ALL_LABELLED
    notes = {edge: f"w {weights[edge]:.2g}" for edge in tree if everything}
    harmful = np.argsort(-weights[closing] * np.abs(minima.closure_phases)) if few else bad
    for k in harmful[: None if everything else _WORST_LABELLED]:
        edge, phase = closing[k], np.degrees(minima.closure_phases[k])
        loop = len(paths[first[edge]] ^ paths[second[edge]]) + 1
        notes[edge] = f"{number(round(phase, int(abs(phase) < 10)))}°\norder {loop}, w {weights[edge]:.2g}"
    _label_edges(axes, [(ends[edge], text) for edge, text in notes.items()])

    labels, size = short_names(names, angle.size), float(np.clip(440 / len(order), 4.5, style.SMALL))
    named = order if len(order) <= _MOST_NAMES else []
    for antenna in named:
        east, turn = place[antenna, 0] > 0, np.degrees(angle[antenna])
        look: dict[str, Any] = {"ha": "left" if east else "right", "va": "center", "rotation_mode": "anchor"}
        x, y = (1.09 if few else 1.06) * place[antenna]
        axes.text(
            x, y, labels[antenna], size=size, rotation=0 if few else turn + 180 * (not east), **look, **style.PLAIN
        )
    reach = 1.12 + 0.0075 * size * max((len(labels[antenna]) for antenna in named), default=0)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
    style.caption(axes, f"{len(order)} antennas, {np.count_nonzero(weights)} baselines")
    style.legend(axes, handles, drop=0)
    return axes


def _label_edges(ax: Axes, notes: Sequence[tuple[np.ndarray, str]]) -> None:
    """Put each text on its line: at the middle, or wherever is furthest from crossings and earlier texts."""
    taken = [np.zeros(2)]
    box = {"fc": style.WHITE, "ec": "none", "alpha": 0.85, "pad": 1}
    for (start, end), text in notes:
        spots = start + np.array([0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8])[:, None] * (end - start)
        room = np.abs((spots[:, None] - np.array(taken)) / [0.65, 0.22]).max(axis=2).min(axis=1)
        taken.append(spot := spots[np.minimum(room, 1).argmax()])
        ax.text(spot[0], spot[1], text, ha="center", va="center", size=style.SMALL - 1, bbox=box, zorder=4)


def _paths_from_root(first: np.ndarray, second: np.ndarray) -> dict[int, frozenset[int]]:
    """The antennas on the way to each of a forest. Placed around a circle in this order, no baselines cross."""
    neighbours: dict[int, list[int]] = {}
    for i, j in zip(first.tolist(), second.tolist(), strict=True):
        neighbours.setdefault(i, []).append(j)
        neighbours.setdefault(j, []).append(i)
    paths: dict[int, frozenset[int]] = {}
    stack = [(antenna, frozenset[int]()) for antenna in sorted(neighbours, reverse=True)]
    while stack:
        antenna, path = stack.pop()
        if antenna not in paths:
            paths[antenna] = path | {antenna}
            stack += [(other, paths[antenna]) for other in sorted(neighbours[antenna], reverse=True)]
    return paths
