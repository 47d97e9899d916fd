"""The pass that turns faults into flags."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from selfcal.quality.bins import Bins
from selfcal.quality.faults import WILD, Faults
from selfcal.quality.noise import Noise
from selfcal.quality.samples import Correction, Samples, of_residuals, power
from selfcal.quality.statistics import Statistics
from selfcal.quality.table import Table
from selfcal.sky.predictor import Predictor
from selfcal.visibilities import Chunk, parallel_hands
from selfcal.workspace.screen import RowFlags

CAUSES = ("outliers", "antennas", "baselines")
GAIN_ERROR = 0.5  # of the model's amplitude: a sample whose own is this close may only need a better gain...
NARROW = 0.1  # ...unless most of its row's channels have under this share of its residual power


@dataclass(eq=False)
class Flagged:
    """The new flags by file and setup, and for each cause their number and their power over that of the noise."""

    flags: dict[tuple[int, int], list[RowFlags]] = field(default_factory=lambda: defaultdict(list))
    samples: Counter[str] = field(default_factory=Counter)
    power: float = 0.0

    def add(self, other: Flagged) -> None:
        for key, parts in other.flags.items():
            self.flags[key] += parts
        self.samples.update(other.samples)
        self.power += other.power


class Flagger:
    """Knows the suspect cells alone. Calling it with the chunks of a partition gives their flags.

    Parameters
    ----------
    chosen : (3, cell) bool
        For each of `CAUSES`, the cells to look at.
    spared : dict of (channel,) bool
        For each group, the channels in which no sample is wild.
    """

    def __init__(
        self,
        statistics: Statistics,
        noise: Noise,
        faults: Faults,
        chosen: np.ndarray,
        spared: dict[int, np.ndarray],
        average: int,
        channels: list[int],
    ) -> None:
        self._bins, self._average, self._channels, some = statistics.bins, average, channels, chosen.max(axis=0)
        self._codes = _cell_codes(statistics.cells.where(some), self._bins)
        self._cause = len(CAUSES) - 1 - chosen[::-1, some].argmax(axis=0)
        self._level, self._extra = faults.level[some], faults.noise[some]
        self._moments, self._brightening = _moment_codes(faults.brightening, self._bins), faults.brightening["factor"]
        self._noise = {group: np.nan_to_num(noise.of_channels(group)) for group in noise.channels}
        self._spared = spared

    def __call__(
        self, chunks: Iterable[Chunk], correction: Correction | None, predictor: Predictor | None, threads: int
    ) -> Flagged:
        found = Flagged()
        suspect = (chunk for chunk in chunks if (self._place(chunk)[0] >= 0).any())
        for part in of_residuals(self._flag, suspect, correction, predictor, threads):
            found.add(part)
        return found

    def _place(self, chunk: Chunk) -> tuple[np.ndarray, Table]:
        """Give each row's place among the suspect cells, or -1, and its labels."""
        labels = Table(self._bins.labels(chunk), {})
        codes = _cell_codes(labels, self._bins)
        place = np.minimum(np.searchsorted(self._codes, codes), len(self._codes) - 1)
        return np.where(self._codes[place] == codes, place, -1), labels

    def _flag(self, samples: Samples) -> Flagged:
        found = Flagged()
        chunk, (place, labels) = samples.chunk, self._place(samples.chunk)
        rows = np.flatnonzero(place >= 0)
        place, group = place[rows], self._bins.group(chunk)
        squared, weight = power(samples.residual[:, rows]), samples.weight[:, rows]
        moment = np.searchsorted(self._moments, _moment_codes(labels.where(rows), self._bins))
        level = self._level[place] * self._brightening[np.minimum(moment, len(self._moments) - 1)]
        strength = squared * weight.astype(np.float64)
        wild = (squared > level[:, None]) & (strength > 2 * WILD * np.outer(self._extra[place], self._noise[group]))
        if samples.model is not None and wild.any():
            hands = list(parallel_hands(chunk.correlations).values())
            model, data = np.abs(samples.model[rows]), np.abs(np.moveaxis(chunk.data[rows][:, :, hands], 2, 0))
            narrow = np.median(squared, axis=2, keepdims=True) < NARROW * squared
            wild &= narrow | (np.abs(data - model) > GAIN_ERROR * model)
        flags = wild.any(axis=0) & ~self._spared.get(group, np.False_)
        flags[self._cause[place] > 0] = True
        for number, cause in enumerate(CAUSES):
            own = self._cause[place] == number
            found.samples[cause] += int(np.count_nonzero(flags[own] & (weight[:, own] > 0)))
        if (some := flags.any(axis=1)).any():
            found.power += float(strength.sum(where=flags) / max(2 * self._noise[group].mean(), 1e-300))
            stored = np.repeat(flags[some], self._average, axis=1)[:, : self._channels[chunk.window]]
            key = chunk.source, chunk.rows.setup
            found.flags[key].append(RowFlags(chunk.rows.number[rows[some]], np.packbits(stored, axis=1)))
        return found


def _cell_codes(table: Table, bins: Bins) -> np.ndarray:
    return ((table["group"] * len(bins.start) + table["range"]) * bins.antennas + table["low"]) * bins.antennas + table[
        "high"
    ]


def _moment_codes(table: Table, bins: Bins) -> np.ndarray:
    return table["group"] * len(bins.times) + table["integration"]
