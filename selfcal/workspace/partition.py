"""A range of one file's rows, with everything needed to read it on any machine that sees the file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.io.arrays import Arrays
from selfcal.io.blocks import blocks
from selfcal.io.ms import MeasurementSet
from selfcal.visibilities import Chunk, Columns, Dataset, Metadata, Rows, parallel_hands
from selfcal.workspace.joining import Joining
from selfcal.workspace.screen import Screen
from selfcal.workspace.selection import Filter


@dataclass(frozen=True, eq=False)
class Source:
    """One file of a workspace. The three maps take its own indices to the workspace's.

    `lines` has the channels to leave out, by the file's own field and window.
    """

    path: Path
    metadata: Metadata
    columns: Columns
    antennas: np.ndarray
    fields: np.ndarray
    windows: np.ndarray
    index: int = 0
    lines: dict[tuple[int, int], list[int]] | None = None

    def window(self, rows: Rows) -> int:
        return int(self.windows[self.metadata.setups[rows.setup].window])

    def renumber(self, rows: Rows) -> Rows:
        antenna1, antenna2 = self.antennas[rows.antenna1], self.antennas[rows.antenna2]
        return replace(rows, antenna1=antenna1, antenna2=antenna2, field=self.fields[rows.field])


@dataclass(frozen=True, eq=False)
class Partition:
    """Rows `start` up to `stop` of a source, corrected by `earlier`, screened, converted and condensed by `average`."""

    source: Source
    start: int
    stop: int
    filter: Filter
    average: int | None = None
    earlier: Calibration | None = None
    screen: Screen | None = None
    joining: Joining | None = None
    subtraction: Callable[[Chunk], Chunk] | None = None
    needs_uvw: bool = False
    conversion: Callable[[Chunk], Chunk] | None = None

    def selects(self, rows: Rows) -> np.ndarray:
        """Mark which of the file's own rows are selected."""
        return self.filter.rows(self.source.renumber(rows), self.source.window(rows))

    def rows(self, data: Dataset) -> Iterator[Rows]:
        """Give the selected rows in blocks, numbered as in the workspace."""
        rows = map(self.source.renumber, blocks(data, self.start, self.stop, self.selects))
        return map(self.joining.rows, rows) if self.joining else rows

    def chunks(self, data: Dataset) -> Iterator[Chunk]:
        """Read the selected rows. Samples outside the channel and uv ranges come flagged."""
        times = 1 if self.average else 2  # where little is done with a chunk, handing it on is much of the cost
        for rows in blocks(data, self.start, self.stop, self.selects, times):
            chunk = self._without_unfit(data.read(rows, self.source.columns))
            chunk = replace(chunk, rows=self.source.renumber(rows), window=self.source.window(rows))
            if (excluded := self.filter.excluded(rows, chunk.window, chunk.frequency)) is not None:
                chunk = replace(chunk, flag=chunk.flag | excluded[:, :, None])
            if self.earlier is not None:
                chunk = self.earlier(chunk)
            chunk = replace(chunk, source=self.source.index)
            if self.screen is not None:
                chunk = self.screen(chunk)
            for part in self.joining.chunks(chunk) if self.joining else [chunk]:
                part = self.conversion(part) if self.conversion else part
                if self.average is None or parallel_hands(part.correlations):
                    part = part if self.average is None else condense(part, self.average)
                    yield self.subtraction(part) if self.subtraction else part

    def _without_unfit(self, chunk: Chunk) -> Chunk:
        """Flag lines and rows without UVW in a chunk that has just been read, and whose flags are its own."""
        rows = chunk.rows
        for (field, window), channels in (self.source.lines or {}).items():
            if window == chunk.window:
                chunk.flag[np.ix_(rows.field == field, channels)] = True
        if self.needs_uvw:
            chunk.flag[~has_uvw(rows)] = True
        return chunk


def has_uvw(rows: Rows) -> np.ndarray:
    length = np.abs(rows.uvw) @ np.ones(3)
    return (length > 0) & (length < np.inf)


def condense(chunk: Chunk, channels: int) -> Chunk:
    """Keep the parallel hands alone, and average runs of `channels` channels with their weights."""
    hands = list(parallel_hands(chunk.correlations).values())

    def parallel(values: np.ndarray) -> np.ndarray:
        return np.take(values, hands, axis=2)

    model = None if chunk.model is None else parallel(chunk.model)
    names = tuple(chunk.correlations[hand] for hand in hands)
    data, flag, weight = parallel(chunk.data), parallel(chunk.flag), parallel(chunk.weight)
    chunk = replace(chunk, correlations=names, data=data, flag=flag, weight=weight, model=model)
    if channels == 1 or len(chunk.frequency) == 1:
        return chunk
    starts = np.arange(0, len(chunk.frequency), channels)
    usable = chunk.usable()
    weight = np.where(usable, chunk.weight, np.float32(0))
    total = np.add.reduceat(weight, starts, axis=1)

    def mean(values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(np.where(usable, values, np.complex64(0)) * weight, starts, axis=1)
        return np.divide(sums, total, out=np.zeros_like(sums), where=total > 0)

    frequency = np.add.reduceat(chunk.frequency, starts) / np.diff(starts, append=len(chunk.frequency))
    model = None if model is None else mean(model)
    return replace(chunk, frequency=frequency, data=mean(data), flag=total == 0, weight=total, model=model)


def choose_columns(
    path: Path, dataset: Dataset, asked: str | None, calibrated: bool, model: bool, weights: str
) -> Columns:
    """Choose what to read from one file, and refuse what it does not have."""
    if isinstance(dataset, MeasurementSet):
        return Columns(
            dataset.input_column(asked, calibrated=calibrated), dataset.model_column() if model else None, weights
        )
    in_memory = isinstance(dataset, Arrays)
    lacks = "The arrays have no" if in_memory else f"{path} is UVFITS, which has no"
    if model and not (isinstance(dataset, Arrays) and dataset.visibilities.model is not None):
        if in_memory:
            raise UsageError('The arrays have no model. Give model="point", an image, a file or an array.')
        raise DataError(f"{lacks} model column. Pass --model point or a model file.")
    if asked is not None and asked.upper() != "DATA":
        raise UsageError(f"{lacks} column {asked}. Leave out --data-column.")
    if weights == "sigma":
        raise UsageError(f"{lacks} SIGMA. Choose --weights auto or uniform.")
    return Columns(model="The model array" if model else None, weights=weights)
