"""The residuals over the noise, against uv distance, time, frequency and antenna."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from selfcal.quality.noise import Noise
from selfcal.quality.statistics import Statistics
from selfcal.quality.table import Table, ratio

UV_BINS = 30
MOST_POINTS = 256


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each is (2, point): where, and the rms of the residuals over that of the noise.

    Residuals are averaged over each window and time range first, which shows errors that single samples hide; but
    those against frequency are of single samples. Units are wavelengths, MJD seconds, Hz and the antenna's index.
    """

    distance: np.ndarray
    time: np.ndarray
    frequency: np.ndarray
    antenna: np.ndarray


def averaged_power(cells: Table, noise: Noise, column: str = "sum") -> np.ndarray:
    """Give the power of each cell's mean over that of its noise."""
    return ratio(np.abs(cells[column]) ** 2, 2 * cells["weight"] * noise.continuum[cells["group"]])


def profiles(statistics: Statistics, noise: Noise) -> Profiles:
    cells, squares = statistics.cells, averaged_power(statistics.cells, noise)
    length, ends = cells["length"] / cells["weight"], np.r_[cells["low"], cells["high"]]
    ring = (np.sqrt(ratio(length, length.max())) * UV_BINS).astype(int).clip(max=UV_BINS - 1)
    time = statistics.bins.start[cells["range"]]
    spectra = [
        (
            statistics.frequencies[group],
            ratio(table["power"].sum(0), 2 * table["count"].sum(0) * noise.continuum[group]),
        )
        for group, table in statistics.spectra.items()
    ]
    whole = cells.by("group")
    spectra += [
        (statistics.frequencies[group], ratio(np.array([power]), 2 * count * noise.continuum[group]))
        for group, power, count in zip(whole["group"], whole["power"], whole["count"], strict=True)
        if len(statistics.frequencies[group]) == 1
    ]
    frequency, of_channels = np.concatenate([np.zeros((2, 0)), *map(np.array, spectra)], axis=1)
    frequency, of_channels = frequency[of_channels > 0], of_channels[of_channels > 0]
    return Profiles(
        _binned(ring, length, squares),
        _binned(_ranks(time), time, squares),
        _binned(_ranks(frequency), frequency, of_channels),
        _binned(ends, ends, np.tile(squares, 2)),
    )


def _ranks(values: np.ndarray) -> np.ndarray:
    distinct, index = np.unique(values, return_inverse=True)
    return index * min(len(distinct), MOST_POINTS) // max(len(distinct), 1)


def _binned(index: np.ndarray, where: np.ndarray, squares: np.ndarray) -> np.ndarray:
    count = np.bincount(index)
    place, mean = (np.bincount(index, values)[count > 0] / count[count > 0] for values in (where, squares))
    return np.stack([place, np.sqrt(mean)])
