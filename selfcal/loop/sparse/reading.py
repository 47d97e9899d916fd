"""From a workspace to the arrays that the joint fit takes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from selfcal.gains.intervals import Layout, Solint
from selfcal.gains.sums import join
from selfcal.gains.terms import Cells, Term
from selfcal.loop.policy import POLICY
from selfcal.quality.noise import estimate
from selfcal.quality.screening import gather_statistics
from selfcal.sky.components import Components
from selfcal.sparse.averages import Samples
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk
from selfcal.workspace.coherence import gather
from selfcal.workspace.workspace import Workspace


def read_samples(workspace: Workspace, cells: Cells) -> Samples:
    """Give the data in the finest cells. Of a long observation they are evenly spread time ranges."""
    point = Components(np.ones(1), np.zeros((1, 2)))
    sums = join(list(gather(workspace, cells.layout, point, label="Summing")))
    places = np.asarray(sum(workspace.map(_sum_uv, cells.layout)))[sums.intervals]
    usable = places[..., 2] > 0
    weight = (sums.model_power * usable[:, None, None]).reshape(len(places), -1, places.shape[1])
    vis = (sums.coherence / np.where(sums.model_power > 0, sums.model_power, 1)).reshape(weight.shape)
    most = max(POLICY.sparse_gains // len(np.union1d(cells.graph.antenna1, cells.graph.antenna2)), 1)
    seconds, across = POLICY.sparse_seconds, frozenset({"scan"})
    for length, combine in ((seconds, frozenset[str]()), (seconds, across), (2 * seconds, across)):
        interval = cells.interval_of(cells.layout_of(Term(solint=Solint(length), combine=combine)))[sums.intervals]
        if len(present := np.unique(interval[weight.any(axis=(1, 2))])) <= most:
            break
    present = present[np.linspace(0, len(present) - 1, min(len(present), most)).round().astype(int)]
    kept = np.isin(interval, present) & weight.any(axis=(1, 2))
    return Samples(
        vis[kept],
        weight[kept],
        (places[..., :2] / np.maximum(places[..., 2:], 1))[kept],
        np.repeat(cells.layout.bands.centre / SPEED_OF_LIGHT, cells.layout.hands),
        cells.time[sums.intervals][kept],
        np.searchsorted(present, interval[kept]),
        cells.graph.antenna1,
        cells.graph.antenna2,
    )


def unit_variance(workspace: Workspace) -> float:
    """Give the variance of a real component at unit weight, from differences between neighbouring samples."""
    statistics = gather_statistics(workspace)
    variances = estimate(statistics).continuum if statistics else np.zeros(0)
    return float(np.median(known)) if len(known := variances[variances > 0]) else 1.0


def _sum_uv(chunks: Iterable[Chunk], layout: Layout) -> np.ndarray:
    """Sum u, v and 1 over the rows of each (interval, baseline), with the lower antenna first."""
    timeline = layout.timeline
    total = np.zeros((len(layout.intervals), len(timeline.antenna1), 3))
    for chunk in chunks:
        rows = chunk.rows[chunk.usable().any(axis=(1, 2)) & np.isfinite(chunk.rows.uvw).all(axis=1)]
        if len(rows):
            uv = rows.uvw[:, :2] * np.where(rows.antenna1 < rows.antenna2, 1, -1)[:, None]
            cell = layout.intervals.of_stamp[timeline.stamps(rows)], timeline.baselines(rows)
            np.add.at(total, cell, np.column_stack([uv, np.ones(len(uv))]))
    return total
