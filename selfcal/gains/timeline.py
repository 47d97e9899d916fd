"""When the data were taken: time stamps, the integrations they form, and the baselines present."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from selfcal.visibilities import Rows

_PROBES = 64
"""How many baselines are followed through time to measure the length of an integration."""
_JITTER = 0.1
_SAME_INTEGRATION = 0.4
"""Stamps closer than this share of the cadence belong to one dump of the correlator."""
_STAGGER = 0.9
"""So do stamps up to this share apart, as averaging leaves them, as long as no baseline comes again."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What one partition holds, in a form that joins with the others whatever the order of the rows.

    `stamps` has the distinct (observation, field, scan, time) and `counts` the rows of each. `pairs` has the distinct
    ``low * antennas + high``, and `probes` the (pair, setup, time) of the lowest few.
    """

    stamps: np.ndarray
    counts: np.ndarray
    pairs: np.ndarray
    probes: np.ndarray
    setups: frozenset[int]
    longest_interval: float


def pair_codes(rows: Rows, antennas: int) -> np.ndarray:
    """Number each row's baseline, whichever antenna comes first."""
    return np.minimum(rows.antenna1, rows.antenna2).astype(np.int64) * antennas + np.maximum(
        rows.antenna1, rows.antenna2
    )


def survey(blocks: Iterable[Rows], antennas: int) -> Survey:
    """Summarise the cross-correlations among some rows."""
    stamps, counts, probes, setups, longest = [np.zeros((0, 4))], [np.zeros(0)], [np.zeros((0, 3))], set(), 0.0
    present = np.zeros(antennas * antennas, dtype=bool)
    for rows in blocks:
        if not (cross := rows.antenna1 != rows.antenna2).all():
            rows = rows[cross]
        if not len(rows):
            continue
        heads = run_starts(rows)
        stamps.append(np.column_stack([rows.observation[heads], rows.field[heads], rows.scan[heads], rows.time[heads]]))
        counts.append(np.diff(heads, append=len(rows)))
        pairs = pair_codes(rows, antennas)
        present[pairs] = True
        probed = pairs <= np.flatnonzero(present)[:_PROBES][-1]
        probes.append(np.column_stack([pairs[probed], np.full(probed.sum(), rows.setup), rows.time[probed]]))
        setups.add(rows.setup)
        longest = max(longest, float(np.nan_to_num(rows.interval).max()))
    distinct, totals = _tally(stamps, counts)
    return Survey(distinct, totals, np.flatnonzero(present), np.concatenate(probes), frozenset(setups), longest)


def run_starts(rows: Rows) -> np.ndarray:
    """Find where each run of rows with one time, scan, field and observation begins."""
    changed = np.zeros(len(rows), dtype=bool)
    changed[:1] = True
    for values in (rows.time, rows.scan, rows.field, rows.observation):
        changed[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(changed)


class Timeline:
    """The distinct time stamps of the data, built from the surveys of each file.

    Attributes
    ----------
    time, observation, field, scan, rows : (stamp,)
        Each stamp and the number of its rows, sorted by observation, field, scan and time.
    epoch : (stamp,)
        Files whose times overlap share an epoch. Two epochs are two observations, even if their numbers agree.
    integration : (stamp,)
        Number of the correlator dump: one dump can be spread over several stamps.
    cadence : float
        Seconds from one integration to the next, measured from the times and not taken from the file's word.
    antenna1, antenna2 : (baseline,) int64
        The baselines that have rows, lower antenna first.
    windows, hands : list of int
        The windows and parallel hands that have rows.
    extents : list
        The first and last time of each file, None if it has no rows.
    """

    def __init__(self, files: Sequence[Sequence[Survey]], antennas: int, windows: list[int], hands: list[int]) -> None:
        files = [[part for part in parts if len(part.stamps)] for parts in files]
        times = [np.concatenate([part.stamps[:, 3] for part in parts] or [np.zeros(0)]) for parts in files]
        self.extents = [(float(each.min()), float(each.max())) if len(each) else None for each in times]
        files = [parts for parts in files if parts]
        surveys = [part for parts in files for part in parts]
        stamps, self.rows = _tally([part.stamps for part in surveys], [part.counts for part in surveys])
        self.observation, self.field, self.scan = stamps[:, :3].T.astype(np.int32)
        self.time = stamps[:, 3].copy()
        self.antennas, self.windows, self.hands = antennas, windows, hands
        self.row_count = int(self.rows.sum())
        self._pairs = np.unique(np.concatenate([part.pairs for part in surveys]))
        self.antenna1, self.antenna2 = np.divmod(self._pairs, antennas)
        self._baseline = np.full(antennas * antennas, -1, dtype=np.int32)
        self._baseline[self._pairs] = np.arange(len(self._pairs))
        self._stamp = {key: index for index, key in enumerate(map(tuple, stamps.tolist()))}
        self.epoch = np.searchsorted(_epoch_starts(self.extents), self.time, side="right") - 1
        self.cadence = min(map(_cadence, files))
        self.integration = self._integrations(_last_seen(files, self.time))

    def stamps(self, rows: Rows) -> np.ndarray:
        """Give the stamp of each row, -1 where only autocorrelations have it."""
        heads = run_starts(rows)
        keys = zip(
            *(values[heads].tolist() for values in (rows.observation, rows.field, rows.scan, rows.time)), strict=True
        )
        return np.repeat([self._stamp.get(key, -1) for key in keys], np.diff(heads, append=len(rows)))

    def baselines(self, rows: Rows) -> np.ndarray:
        """Give the baseline of each row, -1 for an autocorrelation."""
        return self._baseline[pair_codes(rows, self.antennas)]

    def _integrations(self, last_seen: np.ndarray) -> np.ndarray:
        scans = np.column_stack([self.epoch, self.observation, self.field, self.scan])
        new = np.concatenate([[True], (scans[1:] != scans[:-1]).any(axis=1), [True]])
        time, seen, first = self.time.tolist(), last_seen.tolist(), 0
        while first < len(time):
            start, stop = time[first], first + 1
            near, far = (start + share * self.cadence for share in (_SAME_INTEGRATION, _STAGGER))
            while not new[stop] and (time[stop] < near or (time[stop] < far and seen[stop] < start)):
                stop += 1
            if not new[stop] and time[stop - 1] >= near:
                # A baseline that this dump lacks does not come again when it opens the next: a pause gives it away.
                pause = first + 1 + int(np.argmax(np.diff(self.time[first : stop + 1])))
                clear = time[pause] - time[pause - 1] > 2 * (time[stop] - time[stop - 1])
                if clear and time[pause] >= near and self.rows[first:pause].sum() > self.rows[pause:stop].sum():
                    stop = pause
            new[stop], first = True, stop
        return np.cumsum(new[:-1]) - 1


def _last_seen(files: Sequence[Sequence[Survey]], time: np.ndarray) -> np.ndarray:
    """Give for each time the latest earlier one of any baseline that is probed at it."""
    distinct, inverse = np.unique(time, return_inverse=True)
    latest = np.full(len(distinct), -np.inf)
    for parts in files:
        probes = np.concatenate([part.probes for part in parts])
        probes = probes[np.lexsort(probes.T[::-1])]
        steps = np.diff(probes, axis=0)
        again = np.flatnonzero((steps[:, 0] == 0) & (steps[:, 1] == 0) & (steps[:, 2] > 0))
        np.maximum.at(latest, np.searchsorted(distinct, probes[again + 1, 2]), probes[again, 2])
    return latest[inverse]


def _tally(stamps: list[np.ndarray], counts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    distinct, inverse = np.unique(np.concatenate(stamps), axis=0, return_inverse=True)
    return distinct, np.bincount(inverse.ravel(), np.concatenate(counts)).astype(np.int64)


def _epoch_starts(extents: Sequence[tuple[float, float] | None]) -> list[float]:
    starts, reach = [], -np.inf
    for first, last in sorted(filter(None, extents)):
        if first > reach:
            starts.append(first)
        reach = max(reach, last)
    return starts


def _cadence(parts: Sequence[Survey]) -> float:
    """Measure how soon a baseline comes again. A low quantile ignores the gaps between scans."""
    highest = np.unique(np.concatenate([part.pairs for part in parts]))[:_PROBES][-1]
    probes = np.concatenate([part.probes[part.probes[:, 0] <= highest] for part in parts])
    steps = np.diff(probes[np.lexsort(probes.T[::-1])], axis=0)
    steps = np.sort(steps[(steps[:, 0] == 0) & (steps[:, 1] == 0) & (steps[:, 2] > 0), 2])
    if len(steps):  # averaging programs leave repeated rows whose stamps differ by milliseconds
        steps = steps[steps > min(_JITTER, steps[3 * len(steps) // 4] / 100)]
    return float(steps[len(steps) // 4]) if len(steps) else max(part.longest_interval for part in parts) or 1.0
