"""Solution intervals in time and in frequency."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from selfcal import units
from selfcal.errors import UsageError
from selfcal.gains.timeline import Timeline
from selfcal.visibilities import Window

COMBINABLE = ("spw", "scan", "field", "obs")


@dataclass(frozen=True)
class Solint:
    """`time` is "int", "scan", "inf" or seconds. A solution spans `channels` channels, `hertz`, or else a window."""

    time: str | float
    channels: int | None = None
    hertz: float | None = None

    @classmethod
    def parse(cls, value: Any) -> Solint:
        """Read "int", "scan", "inf", "30s" or a quantity, with an optional width such as ",4ch" or ",16MHz"."""
        time, _, width = value.partition(",") if isinstance(value, str) else (value, "", "")
        if isinstance(time, str) and time.strip().lower() in ("int", "scan", "inf"):
            time = time.strip().lower()
        elif not hasattr(time, "unit") and not units.split(str(time)):
            raise UsageError(f"Cannot read --solint {value}. Give int, scan, inf or a time such as 30s or 2min.")
        elif not (time := units.quantity(time, "time", "--solint")) > 0:
            raise UsageError(f"--solint {value} is not positive. Give int for one solution per integration.")
        if not width.strip():
            return cls(time)
        channels = re.fullmatch(r"\s*(\d+)\s*ch\s*", width, re.IGNORECASE)
        size = int(channels[1]) if channels else units.quantity(width, "frequency", "The width in --solint")
        if size <= 0:
            raise UsageError(f"The width in --solint {value} is not positive. Write it like inf,4ch or inf,16MHz.")
        return cls(time, channels=int(size)) if channels else cls(time, hertz=size)

    def __str__(self) -> str:
        width = f",{self.channels}ch" if self.channels else f",{self.hertz / 1e6:g}MHz" if self.hertz else ""
        return (self.time if isinstance(self.time, str) else f"{self.time:.6g}s") + width


def parse_combine(value: str | Sequence[str] | None) -> frozenset[str]:
    """Read "spw,scan" or a list of such names."""
    names = {name.strip().lower() for name in (value.split(",") if isinstance(value, str) else value or ())} - {""}
    if unknown := sorted(names - set(COMBINABLE)):
        raise UsageError(f"Cannot combine {unknown[0]!r}. Choose from {', '.join(COMBINABLE)}.")
    return frozenset(names)


class Intervals:
    """Solution intervals in time, in the order in which they start.

    They break at every scan, field and observation that is not in `combine`. Timed intervals count from the start of
    each unbroken stretch, as CASA's do; with `even`, the stretch is cut into equal parts of about that length, which
    leaves no short and noisy one at its end. A `length` of "stamp" gives every time stamp its own.

    Attributes
    ----------
    of_stamp : (stamp,)
        The interval of each stamp of the timeline.
    span : (interval, 2)
        First and last stamp, MJD seconds.
    field, scan, observation, rows : (interval,)
        Identifiers of the first stamp, and the number of rows in the interval.
    """

    def __init__(
        self, timeline: Timeline, length: str | float, combine: Collection[str] = (), *, even: bool = False
    ) -> None:
        if length in ("int", "stamp"):
            labels = timeline.integration if length == "int" else np.arange(len(timeline.time))
        else:
            labels = _stretches(timeline, combine, length == "scan")
        if not isinstance(length, str):
            labels = _labels([labels, _steps(timeline, labels, length, even)])
        by_time = np.argsort(timeline.time, kind="stable")
        first = by_time[np.sort(np.unique(labels[by_time], return_index=True)[1])]
        number = np.empty(len(first), dtype=np.int64)
        number[labels[first]] = np.arange(len(first))
        self.length = length
        self.of_stamp = number[labels]
        self.span = np.column_stack([timeline.time[first], timeline.time[first]])
        np.maximum.at(self.span[:, 1], self.of_stamp, timeline.time)
        self.field, self.scan, self.observation = (
            timeline.field[first],
            timeline.scan[first],
            timeline.observation[first],
        )
        self.rows = np.bincount(self.of_stamp, timeline.rows).astype(np.int64)

    def __len__(self) -> int:
        return len(self.span)


class Bands:
    """Solution intervals in frequency. A band is a run of channels, a window, or all the windows combined.

    `channels` maps each window that takes part to its selected channels. `of_window[window]` lists that window's
    bands, whose centres and widths in Hz are `frequency[window]` and `width[window]`; `centre` is that of every band.
    Where runs of `average` channels have been averaged, no band splits one.
    """

    def __init__(
        self,
        windows: Sequence[Window],
        channels: dict[int, np.ndarray],
        solint: Solint,
        *,
        combine: bool = False,
        average: int = 1,
    ) -> None:
        if combine and (solint.channels or solint.hertz):
            raise UsageError("--combine spw makes one solution for all frequencies. Drop it, or the width in --solint.")
        self.count = 0
        self.of_window: dict[int, np.ndarray] = {}
        self.frequency: dict[int, np.ndarray] = {}
        self.width: dict[int, np.ndarray] = {}
        self._of_channel: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for index, selected in channels.items():
            frequency, width = windows[index].frequency, windows[index].width
            # Runs count from the lowest frequency, so that the direction of the channels does not matter.
            unit = np.arange(len(frequency)) // average
            middle = np.bincount(unit, frequency) / np.bincount(unit)
            if solint.hertz:
                run = np.floor((middle[unit] - middle[unit[selected]].min()) / solint.hertz + 1e-6)
            else:
                rank = np.argsort(np.argsort(middle))[unit]
                run = (rank - rank[selected].min()) // (
                    -(-solint.channels // average) if solint.channels else len(unit)
                )
            runs = np.unique(run[selected])
            local = np.clip(np.searchsorted(runs, run), 0, len(runs) - 1)
            if frequency[0] > frequency[-1]:
                local = len(runs) - 1 - local
            members = np.bincount(local[selected])
            self.frequency[index] = np.bincount(local[selected], frequency[selected]) / members
            self.width[index] = np.bincount(local[selected], width[selected])
            first = 0 if combine else self.count
            self.of_window[index] = first + np.arange(len(runs))
            self._of_channel[index] = frequency, first + local
            self.count = first + len(runs)
        own = np.concatenate(list(self.of_window.values()))
        self.centre = np.bincount(own, np.concatenate(list(self.frequency.values()))) / np.bincount(own)

    def __len__(self) -> int:
        return self.count

    def of_channels(self, window: int, frequency: np.ndarray) -> np.ndarray:
        """Give the band of each channel of a chunk, whose channels may have been averaged."""
        known, bands = self._of_channel[window]
        return bands if len(frequency) == len(known) else bands[nearest(known, frequency)]

    def within(self, coarser: Bands) -> np.ndarray:
        """Give the band of a coarser set in which each of these lies."""
        found = np.empty(self.count, dtype=np.int64)
        for window, bands in self.of_window.items():
            known, own = coarser._of_channel[window]
            found[bands] = own[0] if own[0] == own[-1] else own[nearest(known, self.frequency[window])]
        return found


@dataclass(frozen=True, eq=False)
class Layout:
    """The cells that data are summed into: (interval, band, hand, baseline). Gain type T has one hand for both."""

    timeline: Timeline
    intervals: Intervals
    bands: Bands
    gaintype: str

    @property
    def hands(self) -> int:
        return 2 if self.gaintype == "G" and self.timeline.hands != [0] else 1

    def same_as(self, other: Layout) -> bool:
        return self.intervals is other.intervals and self.bands is other.bands and self.hands == other.hands


def nearest(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Index the entry of `known`, in any order, that lies closest to each of `wanted`; the lower one in a tie."""
    order = np.argsort(known, kind="stable")
    ascending = known[order]
    return order[np.searchsorted(ascending[:-1] + np.diff(ascending) / 2, wanted)]


def _labels(keys: list[np.ndarray]) -> np.ndarray:
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _stretches(timeline: Timeline, combine: Collection[str], by_scan: bool) -> np.ndarray:
    keys = [np.zeros_like(timeline.scan)]
    keys += [] if "obs" in combine else [timeline.epoch, timeline.observation]
    keys += [] if "field" in combine else [timeline.field]
    keys += [] if "scan" in combine and not by_scan else [timeline.scan]
    return _labels(keys)


def _steps(timeline: Timeline, stretch: np.ndarray, length: float, even: bool) -> np.ndarray:
    """Count the intervals from the start of its stretch to each stamp, never splitting an integration."""
    time = timeline.time[np.unique(timeline.integration, return_index=True)[1]][timeline.integration]
    start, end = np.full(stretch.max() + 1, np.inf), np.full(stretch.max() + 1, -np.inf)
    np.minimum.at(start, stretch, time)
    np.maximum.at(end, stretch, time)
    step: Any = length
    if even:
        duration = end - start + timeline.cadence
        step = (duration / np.maximum(1, np.round(duration / length)))[stretch]
    # The slack keeps a stamp that jitters around a boundary on its later side.
    return np.floor((time - start[stretch] + 0.25 * np.minimum(timeline.cadence, step)) / step)
