"""The four views of one interval's minima: ladder, cost surface, graph and residuals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from selfcal.phase.problem import arc
from selfcal.phase.trees import offending, residuals_of
from selfcal.report import chart as c
from selfcal.report.chart import Axis, Chart, Lines, Points, Raster, Text

if TYPE_CHECKING:
    from selfcal.phase.minima import Minima

_RUNGS = 12
_LABELS_HIGH = 28  # so many labels fit one above another
_SAME_MINIMUM = 1e-3  # radians of residual
_SURFACE_POINTS = 81
_SURFACE_BANDS = 16
_SURFACE_BLOCK = 4096  # baselines at a time
_IN_PLANE = 0.05  # a direction this near the first, for its length, spans no plane
_MOST_LINES = 2100
_MOST_OFFENDERS = 30
_LEVEL_NAMES = 20  # more antennas than this are named along the radii
_MOST_NAMES = 100
_RESIDUAL_ROWS = 15


@dataclass(frozen=True, eq=False)
class _Landmark:
    name: str
    cost: float
    phases: np.ndarray
    residuals: np.ndarray


def rms_degrees(cost: float | np.ndarray) -> np.ndarray:
    """A cost as people read it."""
    return np.degrees(np.sqrt(cost))


def all_views(minima: Minima, names: Sequence[str] | None = None) -> list[Chart]:
    """The four charts, in the order in which to read them."""
    return [ladder(minima), surface(minima), graph(minima, names), residuals(minima, names)]


def ladder(minima: Minima) -> Chart:
    """Arc minima on the left and chord minima on the right, each joined to where its refinement leads."""
    shown, chords = minima[:_RUNGS], _chord_minima(minima)
    left = rms_degrees(np.array([item.arc_cost for item in shown]))
    right = rms_degrees(np.array([chord.cost for chord in chords]))
    ends = right[[_which(minima, chords, item.refined_residuals) for item in shown]]
    linked = np.array([item.linked for item in shown], bool)
    low, high = c.padded(right.min(), max(left.max(initial=0), right.max()), 0.08)
    marks: list[Points | Lines | Text] = [
        Lines(0.38, left[~linked], 0.62, ends[~linked], c.GREY, 0.8, dashed=True, label="refines to"),
        Lines(0.38, left[linked], 0.62, ends[linked], c.VERMILION, 1.8, label="linked"),
        Lines(0.18, left, 0.38, left, c.INK, 1.5),
        Lines(0.62, right, 0.82, right, c.BLUE, 1.5),
    ]
    for levels, x, align in ((left, 0.16, "right"), (right, 0.84, "left")):
        last = -np.inf
        for level in levels:
            if level - last > (high - low) / _LABELS_HIGH:
                marks.append(Text(x, level, f"{level:.2f}°", align))
                last = level
    title = "Minima" if minima.complete else "Minima found (there may be others)"
    if len(minima) > _RUNGS:
        title = f"Best {_RUNGS} of {len(minima)} minima" + ("" if minima.complete else " found")
    x_axis = Axis("", 0, 1, [(0.28, "arc cost"), (0.72, "chord cost")])
    ticks = [tick for tick in c.round_numbers(low, high) if tick[0] >= 0]
    return Chart(title, x_axis, Axis("rms residual (°)", low, high, ticks), marks)


def surface(minima: Minima) -> Chart:
    """The chord cost on the plane through the best minimum and the next two."""
    best, *others = _landmarks(minima)
    solved = minima.solution.group >= 0
    axes: list[np.ndarray] = []
    marked = [(best.name, 0.0, 0.0)]
    # If minima are too few to span a plane, moves of the most weakly tied antennas complete it.
    degree = np.bincount(np.r_[minima.antenna1, minima.antenna2], np.tile(minima.weights, 2), solved.size)
    weakest = np.flatnonzero(solved)[np.argsort(degree[solved], kind="stable")[:2]]
    moves = [(other.name, other.phases - best.phases) for other in others]
    for name, move in [*moves, *(("", 1.0 * (np.arange(solved.size) == antenna)) for antenna in weakest)]:
        move = _shortest(move, solved)
        rest = move - sum((axis @ move) * axis for axis in axes)
        if len(axes) < 2 and np.linalg.norm(rest) > _IN_PLANE * np.linalg.norm(move):
            axes.append(rest / np.linalg.norm(rest))
            marked.append((name, axes[0] @ move, axes[1] @ move if len(axes) > 1 else 0.0))
    axes += [np.zeros(solved.size)] * (2 - len(axes))
    places = np.array([place[1:] for place in marked if place[0]])
    half = max(0.8 * np.ptp(places, axis=0).max(), np.pi)
    x, y = (places.min(axis=0) + places.max(axis=0))[:, None] / 2 + np.linspace(-half, half, _SURFACE_POINTS)

    # Along a plane each baseline's phasor factorises, so the whole grid is one matrix product.
    total = np.zeros((y.size, x.size))
    used = np.flatnonzero(minima.weights)
    for block in np.split(used, range(_SURFACE_BLOCK, used.size, _SURFACE_BLOCK)):
        along, up = (axis[minima.antenna1[block]] - axis[minima.antenna2[block]] for axis in axes)
        phasors = minima.weights[block] * np.exp(1j * (best.residuals[block] - np.outer(y, up)))
        total += (phasors @ np.exp(-1j * np.outer(along, x))).real
    height = rms_degrees(np.maximum(2 - 2 * total, 0))
    low, high = height.min(), max(height.max(), height.min() + 1e-3)
    # Half the colours go to the lowest quarter of the range, where the minima are.
    ticks = [(np.sqrt(max(value - low, 0) / (high - low)), text) for value, text in c.round_numbers(low, high)]
    raster = Raster(np.sqrt((height - low) / (high - low)), c.VIRIDIS, ticks, "rms chord residual (°)", _SURFACE_BANDS)

    to_rms = np.degrees(1 / np.sqrt(solved.sum()))
    styles = {"best": (c.WHITE, "o"), "rival": (c.ORANGE, "s"), "arc minimum": (c.PALE, "^")}
    marks = []
    for name, (colour, marker) in reversed(styles.items()):
        across, upward = to_rms * np.array([place[1:] for place in marked if place[0] == name]).reshape(-1, 2).T
        marks.append(Points(across, upward, colour, marker, 7, edge=c.INK, label=name))
    x_axis = Axis("rms change of antenna phases (°)", *to_rms * x[[0, -1]])
    y_axis = Axis("rms change at right angles (°)", *to_rms * y[[0, -1]])
    return Chart("Cost on a plane through the best", x_axis, y_axis, marks, (230, 230), raster, square=True)


def graph(minima: Minima, names: Sequence[str] | None = None) -> Chart:
    """Antennas on a circle, with the spanning tree, the other baselines and those that offend."""
    first, second, closing = minima.antenna1, minima.antenna2, minima.closure_baselines
    tree = np.setdiff1d(np.flatnonzero(minima.weights), closing)
    order = _depth_first(first[tree], second[tree])
    angle = np.zeros(minima.solution.group.size)
    angle[order] = np.pi / 2 - 2 * np.pi * (np.arange(len(order)) - 0.5) / len(order)
    x, y = np.cos(angle), np.sin(angle)

    def lines(edges: np.ndarray, colour: str, width: float, label: str, *, dashed: bool = False) -> Lines:
        i, j = first[edges], second[edges]
        return Lines(x[i], y[i], x[j], y[j], colour, width, dashed, label)

    bad = offenders(minima)
    count = str(bad.size) if bad.size <= _MOST_OFFENDERS else f"worst {_MOST_OFFENDERS} of {bad.size}"
    few = len(order) <= _LEVEL_NAMES
    rest = np.setdiff1d(closing, closing[bad[:_MOST_OFFENDERS]])
    marks: list[Points | Lines | Text] = [
        lines(rest[: rest.size * (rest.size <= _MOST_LINES)], c.PALE, min(0.9, 9 / len(order)), "closure"),
        lines(closing[bad[:_MOST_OFFENDERS]], c.VERMILION, 1.5 if few else 0.9, f"offending ({count})", dashed=True),
        lines(tree, c.BLUE, 2.2 if few else 1.3, "tree"),
        Points(x[order], y[order], c.INK, size=float(np.clip(200 / len(order), 1.5, 7))),
    ]
    labels = c.short_names(names, angle.size)
    size = float(np.clip(440 / len(order), 4.5, c.FONT - 1))
    for antenna in order if len(order) <= _MOST_NAMES else ():
        east, turn = x[antenna] > 0, np.degrees(angle[antenna])
        slant = 0.0 if few else turn if east else turn + 180
        reach = 1.09 if few else 1.06
        align = "left" if east else "right"
        marks.append(Text(reach * x[antenna], reach * y[antenna], labels[antenna], align, size, slant))
    edge = 1.12 + 0.0075 * size * max(len(labels[antenna]) for antenna in order) * (len(order) <= _MOST_NAMES)
    axis = Axis("", -edge, edge, [])
    title = f"{len(order)} antennas, {np.count_nonzero(minima.weights)} baselines"
    return Chart(title, axis, axis, marks, (260, 260), square=True, frame=False)


def residuals(minima: Minima, names: Sequence[str] | None = None) -> Chart:
    """The residuals of the best minimum beside those of the next, on the baselines where they differ most."""
    pair = _landmarks(minima)[:2]
    used = np.flatnonzero(minima.weights)
    difference = arc(pair[0].residuals - pair[1].residuals) if len(pair) > 1 else pair[0].residuals
    rows = used[np.argsort(-(minima.weights * difference**2)[used], kind="stable")[:_RESIDUAL_ROWS]]
    rows = rows[np.argsort(-minima.weights[rows], kind="stable")]
    height = -np.arange(rows.size)
    marks: list[Points | Lines | Text] = [Lines(0, -rows.size + 0.4, 0, 0.6, c.GREY, 0.6)]
    for mark, colour, marker, shift in zip(pair, (c.BLUE, c.VERMILION), "os", (0.17, -0.17), strict=False):
        values, at = np.degrees(mark.residuals[rows]), height + shift * (len(pair) - 1)
        label = f"{mark.name}, {rms_degrees(mark.cost):.2f}° rms"
        marks += [Lines(0, at, values, at, colour, 1.2), Points(values, at, colour, marker, 4.5, label=label)]
    labels = c.short_names(names, minima.solution.group.size)
    ends = zip(height, minima.antenna1[rows], minima.antenna2[rows], strict=True)
    ticks = [(float(at), f"{labels[i]}\N{EN DASH}{labels[j]}") for at, i, j in ends]
    which = "differ most" if len(pair) > 1 else "fit worst"
    title = "Residuals" if rows.size == used.size else f"The {rows.size} baselines that {which}"
    x_axis = Axis("phase residual (°)", -190, 190, [(value, c.number(value)) for value in range(-180, 181, 90)])
    return Chart(title, x_axis, Axis("baseline, heaviest first", -rows.size + 0.4, 0.6, ticks), marks)


def offenders(minima: Minima) -> np.ndarray:
    """Indices into the closure baselines of those that offend, by falling weight times closure phase."""
    bad = np.flatnonzero(offending(minima.closure_phases))
    harm = minima.weights[minima.closure_baselines[bad]] * np.abs(minima.closure_phases[bad])
    return bad[np.argsort(-harm, kind="stable")]


def _chord_minima(minima: Minima) -> list[_Landmark]:
    """The distinct chord minima that the solver or the ladder's refinements reached, best first."""
    solution = minima.solution
    found = [(solution.cost, solution.phases)]
    found += [(solution.rival_cost, solution.rival_phases)] if np.isfinite(solution.rival_cost) else []
    found += [(item.refined_chord_cost, item.refined_phases) for item in minima[:_RUNGS]]
    distinct: list[_Landmark] = []
    for cost, phases in sorted(found, key=lambda pair: pair[0]):
        errors = residuals_of(minima.antenna1, minima.antenna2, minima.baseline_phases, phases)
        if all(_apart(minima, errors, other.residuals) > _SAME_MINIMUM for other in distinct):
            distinct.append(_Landmark("rival" if distinct else "best", cost, phases, errors))
    return distinct


def _landmarks(minima: Minima) -> list[_Landmark]:
    """The chord minima, then the arc minima that are linked to none, but for the best, which lies beside its own."""
    arcs = [item for item in minima[1:_RUNGS] if not item.linked]
    return _chord_minima(minima) + [_Landmark("arc minimum", a.chord_cost, a.phases, a.residuals) for a in arcs]


def _apart(minima: Minima, one: np.ndarray, other: np.ndarray) -> float:
    return float(np.abs(arc(one - other))[minima.weights > 0].max())


def _which(minima: Minima, chords: list[_Landmark], errors: np.ndarray) -> int:
    return int(np.argmin([_apart(minima, errors, chord.residuals) for chord in chords]))


def _shortest(move: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """The same change of phases with whole turns and the common offset taken out."""
    turned = arc(move - np.angle(np.exp(1j * move[solved]).sum()))
    return solved * (turned - turned[solved].mean())


def _depth_first(first: np.ndarray, second: np.ndarray) -> list[int]:
    """The antennas of a forest in an order in which, placed around a circle, none of its baselines cross."""
    neighbours: dict[int, list[int]] = {}
    for i, j in zip(first.tolist(), second.tolist(), strict=True):
        neighbours.setdefault(i, []).append(j)
        neighbours.setdefault(j, []).append(i)
    order, stack = [], sorted(neighbours, reverse=True)
    while stack:
        if (antenna := stack.pop()) in neighbours:
            order.append(antenna)
            stack += sorted(neighbours.pop(antenna), reverse=True)
    return order
