"""The one cumulative table: the product of all factors at every time stamp.

A table with a row for each stamp needs no interpolation, so every program applies it alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from selfcal.gains.interpolation import sample
from selfcal.gains.intervals import nearest
from selfcal.gains.table import Gains, Quality, Solutions
from selfcal.loop.recipe import Cells
from selfcal.phase.verdict import Verdict
from selfcal.visibilities import Metadata


@dataclass(frozen=True, eq=False)
class Track:
    """Gains at each (integration, band, hand or 1, antenna). `group` is -1 where there is none."""

    gain: np.ndarray
    group: np.ndarray

    def times(self, factor: np.ndarray) -> Track:
        gain = self.gain * factor
        return Track(gain, np.broadcast_to(self.group, gain.shape))


def track_of(gains: Gains, cells: Cells) -> Track:
    """Interpolate a table to each integration."""
    integrations, bands, _ = cells.shape
    shape = integrations, bands, gains.solutions[0].gain.shape[3], cells.timeline.antennas
    gain, group = np.ones(shape, np.complex64), np.full(shape, -1, np.int16)
    for part in gains.solutions:
        values = sample(part, cells.time, cells.layout.intervals.field, "auto", stepwise=gains.settings["stepwise"])
        own = cells.layout.bands.of_window[part.window]
        gain[:, own], group[:, own] = values.gain.swapaxes(2, 3), values.group.swapaxes(2, 3)
    return Track(gain, group)


def unit_table(cells: Cells, metadata: Metadata) -> Gains:
    """Give the table that changes nothing."""
    shape = (*cells.shape[:2], 1, cells.timeline.antennas)
    return tabulate(Track(np.ones(shape, np.complex64), np.zeros(shape, np.int16)), cells, metadata, None)


def tabulate(track: Track, cells: Cells, metadata: Metadata, phases: Gains | None) -> Gains:
    """Build the table. Each row repeats the signal-to-noise ratios and verdicts of the nearest of `phases`."""
    timeline, bands = cells.timeline, cells.layout.bands
    order = np.argsort(timeline.time, kind="stable")
    time, integration = timeline.time[order], cells.layout.intervals.of_stamp[order]
    solved = {part.window: part for part in phases.solutions} if phases else {}

    def solutions(window: int) -> Solutions:
        cell = np.ix_(integration, bands.of_window[window])
        gain, group = (np.ascontiguousarray(values[cell].swapaxes(2, 3)) for values in (track.gain, track.group))
        flag, snr = group < 0, np.zeros(gain.shape, np.float32)
        reference, quality = np.full(len(time), -1, np.int32), None
        if part := solved.get(window):
            rows = nearest(part.time, time)
            snr[:], reference = np.where(flag, 0, part.snr[rows]), part.reference[rows]
            quality = _each(lambda name: np.broadcast_to(getattr(part.quality, name)[rows], flag[:, :, 0].shape).copy())
        return Solutions(
            window=window,
            time=time,
            field=timeline.field[order],
            scan=timeline.scan[order],
            observation=timeline.observation[order],
            frequency=bands.frequency[window],
            width=bands.width[window],
            gain=np.where(flag, 1, gain).astype(np.complex64),
            flag=flag,
            snr=snr,
            error=np.divide(np.abs(gain), snr, out=np.zeros_like(snr), where=snr > 0),
            reference=reference,
            group=np.maximum(group, 0) if (group > 0).any() else None,
            quality=quality,
            span=np.column_stack([time, time]),
        )

    settings = (phases.settings if phases else {}) | {"stepwise": True}
    return Gains(metadata, tuple(map(solutions, timeline.windows)), settings=settings)


def merge(tables: Sequence[Gains]) -> Gains:
    """Join the tables of several fields into one."""
    if len(tables) == 1:
        return tables[0]
    parts = [part for table in tables for part in table.solutions]
    hands = max(part.gain.shape[3] for part in parts)
    windows = sorted({part.window for part in parts})
    joined = tuple(_joined([part for part in parts if part.window == window], hands) for window in windows)
    return Gains(tables[0].metadata, joined, settings={"stepwise": True})


def _joined(parts: list[Solutions], hands: int) -> Solutions:
    order = np.argsort(np.concatenate([part.time for part in parts]), kind="stable")

    def column(arrays: list[np.ndarray]) -> np.ndarray:
        wide = [np.broadcast_to(each, (*each.shape[:-1], hands)) if each.ndim > 2 else each for each in arrays]
        return np.concatenate(wide)[order]

    names = "time", "field", "scan", "observation", "gain", "flag", "snr", "error", "reference", "span"
    columns: dict[str, Any] = {name: column([getattr(part, name) for part in parts]) for name in names}
    group = column([np.zeros(part.flag.shape, np.int16) if part.group is None else part.group for part in parts])
    qualities = [part.quality or _unknown(part.flag[:, :, 0].shape) for part in parts]
    quality = _each(lambda name: column([getattr(each, name) for each in qualities]))
    return replace(parts[0], **columns, group=group if group.any() else None, quality=quality)


def _each(array: Any) -> Quality:
    return Quality(*(array(item.name) for item in fields(Quality)))


def _unknown(shape: tuple[int, ...]) -> Quality:
    values = {"verdict": np.int8(Verdict.NONE), "certified": False}
    return _each(lambda name: np.full(shape, values.get(name, np.nan)))
