"""The flag (FG) table of a UVFITS file: AIPS leaves the weights alone, and lists there what it has flagged."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from selfcal.io.fits_files import extensions, keyword
from selfcal.units import MJD_ZERO

_DAY = 86_400.0
_BITS = {name: bit for names in ("RR LL RL LR", "XX YY XY YX", "I Q U V") for bit, name in enumerate(names.split())}
"""The bit of PFLAGS goes by the kind of correlation, not by its place in the file."""


@dataclass(frozen=True, eq=False)
class FlagTable:
    """The entries of a table, in the file's own numbers. A number below 1 matches everything.

    Attributes
    ----------
    owners : (entry, 3)
        Source, subarray and frequency selection.
    antennas, ifs, channels, days : (entry, 2)
        Two antennas, and inclusive ranges. `days` count from `origin`, MJD seconds, if the file states one.
    correlations : (entry, 4) bool
    """

    version: int
    origin: float | None
    owners: np.ndarray
    antennas: np.ndarray
    ifs: np.ndarray
    channels: np.ndarray
    days: np.ndarray
    correlations: np.ndarray

    def mark(
        self,
        flag: np.ndarray,
        *,
        days: np.ndarray,
        owners: np.ndarray,
        antennas: np.ndarray,
        if_number: int,
        correlations: tuple[str, ...],
    ) -> None:
        """Set `flag`, (row, channel, correlation) of one IF. `days`, `owners` and `antennas` describe its rows."""
        order = np.argsort(days, kind="stable")
        slack = np.abs(self.days) * np.finfo(np.float32).eps  # the table has single precision only
        starts = np.searchsorted(days[order], self.days[:, 0] - slack[:, 0], "left")
        stops = np.searchsorted(days[order], self.days[:, 1] + slack[:, 1], "right")
        in_if = (self.ifs[:, 0] <= if_number) & ((if_number <= self.ifs[:, 1]) | (self.ifs[:, 1] < 1))
        chosen = self.correlations[:, [_BITS[name] for name in correlations]]
        for entry in np.flatnonzero((starts < stops) & in_if).tolist():
            rows, wanted = order[starts[entry] : stops[entry]], self.owners[entry]
            hit = ((owners[rows] == wanted) | (owners[rows] < 1) | (wanted < 1)).all(axis=1)
            low, high = sorted(self.antennas[entry].tolist())
            if low > 0:
                hit &= (np.sort(antennas[rows], axis=1) == (low, high)).all(axis=1)
            elif high > 0:
                hit &= (antennas[rows] == high).any(axis=1)
            first, last = self.channels[entry].tolist()
            flag[rows[hit], max(first, 1) - 1 : last if last > 0 else None] |= chosen[entry]


def read_flag_table(units: Any) -> FlagTable | None:
    """Read the highest version, as AIPS does by default: each version holds the entries of those before it."""
    tables = [unit for unit in units[1:] if unit.name.upper() == "AIPS FG"]
    table = max(tables, key=lambda unit: unit.ver, default=None)
    if table is None or not keyword(table.header, "NAXIS2", 0):
        return None
    count = len(table.data)

    def column(name: str, kind: type = int) -> np.ndarray:
        return np.array(table.data[name], dtype=kind).reshape(count, -1)

    names = ("SOURCE", "SUBARRAY", "FREQ ID")
    owners = np.hstack([column(name) if name in table.columns.names else np.zeros((count, 1), int) for name in names])
    ranges = column("ANTS"), column("IFS"), column("CHANS"), column("TIME RANGE", float)
    return FlagTable(table.ver, _reference_day(units), owners, *ranges, column("PFLAGS", bool)[:, :4])


def _reference_day(units: Any) -> float | None:
    """Give the midnight from which AIPS counts time, in MJD seconds."""
    stated = [keyword(units[0].header, "DATE-OBS"), *(keyword(t.header, "RDATE") for t in extensions(units, "AIPS AN"))]
    for text in map(str, stated):
        if match := re.match(r"(\d{4})-?(\d\d)-?(\d\d)", text):
            year, month, day = map(int, match.groups())
        elif match := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
            day, month, year = map(int, match.groups())
            year += 1900 if year >= 50 else 2000
        else:
            continue
        try:
            return (datetime(year, month, day) - MJD_ZERO).days * _DAY
        except ValueError:
            continue
    return None
