"""Where one interval's minima lie, and the chord cost on a plane through the best of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from selfcal.phase.problem import arc
from selfcal.phase.trees import residuals_of
from selfcal.report.labels import rms_degrees

if TYPE_CHECKING:
    from selfcal.phase.minima import Minima

MOST_MINIMA = 12
_SAME_MINIMUM = 1e-3  # radians of residual
_SURFACE_POINTS = 121
_SURFACE_BLOCK = 4096  # baselines at a time
_IN_PLANE = 0.05  # a direction this near the first, for its length, spans no plane


@dataclass(frozen=True, eq=False)
class Landmark:
    """The "best" chord minimum, a "rival" or an "arc minimum". `index` is the first listed minimum that leads to it."""

    name: str
    cost: float
    phases: np.ndarray
    residuals: np.ndarray
    index: int | None = None


@dataclass(frozen=True, eq=False)
class Plane:
    """The rms chord residual `height` (y, x), and the landmarks with their x and y. All are in degrees."""

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    marked: list[tuple[Landmark, float, float]]


def chord_minima(minima: Minima) -> tuple[list[Landmark], list[int]]:
    """The distinct chord minima that the solver or the refinements reached, best first, and each refinement's."""
    solution, listed = minima.solution, minima[:MOST_MINIMA]
    found = [(solution.cost, solution.phases)]
    found += [(solution.rival_cost, solution.rival_phases)] if np.isfinite(solution.rival_cost) else []
    found += [(item.refined_chord_cost, item.refined_phases) for item in listed]
    distinct: list[Landmark] = []

    def apart(errors: np.ndarray) -> list[float]:
        return [np.abs(arc(errors - other.residuals))[minima.weights > 0].max() for other in distinct]

    for cost, phases in sorted(found, key=lambda pair: pair[0]):
        errors = residuals_of(minima.antenna1, minima.antenna2, minima.baseline_phases, phases)
        if min(apart(errors), default=np.inf) > _SAME_MINIMUM:
            distinct.append(Landmark("rival" if distinct else "best", cost, phases, errors))
    ends = [int(np.argmin(apart(item.refined_residuals))) for item in listed]
    return [replace(each, index=ends.index(k) if k in ends else None) for k, each in enumerate(distinct)], ends


def landmarks(minima: Minima) -> list[Landmark]:
    """The chord minima, then the arc minima that are linked to none, but for the best, which lies beside its own."""
    return chord_minima(minima)[0] + [
        Landmark("arc minimum", item.chord_cost, item.phases, item.residuals, index)
        for index, item in enumerate(minima[1:MOST_MINIMA], 1)
        if not item.linked
    ]


def plane(minima: Minima) -> Plane:
    """The plane through the best minimum, at the origin, the next, on the x axis, and a third."""
    best, *others = landmarks(minima)
    solved = minima.solution.group >= 0
    axes: list[np.ndarray] = []
    marked = [(best, 0.0, 0.0)]
    # If minima are too few to span a plane, moves of the most weakly tied antennas complete it.
    degree = np.bincount(np.r_[minima.antenna1, minima.antenna2], np.tile(minima.weights, 2), solved.size)
    weakest = np.flatnonzero(solved)[np.argsort(degree[solved], kind="stable")[:2]]
    moves = [(other, other.phases - best.phases) for other in others]
    for other, move in [*moves, *((None, 1.0 * (np.arange(solved.size) == antenna)) for antenna in weakest)]:
        move = _shortest(move, solved)
        rest = move - sum((axis @ move) * axis for axis in axes)
        if len(axes) < 2 and np.linalg.norm(rest) > _IN_PLANE * np.linalg.norm(move):
            axes.append(rest / np.linalg.norm(rest))
            marked += [(other, axes[0] @ move, axes[1] @ move if len(axes) > 1 else 0.0)] if other else []
    axes += [np.zeros(solved.size)] * (2 - len(axes))
    places = np.array([place[1:] for place in marked])
    half = max(0.8 * np.ptp(places, axis=0).max(), np.pi)
    x, y = (places.min(axis=0) + places.max(axis=0))[:, None] / 2 + np.linspace(-half, half, _SURFACE_POINTS)

    # Along a plane each baseline's phasor factorises, so the whole grid is one matrix product.
    total = np.zeros((y.size, x.size))
    used = np.flatnonzero(minima.weights)
    for block in np.split(used, range(_SURFACE_BLOCK, used.size, _SURFACE_BLOCK)):
        along, up = (axis[minima.antenna1[block]] - axis[minima.antenna2[block]] for axis in axes)
        phasors = minima.weights[block] * np.exp(1j * (best.residuals[block] - np.outer(y, up)))
        total += (phasors @ np.exp(-1j * np.outer(along, x))).real
    to_rms = np.degrees(1 / np.sqrt(solved.sum()))
    marked = [(mark, to_rms * across, to_rms * upward) for mark, across, upward in marked]
    return Plane(to_rms * x, to_rms * y, rms_degrees(np.maximum(2 - 2 * total, 0)), marked)


def _shortest(move: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """The same change of phases with whole turns and the common offset taken out."""
    turned = arc(move - np.angle(np.exp(1j * move[solved]).sum()))
    return solved * (turned - turned[solved].mean())
