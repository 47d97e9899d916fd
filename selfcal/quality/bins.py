"""How samples are labelled for their statistics: by set and window, integration, time range and baseline."""

from __future__ import annotations

import numpy as np

from selfcal.visibilities import Chunk
from selfcal.workspace.workspace import Workspace

SHORTEST_RANGE = 4  # integrations: enough to tell a wild sample from its baseline's level
LONGEST_RANGE = 16  # integrations: short enough to follow a source's structure, and an antenna that fails
LONGEST_GAP = 6 * 3600.0  # seconds: no time range spans more than this without data
SPECTRUM_SAMPLES = 2**21  # of the subset whose spectra are kept
SPECTRUM_INTEGRATIONS = (16, 64)  # the fewest and most in that subset


class Bins:
    """The labels of a workspace's rows. A group is one window of one file.

    Attributes
    ----------
    times : (stamp,)
        Sorted. `integration` and `time_range` belong to them.
    time_range : (stamp,)
        A scan, a part of a long one, or several short ones of one field.
    observation, field, start : (time range,)
        Observations are numbered from 0.
    """

    def __init__(self, workspace: Workspace) -> None:
        timeline, metadata = workspace.timeline, workspace.metadata
        self.antennas, self.windows = timeline.antennas, len(metadata.windows)
        self.times, first = np.unique(timeline.time, return_index=True)
        self.integration = np.cumsum(np.diff(timeline.integration[first], prepend=-1) != 0) - 1
        heads = first[np.unique(self.integration, return_index=True)[1]]
        sets = np.column_stack([timeline.epoch, timeline.observation])[heads]
        observation = np.unique(sets, axis=0, return_inverse=True)[1].ravel()
        labels = timeline.time[heads], timeline.scan[heads], observation, timeline.field[heads]
        ranges = _time_ranges(*labels, timeline.row_count // workspace.statistics_cells)
        self.time_range = ranges[self.integration]
        starts = np.unique(ranges, return_index=True)[1]
        self.observation, self.start, self.field = observation[starts], labels[0][starts], labels[3][starts]

        positions = metadata.antenna_positions
        self.lengths = np.linalg.norm(positions[timeline.antenna1] - positions[timeline.antenna2], axis=1)
        self.channels = max(len(metadata.windows[window].frequency) for window in timeline.windows)
        self.row_count = timeline.row_count
        share = SPECTRUM_SAMPLES / (timeline.row_count * self.channels * len(timeline.hands))
        wanted = int(np.clip(share * len(heads), *SPECTRUM_INTEGRATIONS))
        self._step = -(-len(heads) // wanted)
        count = int(np.clip(share * self._step * len(self.lengths), 8, len(self.lengths)))
        pairs = (timeline.antenna1 * self.antennas + timeline.antenna2)[np.argsort(self.lengths, kind="stable")]
        # Lines are brightest on short baselines, so a subset leans towards those.
        picked = (np.linspace(0, 1, count) ** 2 * (len(pairs) - 1)).astype(int)
        self._pairs = pairs if count >= len(pairs) else pairs[picked]

    def labels(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """Give the keys of each row. `low` and `high` are its antennas, in order."""
        rows = chunk.rows
        stamp = np.minimum(np.searchsorted(self.times, rows.time), len(self.times) - 1)
        return {
            "group": np.full(len(rows), self.group(chunk)),
            "integration": self.integration[stamp],
            "range": self.time_range[stamp],
            "low": np.minimum(rows.antenna1, rows.antenna2),
            "high": np.maximum(rows.antenna1, rows.antenna2),
        }

    def group(self, chunk: Chunk) -> int:
        return chunk.source * self.windows + chunk.window

    def in_spectra(self, labels: dict[str, np.ndarray]) -> np.ndarray:
        """Mark the rows whose spectra are kept: pairs of integrations, spread over the observation."""
        pairs = labels["low"].astype(np.int64) * self.antennas + labels["high"]
        return (labels["integration"] // 2 % self._step == 0) & np.isin(pairs, self._pairs)


def _time_ranges(
    time: np.ndarray, scan: np.ndarray, observation: np.ndarray, field: np.ndarray, least: int
) -> np.ndarray:
    """Number the time range of each integration."""
    shortest, longest = max(SHORTEST_RANGE, least), max(LONGEST_RANGE, least)
    order = np.lexsort((time, field, observation))
    apart = (np.diff(observation[order]) != 0) | (np.diff(field[order]) != 0) | (np.diff(time[order]) > LONGEST_GAP)
    ranges, count = np.zeros(len(time), np.int64), 0
    for block in np.split(order, np.flatnonzero(apart) + 1):
        cuts = [0]
        for cut in np.flatnonzero(np.diff(scan[block])) + 1:
            if min(cut - cuts[-1], len(block) - cut) >= shortest:
                cuts.append(int(cut))
        for run in np.split(block, cuts[1:]):
            pieces = -(-len(run) // longest)
            ranges[run] = count + np.arange(len(run)) * pieces // len(run)
            count += pieces
    return ranges
