"""Summing a workspace's data against a model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from selfcal.gains.correction import Calibration
from selfcal.gains.intervals import Bands, Intervals, Layout, Solint
from selfcal.gains.sums import Sums, accumulate, completed
from selfcal.visibilities import Chunk, Field, SkyModel
from selfcal.workspace.workspace import Workspace


def lay_out(
    workspace: Workspace, solint: Solint, gaintype: str, combine: Iterable[str] = (), *, even: bool = False
) -> Layout:
    """Plan the solution intervals and bands of the selected data."""
    timeline, combine = workspace.timeline, frozenset(combine)
    channels = {window: workspace.filter.channels[window] for window in timeline.windows}
    bands = Bands(workspace.metadata.windows, channels, solint, combine="spw" in combine)
    return Layout(timeline, Intervals(timeline, solint.time, combine, even=even), bands, gaintype)


def gather(
    workspace: Workspace,
    layout: Layout,
    model: SkyModel | None,
    calibration: Calibration | None = None,
    *,
    amplitude_weight: bool = False,
    label: str | None = None,
) -> Iterator[Sums]:
    """Read the data once and yield the sums of whole intervals as they are completed; `sums.join` collects them.

    `model` None means the model column. `calibration` is applied to the data first.
    """
    overlap = workspace.threads > 1 and not workspace.cluster
    arguments = layout, model, workspace.metadata.fields, calibration, amplitude_weight, overlap
    return completed(workspace.map(_sum_chunks, *arguments, label=label), layout)


def predict(chunk: Chunk, model: SkyModel, fields: tuple[Field, ...]) -> np.ndarray:
    """Give Stokes I of a model for each row and channel of a chunk, whose rows may be of several fields."""
    rows = chunk.rows
    if (rows.field == rows.field[0]).all():
        return np.ascontiguousarray(model.predict(rows.uvw, chunk.frequency, fields[rows.field[0]]), np.complex64)
    values = np.empty(chunk.data.shape[:2], dtype=np.complex64)
    for field in np.unique(rows.field):
        values[rows.field == field] = model.predict(rows.uvw[rows.field == field], chunk.frequency, fields[field])
    return values


def _sum_chunks(
    chunks: Iterable[Chunk],
    layout: Layout,
    model: SkyModel | None,
    fields: tuple[Field, ...],
    calibration: Calibration | None,
    amplitude_weight: bool,
    overlap: bool,
) -> Sums:
    if calibration is not None:
        chunks = map(calibration, chunks)
    if model is not None:
        chunks = (replace(chunk, model=predict(chunk, model, fields)[:, :, None]) for chunk in chunks)
    return accumulate(chunks, layout, amplitude_weight=amplitude_weight, overlap=overlap)
