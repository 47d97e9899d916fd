"""The Workspace: passes over selected data, from disk, from memory or on a cluster."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from selfcal.io.spool import Spool
from selfcal.progress import progress
from selfcal.visibilities import Chunk
from selfcal.workspace.cluster import hold, on_held, on_partition
from selfcal.workspace.joining import Joining
from selfcal.workspace.keeping import Kept, Passes
from selfcal.workspace.partition import Partition, condense
from selfcal.workspace.screen import Screen
from selfcal.workspace.selected import SelectedData

Result = TypeVar("Result")

MEMORY_BYTES = 2 * 10**9
"""How much data `keep` holds unless told otherwise."""
BATCH_SAMPLES = 2**23
STATISTICS_CELLS = 2**20


class Workspace(SelectedData):
    """Selected data that are gone through many times, screened, and kept in between. It is made as they are.

    Attributes
    ----------
    batch_samples : int
        How many samples of Stokes I a pass may hold at once.
    statistics_cells : int
        Time ranges are lengthened until the statistics of residuals have about so many of a baseline and window.
    passes : Passes
        Counts the passes over the visibilities.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.batch_samples, self.statistics_cells = BATCH_SAMPLES, STATISTICS_CELLS
        self.passes, self.screen = Passes(), Screen()
        self._kept: Kept | None = None
        self._held: dict[int, Any] | None = None
        super().__init__(*arguments, **options)

    def close(self) -> None:
        self._kept = self._held = None
        super().close()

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

    def with_lines(self) -> Workspace:
        """Give the same data with every channel, those of lines too, read afresh. It is not to be closed."""
        other = self.unaveraged(replace(self.screen, lines={}))
        other._change_sources(replace(source, lines=None) for source in self.sources)
        return other

    def with_cross_hands(self, conversion: Callable[[Chunk], Chunk] | None = None) -> Workspace:
        """Give the same data read afresh, whole, and with nothing subtracted. It is not to be closed.

        A `conversion` changes each chunk before `keep` drops its cross hands.
        """
        other = copy.copy(self)
        other._kept, other._held = None, None
        other.partitions = [
            replace(part, average=None, subtraction=None, conversion=conversion) for part in self.partitions
        ]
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


def _of_field(field: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    return (chunk.take(own) for chunk in chunks if (own := chunk.rows.field == field).any())


def _averaged(channels: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    return (condense(chunk, channels) for chunk in chunks)
