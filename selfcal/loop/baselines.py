"""Where the cells of some sums lie in the uv plane."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from selfcal.gains.intervals import Layout
from selfcal.loop.summed import SummedData
from selfcal.visibilities import Chunk


def baseline_vectors(data: SummedData, intervals: np.ndarray) -> np.ndarray:
    """Give (u, v, 0) in metres for each (interval, baseline), lower antenna first; zero where there is no row."""
    uvw, slot = np.zeros((len(intervals), len(data.cells.graph.antenna1), 3)), np.full(len(data.cells.time), -1)
    slot[intervals] = np.arange(len(intervals))
    for parts in data.workspace.map(_of_chunks, data.cells.layout, slot):
        for interval, baseline, vectors in parts:
            uvw[interval, baseline, :2] = vectors
    return uvw


def _of_chunks(chunks: Iterable[Chunk], layout: Layout, slot: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    found: list[tuple[np.ndarray, ...]] = []
    for rows in (chunk.rows for chunk in chunks):
        baseline, stamp = layout.timeline.baselines(rows), layout.timeline.stamps(rows)
        interval = slot[layout.intervals.of_stamp[stamp]]
        own = (baseline >= 0) & (interval >= 0) & np.isfinite(rows.uvw).all(axis=1)
        sign = np.where(rows.antenna1 < rows.antenna2, 1, -1)[own, None]
        found.append((interval[own], baseline[own], sign * rows.uvw[own, :2]))
    return found
