"""From an estimate to a Gains table: referenced, normalised and filed by window."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from selfcal.gains.estimate import Estimate
from selfcal.gains.intervals import Layout
from selfcal.gains.options import SolveOptions
from selfcal.gains.referencing import rank_antennas, reference
from selfcal.gains.table import Gains, Quality, Solutions
from selfcal.visibilities import Metadata


def assemble(
    found: Estimate, layout: Layout, metadata: Metadata, options: SolveOptions, preferred: Sequence[int] = ()
) -> Gains:
    """Build the table. `preferred` lists the user's reference antennas. Intervals with no data are left out."""
    ranking = rank_antennas(found.flag, found.snr, [a for a in preferred if not found.flag[..., a].all()])
    gain, group = np.empty_like(found.gain), np.empty_like(found.group)
    used = np.empty(gain.shape[:3], dtype=np.int32)
    for band, hand in np.ndindex(gain.shape[1:3]):
        cell = np.s_[:, band, hand]
        gain[cell], group[cell], used[cell] = reference(found.gain[cell], found.flag[cell], found.group[cell], ranking)
    if options.normalise and options.mode != "phase":
        good = ~found.flag
        for bands in {tuple(bands) for bands in layout.bands.of_window.values()}:
            own = np.s_[:, bands[0] : bands[-1] + 1]
            total = (np.abs(gain[own]) * good[own]).sum(axis=(0, 1, 3), keepdims=True)
            gain[own] *= good[own].sum(axis=(0, 1, 3), keepdims=True) / np.where(total > 0, total, 1)
    gain = np.where(found.flag, 1, gain)
    snr = np.where(found.flag, 0, found.snr)
    error = np.divide(np.abs(gain), snr, out=np.zeros(snr.shape), where=snr > 0)

    def solutions(window: int, bands: np.ndarray) -> Solutions:
        samples, delays = found.moments[:, bands].sum(axis=1).T
        rows = np.flatnonzero(samples > 0)
        time = layout.intervals.span[found.intervals[rows], 0] + delays[rows] / samples[rows]
        rows, time = rows[np.argsort(time, kind="stable")], np.sort(time)
        intervals, cells = found.intervals[rows], np.ix_(rows, bands)

        def filed(values: np.ndarray, dtype: type) -> np.ndarray:
            return np.ascontiguousarray(values[cells].swapaxes(2, 3), dtype=dtype)

        references = used[cells].reshape(len(rows), len(bands) * layout.hands)
        return Solutions(
            window=window,
            time=time,
            field=layout.intervals.field[intervals],
            scan=layout.intervals.scan[intervals],
            observation=layout.intervals.observation[intervals],
            frequency=layout.bands.frequency[window],
            width=layout.bands.width[window],
            gain=filed(gain, np.complex64),
            flag=filed(found.flag, np.bool_),
            snr=filed(snr, np.float32),
            error=filed(error, np.float32),
            reference=references[np.arange(len(rows)), (references >= 0).argmax(axis=1)],
            group=filed(group, np.int16) if group[cells].any() else None,
            quality=Quality(*(getattr(found.quality, item.name)[cells] for item in fields(Quality))),
            span=layout.intervals.span[intervals],
        )

    parts = [solutions(window, bands) for window, bands in layout.bands.of_window.items()]
    settings = options.settings() | {
        "stepwise": layout.intervals.length == "int",
        "antennas_without_data": np.flatnonzero(~found.has_data.any(axis=(0, 1, 2))).tolist(),
    }
    return Gains(metadata, tuple(part for part in parts if len(part.time)), settings=settings)
