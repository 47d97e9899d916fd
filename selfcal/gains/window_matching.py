"""Which window of a gain table serves each spectral window of the data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.gains.table import Gains, Solutions
from selfcal.visibilities import Window

_SAME_FREQUENCY = 1e-8
"""Relative. Above the rounding of a header, and below the Doppler shift between two days."""
_CLEAR_LEAD = 2.0
"""How many times better than the next a window's overlap must be, for the choice to be no guess."""
_MOST_SUBSETS = 10
"""Up to this many windows, every subset is tried as the one that CASA combined."""


@dataclass(frozen=True)
class Band:
    """A range of frequencies in Hz."""

    centre: float
    width: float

    @classmethod
    def of(cls, channels: Window | Solutions, *, by_width: bool = False) -> Band:
        """The centre is the mean of the channels, which is where one solution for all of them is filed."""
        frequency, width = channels.frequency, channels.width
        if not len(frequency):
            return cls(np.nan, np.nan)
        centre = np.average(frequency, weights=width if by_width and width.all() else None)
        return cls(float(centre), float(width.sum() or np.ptp(frequency)))

    def equals(self, other: Band) -> bool:
        tolerance = _SAME_FREQUENCY * self.centre
        return abs(self.centre - other.centre) <= tolerance and abs(self.width - other.width) <= tolerance

    def meets(self, other: Band) -> bool:
        """Whether either holds the other's centre. Neighbours that share their edges do not meet."""
        return abs(self.centre - other.centre) < max(self.width, other.width) / 2 + _SAME_FREQUENCY * self.centre

    def overlap(self, other: Band) -> float:
        """Give the width that both have, over the width that either has."""
        shared = min(self.width, other.width, (self.width + other.width) / 2 - abs(self.centre - other.centre))
        return max(shared, 0) / (self.width + other.width - max(shared, 0) or 1)

    def __str__(self) -> str:
        return f"{(self.centre - self.width / 2) / 1e6:.7g}-{(self.centre + self.width / 2) / 1e6:.7g} MHz"


class WindowMatcher:
    """Finds the table's window for each of the data's, which were taken from `times[0]` to `times[1]`.

    In this order: a solve that CASA combined over windows; the very same band; the same number, if the table lists
    the data's windows; the band that overlaps clearly best.
    """

    def __init__(self, gains: Gains, windows: Sequence[Window], times: tuple[float, float]) -> None:
        self._windows, self._times = windows, times
        self.solved = {part.window: part for part in gains.solutions if len(part.time)}
        self.wanted = [Band.of(window) for window in windows]
        self._by_width = [Band.of(window, by_width=True) for window in windows]
        rows = enumerate(gains.metadata.windows)
        self.known = [Band.of(self.solved.get(row, window), by_width=True) for row, window in rows]
        same_count = len(self.known) == len(self.wanted)
        strays = [row for row, band in enumerate(self.known) if same_count and self._strays(row, band)]
        # CASA files a combined solve under its first window, at the mean frequency of all their channels.
        casas = [row for row, part in self.solved.items() if part.span is None and len(part.frequency) == 1]
        filed = [row for row in casas if same_count and self._unsolved_after(row)]
        self._numbered_alike = same_count and set(strays) <= set(filed)
        self.combined: dict[int, int] = {}
        self._unknown_members: dict[int, int] = {}
        for row in sorted(filed, reverse=True) if self._numbered_alike else ():
            if members := self._members(row):
                self.combined |= dict.fromkeys(members, row)
            elif row in strays:
                self._unknown_members |= dict.fromkeys(self._unsolved_after(row), row)
                self.combined[row] = row

    def find(self, index: int) -> int | None:
        """Give the table's window with solutions for one of the data's, or None if it has none."""
        if index in self.combined:
            return self.combined[index]
        if index in self._unknown_members:
            row = self._unknown_members[index]
            example = ",".join(str(self._unknown_members.get(each, each)) for each in range(len(self.wanted)))
            raise DataError(
                f"Window {row} of the gain table was combined over windows, and does not tell which. "
                f"Say which windows it serves, as in --spwmap {example}."
            )
        band = self.wanted[index]
        if self._numbered_alike and self._is(self.known[index], index):
            return index if index in self.solved else None
        rows = [row for row, known in enumerate(self.known) if self._is(known, index) and row not in self.combined]
        if self._numbered_alike and not rows:
            return index if index in self.solved else None
        if rows:
            rows = self._timely([row for row in rows if row in self.solved])
        else:
            rows = self._timely([row for row, known in enumerate(self.known) if self._may_serve(known, band)])
            best = max((self.known[row].overlap(band) for row in rows), default=0.0)
            rows = [row for row in rows if self.known[row].overlap(band) * _CLEAR_LEAD >= best]
        if not any(row in self.solved for row in rows):
            return None
        if len(rows) > 1:
            rivals = " and ".join(f"{row} ({self.known[row]})" for row in rows)
            raise DataError(
                f"Window {index} of the data ({band}) fits windows {rivals} of the gain table alike. "
                "Give the table's window for each of the data's with --spwmap."
            )
        return rows[0]

    def given(self, index: int, row: int) -> int | None:
        """Check an entry of --spwmap."""
        if row not in self.solved and row != index:
            raise UsageError(
                f"--spwmap takes window {index} from window {row}, for which the gain table has no solutions. "
                f"Choose from {', '.join(map(str, self.solved))}."
            )
        return row if row in self.solved else None

    def _is(self, known: Band, index: int) -> bool:
        """The two centres of a window differ if its channels are of unequal widths."""
        return known.equals(self.wanted[index]) or known.equals(self._by_width[index])

    def _strays(self, row: int, band: Band) -> bool:
        return bool(np.isfinite(self.wanted[row].centre)) and not band.meets(self.wanted[row])

    def _may_serve(self, known: Band, band: Band) -> bool:
        """A window that was solved on another window of these very data does not serve its neighbour."""
        return known.meets(band) and not any(self._is(known, index) for index in range(len(self.wanted)))

    def _timely(self, rows: list[int]) -> list[int]:
        """Leave out the windows that were solved at other times, if any was solved at the data's."""
        start, end = self._times
        spans = {row: time_range(self.solved[row]) for row in rows if row in self.solved}
        apart = [row for row, (first, last) in spans.items() if first > end or last < start]
        return rows if len(apart) == len(spans) else [row for row in rows if row not in apart]

    def _unsolved_after(self, row: int) -> list[int]:
        later = range(row + 1, len(self.wanted))
        return [index for index in later if index not in self.solved and len(self._windows[index].frequency)]

    def _members(self, row: int) -> list[int]:
        """Find the windows whose channels have the frequency of a solution as their mean, if its own have not."""
        known, own = self.known[row], self.wanted[row]
        if self._is(known, row):
            return []
        counts = np.array([len(window.frequency) for window in self._windows])
        bands = np.array([(band.centre, band.width) for band in self.wanted])
        # A solve on some channels of one window lies inside it too. There the mean width has to agree as well.
        inside = 2 * abs(own.centre - known.centre) + known.width <= own.width + _SAME_FREQUENCY * own.centre
        free = [index for index in self._unsolved_after(row) if index not in self.combined]
        for others in _groups(free, counts, row):
            members = [row, *others]
            centre, width = np.average(bands[members], axis=0, weights=counts[members])
            if known.equals(Band(centre, width if inside else known.width)):
                return members
        return []


def _groups(later: list[int], counts: np.ndarray, first: int) -> Iterator[Sequence[int]]:
    """List the sets of windows that may have been combined with the first, the likeliest before the others."""
    pools = [later, [index for index in later if counts[index] == counts[first]]]
    for pool in pools:
        yield from (pool[:size] for size in range(len(pool), 0, -1))
    for pool in pools:
        for size in range(len(pool), 0, -1) if len(pool) <= _MOST_SUBSETS else ():
            yield from combinations(pool, size)


def time_range(part: Solutions) -> tuple[float, float]:
    """Give the first and last time of the data that were solved, as far as they are known."""
    times = part.time if part.span is None else part.span
    return float(times.min()), float(times.max())


def reaches(part: Solutions, window: Window) -> bool:
    """Whether solutions that belong to no window lie within one of their own steps of a window, as DP3 requires."""
    if len(part.frequency) == 1:
        return True
    low, high = 2 * part.frequency[[0, -1]] - part.frequency[[1, -2]]
    return bool(((window.frequency >= low) & (window.frequency <= high)).any())
