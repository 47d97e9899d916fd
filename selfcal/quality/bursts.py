"""Bursts in the channels of lines. No model describes those, so a sample is compared with its neighbours in time."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from imaging.noise import SIGMA_PER_MAD
from selfcal.quality.bins import SHORTEST_RANGE, Bins
from selfcal.quality.faults import WILD
from selfcal.quality.flagging import GAIN_ERROR, Flagged
from selfcal.quality.samples import of_residuals
from selfcal.quality.statistics import CELL
from selfcal.quality.table import Table, join, ratio
from selfcal.visibilities import Chunk
from selfcal.workspace.screen import RowFlags

FLARE = 1.5  # where the typical baseline is this much brighter than usual in every channel of a line, it has flared


def flag_bursts(chunks: Iterable[Chunk], bins: Bins, lines: dict[int, np.ndarray], variances: np.ndarray) -> Flagged:
    """Flag amplitudes far above the median of their baseline, channel and time range. `variances` is by group."""
    held: dict[tuple[int, int, int], list[Table]] = defaultdict(list)
    for samples in of_residuals(lambda each: each, (chunk for chunk in chunks if chunk.window in lines), None, None):
        chunk = samples.chunk
        size, weight = (values[:, :, lines[chunk.window]] for values in (np.abs(samples.residual), samples.weight))
        columns = {"size": np.where(weight.any(axis=0), size.max(axis=0), np.nan), "weight": weight.max(axis=0)}
        held[chunk.source, chunk.rows.setup, chunk.window].append(
            Table(bins.labels(chunk) | {"number": chunk.rows.number}, columns)
        )
    found = Flagged()
    for (source, setup, window), parts in held.items():
        rows = join(parts)
        wild = _stand_out(rows, ratio(variances[rows["group"][0]], rows["weight"], np.inf))
        if (some := wild.any(axis=1)).any():
            flags = np.zeros((some.sum(), len(lines[window])), bool)
            flags[:, lines[window]] = wild[some]
            found.flags[source, setup].append(RowFlags(rows["number"][some], np.packbits(flags, axis=1)))
    return found


def _stand_out(rows: Table, variance: np.ndarray) -> np.ndarray:
    size = rows["size"]
    usual = _medians(size, rows.index(*CELL))
    scatter = SIGMA_PER_MAD * _medians(np.abs(size - usual), rows.index(*CELL))
    brighter = _medians(ratio(size, usual, np.nan), rows.index("integration")) > FLARE
    bar = np.maximum(np.sqrt(2 * WILD * np.maximum(variance, scatter**2)), GAIN_ERROR * usual)
    return (size - usual > bar) & ~brighter.all(axis=1, keepdims=True)


def _medians(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Give each row the medians of the rows with its index, NaN where they are too few."""
    order, counts = np.argsort(index, kind="stable"), np.bincount(index)
    padded = np.full((len(counts), counts.max(), values.shape[1]), np.nan, np.float32)
    padded[index[order], np.arange(len(index)) - (np.cumsum(counts) - counts)[index[order]]] = values[order]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # channels without data
        medians = np.nanmedian(padded, axis=1)
    return np.where(np.isfinite(padded).sum(axis=1) >= SHORTEST_RANGE, medians, np.nan)[index]
