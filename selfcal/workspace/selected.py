"""Files, columns and a selection, numbered as one observation."""

from __future__ import annotations

import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.identity import merge
from selfcal.gains.timeline import Timeline, survey
from selfcal.io.arrays import Data, named_data
from selfcal.io.blocks import samples_per_row
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_index import IndexPages
from selfcal.progress import progress
from selfcal.visibilities import Dataset, parallel_hands
from selfcal.workspace.cluster import Cluster, on_partition
from selfcal.workspace.intents import note_sighted_fields, selected_states
from selfcal.workspace.open_files import OpenFiles
from selfcal.workspace.partition import Partition, Source, choose_columns
from selfcal.workspace.selection import Filter, Selection

Result = TypeVar("Result")

WEIGHTS = ("auto", "sigma", "uniform")
MAX_ANTENNAS = 2048

_PARTITION_SAMPLES = 2**24
_PARTITION_ROWS = 2**17


class SelectedData:
    """The selected data of some files, numbered as one observation. Close it, or use it in a `with` block.

    Parameters
    ----------
    data : path, Visibilities, or a list of either
        The paths are of Measurement Sets or UVFITS files.
    data_column : str, optional
        By default another program's CORRECTED_DATA, else DATA; with `calibrated`, the column calibrated last.
    screened : bool
        Honour the flags that an earlier run's screening set.
    model_column : bool
        Read MODEL_DATA into each chunk's `model`.
    scheduler : str or distributed.Client, optional
        Read and compute on a Dask cluster that sees the same paths.
    earlier : callable, optional
        Gives, for these data, a calibration or None. It is applied to every chunk as it is read.

    Attributes
    ----------
    name : str
        The data, as messages call them.
    metadata : Metadata
        All the files' antennas, fields and windows. Chunks and gains use this numbering.
    sources : list of Source
        Each file's path and columns.
    threads : int
        Threads that compiled code may use in one task.
    extents : (partition, 2)
        The first and last selected time of each partition, once there is a `timeline`.
    """

    def __init__(
        self,
        data: Data,
        selection: Selection | None = None,
        *,
        data_column: str | None = None,
        calibrated: bool = False,
        screened: bool = True,
        model_column: bool = False,
        weights: str = "auto",
        scheduler: Any = None,
        threads: int | None = None,
        earlier: Callable[[Self], Calibration | None] | None = None,
    ) -> None:
        if (weights := str(weights).lower()) not in WEIGHTS:
            raise UsageError(f"--weights {weights} is unknown. Choose from {', '.join(WEIGHTS)}.")
        self.threads, self.column_named = thread_count(threads), data_column is not None
        paths = list(named := named_data(data))
        self.has_arrays = any(named.values())
        if self.has_arrays and scheduler is not None:
            raise UsageError(
                "A cluster's workers cannot read arrays in this process. Leave out scheduler, or give files."
            )
        self.pages = IndexPages(paths[0].parent) if scheduler is None else None
        self._files = OpenFiles(self.pages, named)
        self._closing: list[weakref.WeakMethod[Callable[[], None]]] = []
        self.cluster: Cluster | None = None
        with ExitStack() as undo:
            undo.callback(self.close)
            self.name = paths[0].name if len(paths) == 1 else f"the {len(paths)} files"
            self.metadata, maps = merge([self.dataset(path).metadata for path in paths])
            if (antennas := len(self.metadata.antenna_names)) > MAX_ANTENNAS:
                raise DataError(f"The data list {antennas} antennas and the limit is {MAX_ANTENNAS}. Split the array.")
            self.sources: list[Source] = []
            start, sighted = np.inf, np.zeros(len(self.metadata.fields), dtype=bool)
            for path, dataset, numbering in zip(paths, map(self.dataset, paths), maps, strict=True):
                columns = choose_columns(path, dataset, data_column, calibrated, model_column, weights)
                columns = replace(columns, screened=screened)
                self.sources.append(Source(path, dataset.metadata, columns, *numbering, len(self.sources)))
                start = min(start, float(next(dataset.index(0, 1)).time[0]))
                note_sighted_fields(sighted, dataset, self.sources[-1].fields)
            self.filter = Filter(selection or Selection(), self.metadata, start)
            self.filter.sighted = sighted
            if scheduler is not None:
                self.cluster = Cluster(scheduler)
            self.partitions = [part for source in self.sources for part in self._split(source)]
            self.earlier = earlier(self) if earlier else None
            self.partitions = [replace(part, earlier=self.earlier) for part in self.partitions]
            undo.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.release()
        for reference in self._closing:
            if method := reference():
                method()
        if self.cluster:
            self.cluster.close()

    def on_close(self, method: Callable[[], None]) -> None:
        """Call a method when this is closed, if its object still exists."""
        self._closing.append(weakref.WeakMethod(method))

    @property
    def folder(self) -> Path:
        """Where the first file lies, and spools by preference."""
        return self.sources[0].path.parent

    @property
    def task_threads(self) -> int:
        """The threads of a function that is given to `map`. A cluster has its own."""
        return 1 if self.cluster else self.threads

    def release(self) -> None:
        """Close the files, so that another program or a writer can have them. They reopen when next needed."""
        self._files.close()

    def dataset(self, path: Path) -> Dataset:
        """Give the open file at the path of a source. Use it at once: it closes when several others have opened."""
        return self._files.get(path)

    @cached_property
    def timeline(self) -> Timeline:
        """The times, scans, fields, windows and baselines of the selected cross-correlations, flagged or not."""
        antennas = len(self.metadata.antenna_names)
        surveys: dict[Path, list[Any]] = {}
        extents = []
        for part, found in zip(self.partitions, self.map_rows(survey, antennas, label="Indexing"), strict=True):
            surveys.setdefault(part.source.path, []).append(found)
            extents.append((found.stamps[:, 3].min(initial=np.inf), found.stamps[:, 3].max(initial=-np.inf)))
        self.extents = np.array(extents)
        setups = [
            (int(source.windows[source.metadata.setups[setup].window]), source.metadata.setups[setup].correlations)
            for source in self.sources
            for setup in sorted({setup for found in surveys[source.path] for setup in found.setups})
        ]
        intents = (getattr(self.dataset(source.path), "intents", ()) for source in self.sources)
        if not setups and not self.filter.intents and not all(selected_states(each).all() for each in intents):
            asked = f" within {self.filter.description}" if self.filter.description else ""
            raise DataError(f"{self.name} has no data on source{asked}. --intent '*' takes off-source scans too.")
        if not setups and self.filter.description:
            raise DataError(f"{self.filter.description} selects no data in {self.name}. See `selfcal inspect`.")
        if not setups:
            raise DataError(f"There are only autocorrelations in {self.name}. Give data with baselines.")
        hands = {hand for _, correlations in setups for hand in parallel_hands(correlations)}
        if not hands:
            raise DataError(f"There are no parallel hands in {self.name}. Give data with RR, LL, XX, YY or I.")
        return Timeline(list(surveys.values()), antennas, sorted({window for window, _ in setups}), sorted(hands))

    def map_rows(self, function: Callable[..., Result], *arguments: Any, label: str | None = None) -> Iterator[Result]:
        """Do as `map` does, with blocks of rows in place of chunks. No visibility is read."""
        if self.cluster:
            parts = [replace(part, earlier=None) for part in self.partitions]
            results = self.cluster.map(on_partition, parts, None, True, function, arguments)
        else:
            results = (function(self._files.read(part.source.path, part.rows), *arguments) for part in self.partitions)
        with progress(label, len(self.partitions)) as advance:
            for result in results:
                yield result
                advance()

    @property
    def frequencies(self) -> np.ndarray:
        """The selected channels of all the windows that have selected rows, in Hz."""
        windows, channels = self.metadata.windows, self.filter.channels
        return np.concatenate([windows[index].frequency[channels[index]] for index in self.timeline.windows])

    def read_from(self, columns: Sequence[str]) -> None:
        """Take a data column for each source, before any visibility is kept."""
        self._change_sources(
            replace(source, columns=replace(source.columns, data=name))
            for source, name in zip(self.sources, columns, strict=True)
        )

    def read_model_from(self, column: str | None) -> None:
        """Take another model column, or none, before any visibility is kept."""
        self._change_sources(replace(source, columns=replace(source.columns, model=column)) for source in self.sources)

    def leave_out_lines(self) -> None:
        """Flag the channels in which an earlier run found lines, in windows whose channels the user has not chosen."""

        def lines(source: Source) -> dict[tuple[int, int], list[int]]:
            found = self.dataset(source.path).line_channels().items()
            return {key: each for key, each in found if self.filter.channels[source.windows[key[1]]].all()}

        self._change_sources(replace(source, lines=lines(source)) for source in self.sources)

    def leave_out_rows_without_uvw(self) -> None:
        """Flag the rows whose UVW are zero or undefined, for which no sky can be predicted or imaged."""
        self.partitions = [replace(part, needs_uvw=True) for part in self.partitions]

    def _change_sources(self, sources: Iterable[Source]) -> None:
        self.sources = list(sources)
        self.partitions = [replace(part, source=self.sources[part.source.index]) for part in self.partitions]

    def _split(self, source: Source) -> list[Partition]:
        dataset = self.dataset(source.path)
        sizes = [samples_per_row(dataset, setup) for setup in range(len(source.metadata.setups))]
        samples = max(sizes) if isinstance(dataset, MeasurementSet) else sum(sizes)  # a UVFITS row has every setup
        step = max(1, min(_PARTITION_ROWS, _PARTITION_SAMPLES // samples))
        if self.cluster:
            step = min(step, -(-dataset.row_count * len(self.sources) // (2 * self.cluster.slots)))
        starts = range(0, dataset.row_count, step)
        return [Partition(source, start, min(dataset.row_count, start + step), self.filter) for start in starts]


def thread_count(threads: int | None) -> int:
    """Check the number of threads; by default there is one for each core that this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if threads < 1:
        raise UsageError(f"--threads {threads} is too few. Give 1 or more.")
    return threads
