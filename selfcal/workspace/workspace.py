"""The Workspace: files, columns and a selection, read from disk, from memory or on a cluster."""

from __future__ import annotations

import copy
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from selfcal._paths import Paths, as_paths
from selfcal.errors import DataError, UsageError
from selfcal.gains.correction import Calibration
from selfcal.gains.identity import merge
from selfcal.gains.timeline import Timeline, survey
from selfcal.io.blocks import samples_per_row
from selfcal.io.ms import MeasurementSet
from selfcal.io.ms_index import IndexPages
from selfcal.io.spool import Spool
from selfcal.progress import progress
from selfcal.visibilities import Chunk, Dataset, parallel_hands
from selfcal.workspace.cluster import Cluster, hold, on_held, on_partition
from selfcal.workspace.intents import note_sighted_fields, selected_states
from selfcal.workspace.joining import Joining
from selfcal.workspace.keeping import Kept, Passes
from selfcal.workspace.open_files import OpenFiles
from selfcal.workspace.partition import Partition, Source, choose_columns, condense
from selfcal.workspace.screen import Screen
from selfcal.workspace.selection import Filter, Selection

Result = TypeVar("Result")

WEIGHTS = ("auto", "sigma", "uniform")
MAX_ANTENNAS = 2048
MEMORY_BYTES = 2 * 10**9
"""How much data `keep` holds unless told otherwise."""
BATCH_SAMPLES = 2**23
STATISTICS_CELLS = 2**20

_PARTITION_SAMPLES = 2**24
_PARTITION_ROWS = 2**17


class Workspace:
    """The selected data of some files, numbered as one observation. Close it, or use it in a `with` block.

    Parameters
    ----------
    data : path or paths
        Measurement Sets or UVFITS files.
    data_column : str, optional
        By default another program's CORRECTED_DATA, else DATA; with `calibrated`, the column calibrated last.
    screened : bool
        Honour the flags that an earlier run's screening set.
    model_column : bool
        Read MODEL_DATA into each chunk's `model`.
    scheduler : str or distributed.Client, optional
        Read and compute on a Dask cluster that sees the same paths.
    earlier : callable, optional
        Gives, for this workspace, a calibration or None. It is applied to every chunk as it is read.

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
    batch_samples : int
        How many samples of Stokes I a pass may hold at once.
    statistics_cells : int
        Time ranges are lengthened until the statistics of residuals have about so many of a baseline and window.
    passes : Passes
        Counts the passes over the visibilities.
    extents : (partition, 2)
        The first and last selected time of each partition, once there is a `timeline`.
    """

    def __init__(
        self,
        data: Paths,
        selection: Selection | None = None,
        *,
        data_column: str | None = None,
        calibrated: bool = False,
        screened: bool = True,
        model_column: bool = False,
        weights: str = "auto",
        scheduler: Any = None,
        threads: int | None = None,
        earlier: Callable[[Workspace], Calibration | None] | None = None,
    ) -> None:
        if (weights := str(weights).lower()) not in WEIGHTS:
            raise UsageError(f"--weights {weights} is unknown. Choose from {', '.join(WEIGHTS)}.")
        self.threads, self.column_named = thread_count(threads), data_column is not None
        self.batch_samples, self.statistics_cells = BATCH_SAMPLES, STATISTICS_CELLS
        paths = as_paths(data)
        self.pages = IndexPages(paths[0].parent) if scheduler is None else None
        self._files = OpenFiles(self.pages)
        self._kept: Kept | None = None
        self._held: dict[int, Any] | None = None
        self._closing: list[weakref.WeakMethod[Callable[[], None]]] = []
        self.passes = Passes()
        self.cluster: Cluster | None = None
        self.screen = Screen()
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
        self._kept = self._held = None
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

    def map(self, function: Callable[..., Result], *arguments: Any, label: str | None = None) -> Iterator[Result]:
        """Yield ``function(chunks, *arguments)`` for each partition in turn; `chunks` can be walked once.

        On a cluster the function, its arguments and its result are pickled, so it should return sums, never
        visibilities. It must not change the chunks, and may get none. `label` names a progress bar.
        """
        with progress(label, len(self.partitions)) as advance:
            for result in self._map(function, arguments):
                yield result
                advance()

    def chunks(self, label: str | None = None) -> Iterator[Chunk]:
        """Make one pass in this process, as a single stream."""
        kept = self._kept
        self._count_pass()
        with progress(label, len(self.partitions)) as advance:
            for number, part in enumerate(self.partitions):
                read = partial(self._chunks, part)
                yield from read() if kept is None else kept.chunks(number, read)
                advance()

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

    def part(self, pointings: Sequence[Sequence[int]], name: str | None = None) -> Workspace:
        """Give the workspace of some fields. Each group of them is read as its first, moved to that phase centre.

        It shares this one's files and cluster, and is not to be closed.
        """
        part = self._narrowed({field for group in pointings for field in group})
        part.passes = Passes()
        joining = Joining.of(self.metadata.fields, pointings)
        part.name, part.partitions = name or self.name, [replace(each, joining=joining) for each in part.partitions]
        return part

    def view(self, field: int) -> Workspace:
        """Give one field as this workspace reads it, from memory if it is there. It is not to be closed."""
        joining = self.partitions[0].joining
        view = self._narrowed(set(np.flatnonzero(joining.into == field).tolist()) if joining else {field})
        view._kept = self._kept and self._kept.viewed(partial(_of_field, field))
        return view

    def _narrowed(self, fields: set[int]) -> Workspace:
        part = copy.copy(self)
        vars(part).pop("timeline", None)
        part.filter, part._kept, part._held = copy.copy(self.filter), None, None
        part.filter.fields = self.filter.fields & [field in fields for field in range(len(self.metadata.fields))]
        part.partitions = [replace(each, filter=part.filter) for each in self.partitions]
        return part

    def keep(self, *, average: int = 1, memory: float = MEMORY_BYTES) -> bool:
        """Prepare for many passes: drop the cross hands, average channels, and keep what the next pass reads.

        Returns whether that fits in `memory`. If not, it goes to a spool on disk, or with no room there is read
        again for each pass. On a cluster each worker holds up to `memory` of it.
        """
        before, size = self.partitions[0].average, self.condensed_bytes(average)
        fits = size <= (self.cluster.memory(memory) if self.cluster else memory)
        self.partitions = [replace(part, average=average) for part in self.partitions]
        if self.cluster:
            self._held = None if not fits else self._held if before == average and self._held else {}
            return False
        if self._kept is None or before != average or fits != (self._kept.spool is None):
            spool = None if fits else Spool(self.folder, size)
            self._kept = Kept(spool, self._kept if before == 1 else None, partial(_averaged, average))
        return fits

    def forget(self) -> None:
        """Give up the memory and the disk space of the data that are kept. The next pass reads them again."""
        spool = self._kept.spool if self._kept else None
        self._kept = self._kept and Kept(spool and Spool(spool.near, self.condensed_bytes(self.average)))
        self._held = None if self._held is None else {}

    @property
    def in_memory(self) -> bool:
        """Whether this process keeps the data in its memory."""
        return self._kept is not None and self._kept.spool is None

    @property
    def is_spooled(self) -> bool:
        """Whether this process keeps the data on disk."""
        return self._kept is not None and self._kept.spool is not None

    @property
    def average(self) -> int:
        """How many of the files' channels make one of a chunk's."""
        return self.partitions[0].average or 1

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

    def screen_with(self, screen: Screen) -> None:
        """Apply these flags, weights and lines to all that is read from now on. Data in memory are read again."""
        if screen is self.screen:
            return
        self.screen = screen
        self.partitions = [
            replace(part, screen=screen.within(part.source.index, part.start, part.stop)) for part in self.partitions
        ]
        self.forget()

    def subtract(self, subtraction: Callable[[Chunk], Chunk] | None) -> None:
        """Take something out of all that is read from now on, in place of what was taken out so far."""
        self.partitions = [replace(part, subtraction=subtraction) for part in self.partitions]
        self.forget()

    def unaveraged(self, screen: Screen) -> Workspace:
        """Give the same data with every channel, read afresh through another screen. It is not to be closed."""
        other = copy.copy(self)
        other._kept, other._held = None, None
        other.partitions = [replace(part, average=1) for part in self.partitions]
        other.screen_with(screen)
        return other

    def condensed_bytes(self, average: int = 1) -> int:
        """Bound the memory that `keep` would need."""
        channels = max(len(self.metadata.windows[window].frequency) for window in self.timeline.windows)
        sample = 13 + 8 * (self.sources[0].columns.model is not None)
        return self.timeline.row_count * (68 + -(-channels // average) * len(self.timeline.hands) * sample)

    def submitter(self, function: Callable[..., Any], *arguments: Any) -> Callable[[int], Any]:
        """Count a pass on the cluster, and give what starts ``function(chunks, *arguments)`` for one partition."""
        cluster, held = self.cluster, self._held
        assert cluster
        self.passes.total += 1
        self.passes.from_files += not held
        if held is None:
            shared = cluster.share(self.earlier, False, function, arguments)
            return lambda number: cluster.submit(on_partition, replace(self.partitions[number], earlier=None), shared)
        reading, shared = (
            None if held else cluster.share(self.earlier, False, hold, ()),
            cluster.share(function, arguments),
        )
        for number, part in enumerate(self.partitions) if not held else ():
            held[number] = cluster.submit(on_partition, replace(part, earlier=None), reading)
        return lambda number: cluster.submit(on_held, None, shared, [held[number]])

    def _map(self, function: Callable[..., Result], arguments: tuple[Any, ...]) -> Iterator[Result]:
        numbers, kept = range(len(self.partitions)), self._kept
        if self.cluster:
            yield from self.cluster.results(map(self.submitter(function, *arguments), numbers))
            return
        self._count_pass()
        for number, part in enumerate(self.partitions):
            read = partial(self._chunks, part)
            yield function(read(), *arguments) if kept is None else kept.visit(number, read, function, arguments)

    def _count_pass(self) -> None:
        self.passes.total += 1
        self.passes.from_files += self._kept is None or not all(map(self._kept.has, range(len(self.partitions))))

    def _chunks(self, part: Partition) -> Iterator[Chunk]:
        return self._files.read(part.source.path, part.chunks)

    def _split(self, source: Source) -> list[Partition]:
        dataset = self.dataset(source.path)
        sizes = [samples_per_row(dataset, setup) for setup in range(len(source.metadata.setups))]
        samples = max(sizes) if isinstance(dataset, MeasurementSet) else sum(sizes)  # a UVFITS row has every setup
        step = max(1, min(_PARTITION_ROWS, _PARTITION_SAMPLES // samples))
        if self.cluster:
            step = min(step, -(-dataset.row_count * len(self.sources) // (2 * self.cluster.slots)))
        starts = range(0, dataset.row_count, step)
        return [Partition(source, start, min(dataset.row_count, start + step), self.filter) for start in starts]


def _of_field(field: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    return (chunk.take(own) for chunk in chunks if (own := chunk.rows.field == field).any())


def _averaged(channels: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    return (condense(chunk, channels) for chunk in chunks)


def thread_count(threads: int | None) -> int:
    """Check the number of threads; by default there is one for each core that this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if threads < 1:
        raise UsageError(f"--threads {threads} is too few. Give 1 or more.")
    return threads
