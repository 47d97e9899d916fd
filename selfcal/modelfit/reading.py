"""From a workspace to the samples that a model is fitted to."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable

import numpy as np

from selfcal.errors import DataError
from selfcal.gains.intervals import Layout, Solint
from selfcal.gains.sums import join
from selfcal.gains.terms import Cells, Term
from selfcal.quality.noise import estimate
from selfcal.quality.screening import gather_statistics
from selfcal.sky.components import point
from selfcal.sparse.averages import Samples
from selfcal.visibilities import SPEED_OF_LIGHT, Chunk
from selfcal.workspace.coherence import gather, lay_out
from selfcal.workspace.workspace import Workspace

log = logging.getLogger("selfcal")

MOST_CELLS = 2**24
"""Of integrations, bands, hands and baselines. They take about 2 GB while they are averaged."""
BAND_SHARE = 0.01
"""Channels are first summed over this share of their frequency, which costs 4% at 15 fringes from the centre."""
WIDEST_BAND = 0.3
"""Components have no spectra, so data that span a greater share of their frequency are refused."""
SECONDS = (120.0, 300.0, 600.0)
"""The shortest of these averages is taken that leaves a quick fit."""
QUICK_GAINS, MOST_GAINS, QUICK_AVERAGES = 400, 1200, 20_000
"""The time of a step grows as the cube of the gains."""


def read_samples(
    workspace: Workspace, calibration: Callable[[Chunk], Chunk] | None, seconds: float | None, *, exact: bool
) -> Samples:
    """Sum the data for each integration, and number the intervals over which they are to be averaged."""
    cells = _cells(workspace)
    sums = join(list(gather(workspace, cells.layout, point(1.0), calibration, label="Averaging")))
    places = np.asarray(sum(workspace.map(sum_uv, cells.layout)))[sums.intervals]
    usable = (places[..., 2] > 0) & places[..., :2].any(axis=-1)
    weight = (sums.model_power * usable[:, None, None]).reshape(len(places), -1, places.shape[1])
    if not (kept := weight.any(axis=(1, 2))).any():
        raise DataError("All the selected data are flagged, or have no weight or no UVW. Select others.")
    vis = (sums.coherence / np.where(sums.model_power > 0, sums.model_power, 1)).reshape(weight.shape)
    antennas = int(cells.graph.antenna2.max()) + 1
    quick = QUICK_AVERAGES // len(cells.graph.antenna1) if exact else QUICK_GAINS // antennas
    for length in (seconds,) if seconds else SECONDS:
        interval = cells.interval_of(cells.layout_of(Term(solint=Solint(length))))[sums.intervals]
        if len(present := np.unique(interval[kept])) <= quick * (1 if length == SECONDS[0] else 2):
            break
    if not exact and len(present) > (most := max(MOST_GAINS // antennas, 1)):
        text = "There are too many gains, so the fit uses %d of the %d intervals. --exact-gains uses them all."
        log.warning(text, most, len(present))
        present = present[np.linspace(0, len(present) - 1, most).round().astype(int)]
        kept &= np.isin(interval, present)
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


def _cells(workspace: Workspace) -> Cells:
    windows, channels = workspace.metadata.windows, workspace.filter.channels
    frequency = np.concatenate([windows[index].frequency[channels[index]] for index in workspace.timeline.windows])
    if np.ptp(frequency) > WIDEST_BAND * frequency.mean():
        raise DataError(
            f"The data run from {frequency.min() / 1e9:.4g} to {frequency.max() / 1e9:.4g} GHz, and the components "
            f"have no spectra. Select a band within {WIDEST_BAND:.0%} with --spw."
        )
    cells = lay_out(workspace, Term(solint=Solint("int", hertz=BAND_SHARE * float(frequency.mean()))))
    if len(cells.time) * len(cells.layout.bands) * cells.layout.hands * len(cells.graph.antenna1) > MOST_CELLS:
        raise DataError("There are too many integrations and baselines to hold. Select fewer with --scan or --spw.")
    return cells


def sum_uv(chunks: Iterable[Chunk], layout: Layout) -> np.ndarray:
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
