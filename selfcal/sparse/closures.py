"""Closure phases and closure amplitudes: measures of fit that no gain can change."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from selfcal.phase.trees import grow_trees
from selfcal.sparse.averages import Averages

LEAST_SIGNAL = 3.0
"""Below this signal-to-noise ratio, the errors of a phase and of the logarithm of an amplitude are not Gaussian."""


@dataclass(frozen=True)
class ClosureFit:
    """The root of the chi-square for each independent closure phase and closure amplitude; NaN if there is none."""

    phase: float
    amplitude: float


def closure_fit(data: Averages, model: np.ndarray, variance: np.ndarray) -> ClosureFit:
    """Compare a model's visibilities with the data, given the variance of each real component.

    All the triangles and quadrangles are used, with their covariance. That is the same as taking out of the logarithm
    of data over model whatever the stations can explain.
    """
    totals, signal = np.zeros((2, 2)), np.abs(data.vis) / np.sqrt(variance)
    usable = (signal > LEAST_SIGNAL) & (model != 0)
    for interval in np.unique(data.interval[usable]):
        own = np.flatnonzero(usable & (data.interval == interval))
        ratio, (first, second) = (
            data.vis[own] / model[own],
            (np.eye(data.antennas)[each[own]] for each in (data.antenna1, data.antenna2)),
        )
        phase = np.angle(ratio * np.exp(-1j * (first - second) @ _tree_phases(ratio, signal[own], first - second)))
        for total, values, design in zip(
            totals, (phase, np.log(np.abs(ratio))), (first - second, first + second), strict=True
        ):
            loops = linalg.null_space((design * signal[own, None]).T, rcond=1e-9)
            total += np.sum(((values * signal[own]) @ loops) ** 2), loops.shape[1]
    return ClosureFit(*(math.sqrt(squares / count) if count else math.nan for squares, count in totals))


def triangles(data: Averages) -> Iterator[tuple[tuple[int, int, int], np.ndarray]]:
    """Yield each triangle i < j < k that has data, with the indices of ij, jk and ik at each time, (3, time)."""
    index = np.full((data.antennas, data.antennas, len(data.time)), -1)
    index[data.antenna1, data.antenna2, data.interval] = np.arange(len(data))
    for i, j, k in zip(*np.nonzero(np.einsum("ijt,jkt,ikt->ijk", *3 * [index >= 0])), strict=True):
        sides = index[[i, j, i], [j, k, k]]
        yield (int(i), int(j), int(k)), sides[:, (sides >= 0).all(axis=0)]


def closure_phases(vis: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return np.angle(vis[sides[0]] * vis[sides[1]] * vis[sides[2]].conj())


def _tree_phases(ratio: np.ndarray, weight: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Give the stations' phases that the strongest spanning tree implies, so that no closure phase wraps needlessly."""
    first, second = design.argmax(axis=1), design.argmin(axis=1)
    return grow_trees(first, second, weight[None], np.angle(ratio)[None], design.shape[1])[0][0]
