"""Building a Gains table: from an estimate, and from the tables of several fields."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from selfcal.gains.estimate import Estimate, unknown_quality
from selfcal.gains.intervals import Layout, nearest
from selfcal.gains.stored import StoredSums
from selfcal.gains.table import ANY_WINDOW, Gains, Quality, Solutions
from selfcal.visibilities import Metadata


def assemble(
    found: Estimate, layout: Layout, metadata: Metadata, settings: dict[str, Any], *, judged: bool = True
) -> Gains:
    """File a referenced estimate by window. Without `judged` the table holds no verdicts."""
    parts = [solutions_of(found, layout, window) for window in layout.bands.of_window]
    facts = {
        "stepwise": layout.intervals.length == "int",
        "antennas_without_data": np.flatnonzero(~found.has_data.any(axis=(0, 1, 2))).tolist(),
    }
    parts = [part if judged else replace(part, quality=None) for part in parts if len(part.time)]
    return Gains(metadata, tuple(parts), settings=facts | settings)


def solutions_of(found: Estimate, layout: Layout, window: int) -> Solutions:
    """Give the solutions of one window, or of all bands for `ANY_WINDOW`. Intervals with no data are left out."""
    whole = window == ANY_WINDOW
    bands = np.arange(len(layout.bands)) if whole else layout.bands.of_window[window]
    samples, delays = found.moments[:, bands].sum(axis=1).T
    rows = np.flatnonzero(samples > 0)
    time = layout.intervals.span[found.intervals[rows], 0] + delays[rows] / samples[rows]
    rows, time = rows[np.argsort(time, kind="stable")], np.sort(time)
    intervals, cells = found.intervals[rows], np.ix_(rows, bands)

    def filed(values: np.ndarray, dtype: type) -> np.ndarray:
        return np.ascontiguousarray(values[cells].swapaxes(2, 3), dtype=dtype)

    flag, group = filed(found.flag, np.bool_), np.maximum(filed(found.group, np.int16), 0)
    gain, snr = filed(found.gain, np.complex64), filed(found.snr, np.float32)
    gain[flag], snr[flag] = 1, 0
    references = found.reference[cells].reshape(len(rows), len(bands) * layout.hands)
    return Solutions(
        window=window,
        time=time,
        field=layout.intervals.field[intervals],
        scan=layout.intervals.scan[intervals],
        observation=layout.intervals.observation[intervals],
        frequency=layout.bands.centre if whole else layout.bands.frequency[window],
        width=np.zeros(len(bands)) if whole else layout.bands.width[window],
        gain=gain,
        flag=flag,
        snr=snr,
        error=np.divide(np.abs(gain), snr, out=np.zeros_like(snr), where=snr > 0),
        reference=references[np.arange(len(rows)), (references >= 0).argmax(axis=1)],
        group=group if group.any() else None,
        quality=Quality(*(getattr(found.quality, item.name)[cells] for item in fields(Quality))),
        span=layout.intervals.span[intervals],
    )


def merge(tables: Sequence[Gains]) -> Gains:
    """Join tables that have a row for each time stamp of different fields. Each takes the finest resolution of any."""
    if len(tables) == 1:
        return tables[0]
    parts = [part for table in tables for part in table.solutions]
    hands = max(part.gain.shape[3] for part in parts)
    windows = sorted({part.window for part in parts})
    joined = tuple(_joined([part for part in parts if part.window == window], hands) for window in windows)
    turned = {"parang": True} if any(table.settings.get("parang") for table in tables) else {}
    stored: StoredSums | None = None
    for own in filter(None, (table.stored for table in tables)):
        stored = StoredSums.joined([stored, own.after(stored.intervals)]) if stored else own
    return Gains(tables[0].metadata, joined, settings={"stepwise": True} | turned, stored=stored)


def _joined(parts: list[Solutions], hands: int) -> Solutions:
    order = np.argsort(np.concatenate([part.time for part in parts]), kind="stable")
    finest = max(parts, key=lambda part: len(part.frequency))

    def column(arrays: list[np.ndarray]) -> np.ndarray:
        if arrays[0].ndim > 2:
            arrays = [
                np.repeat(values[:, nearest(part.frequency, finest.frequency)], hands // values.shape[-1], axis=-1)
                for part, values in zip(parts, arrays, strict=True)
            ]
        return np.concatenate(arrays)[order]

    names = "time", "field", "scan", "observation", "gain", "flag", "snr", "error", "reference", "span"
    columns: dict[str, Any] = {name: column([getattr(part, name) for part in parts]) for name in names}
    if finest.leakage is not None:
        columns["leakage"] = column([getattr(part, "leakage") for part in parts])  # noqa: B009
    group = column([np.zeros(part.flag.shape, np.int16) if part.group is None else part.group for part in parts])
    qualities = [part.quality or unknown_quality(part.flag[:, :, 0].shape) for part in parts]
    quality = Quality(*(column([getattr(each, item.name) for each in qualities]) for item in fields(Quality)))
    return replace(finest, **columns, group=group if group.any() else None, quality=quality)
