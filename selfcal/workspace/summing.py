"""The sums of a workspace against one model, left where they were made."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from selfcal.gains.intervals import Layout
from selfcal.gains.solution import Spread, unchanged
from selfcal.gains.sums import TALLIES, Sums, join
from selfcal.io.spool import Spool, Spooled
from selfcal.progress import progress
from selfcal.visibilities import Chunk, SkyModel
from selfcal.workspace.cluster import Held
from selfcal.workspace.coherence import gather, summing_task
from selfcal.workspace.workspace import Workspace

Result = TypeVar("Result")


class Gathered:
    """Calling it yields the sums of whole cells, as `gather` does, and leaves their counts of `TALLIES` in `tally`.

    With `keep`, the first call leaves them in a spool, so that the data are not read and predicted again.
    """

    def __init__(
        self,
        workspace: Workspace,
        layout: Layout,
        model: SkyModel | None,
        calibration: Callable[[Chunk], Chunk] | None = None,
        *,
        amplitude_weight: bool = False,
        label: str | None = None,
        keep: bool = False,
        tally: np.ndarray | None = None,
    ) -> None:
        self.tally = np.zeros(len(TALLIES), dtype=np.int64) if tally is None else tally
        self._workspace, self._layout, self._label, self._keep = workspace, layout, label, keep
        self._sky, self._amplitude_weight = (model, calibration), amplitude_weight
        self._baselines: np.ndarray | None = None
        self._spooled: list[Spooled[Sums]] = []

    def only(self, baselines: np.ndarray) -> Gathered:
        """Give the same without the baselines that are marked False."""
        part = copy.copy(self)
        part._baselines = baselines
        return part

    def __call__(self) -> Iterator[Sums]:
        self.tally[:] = 0
        for sums in (each.load() for each in self._spooled) if self._spooled else self._gather():
            self.tally += sums.tally
            yield sums if self._baselines is None else sums.reweighted(self._baselines)

    def _gather(self) -> Iterator[Sums]:
        workspace, spooled = self._workspace, []
        spool = Spool(workspace.folder)
        for sums in gather(
            workspace, self._layout, *self._sky, amplitude_weight=self._amplitude_weight, label=self._label
        ):
            spooled.append(spool.put(sums) if self._keep else None)
            yield sums
        if all(spooled):
            self._spooled[:] = filter(None, spooled)


class GatheredOnWorkers(Gathered, Spread):
    """Each worker keeps the sums that it makes. Only an interval that lies in several partitions has to travel."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._made: dict[int, Any] = {}

    def __call__(self) -> Iterator[Sums]:
        return self.each(self._layout, None, unchanged)

    def each(
        self, layout: Layout, regroup: Callable[[Sums], Sums] | None, function: Callable[[Sums], Result]
    ) -> Iterator[Result]:
        workspace, cluster = self._workspace, self._workspace.cluster
        assert cluster
        blocks = _blocks(layout, workspace.extents, 2 * cluster.slots)
        last_use = {number: place for place, (_, numbers) in enumerate(blocks) for number in numbers}
        made = self._made if self._keep else {}
        task = summing_task(workspace, self._layout, *self._sky, self._amplitude_weight)
        start = None if set(last_use) <= set(made) else workspace.submitter(_held_sums, task)
        interval = np.empty(len(self._layout.intervals), dtype=np.int64)
        interval[self._layout.intervals.of_stamp] = layout.intervals.of_stamp
        cutting, finishing = cluster.share(interval, self._baselines, regroup), cluster.share(function)

        def futures() -> Iterator[Any]:
            for place, (limits, numbers) in enumerate(blocks):
                pieces = []
                for number in numbers:
                    if start and number not in made:
                        made[number] = start(number)
                    last = last_use[number] == place
                    sums = made.pop(number) if last and not self._keep else made[number]
                    pieces.append(cluster.submit(_piece, (*limits, last), cutting, [sums]))
                yield cluster.submit(_finish, None, finishing, pieces)

        self.tally[:] = 0
        with progress(self._label, len(blocks)) as advance:
            for results, tally in cluster.results(futures()):
                self.tally += tally
                yield from results
                advance()


def gathered(workspace: Workspace, *arguments: Any, **options: Any) -> Gathered:
    """Give the `Gathered` that suits a workspace."""
    return (GatheredOnWorkers if workspace.cluster else Gathered)(workspace, *arguments, **options)


def _blocks(layout: Layout, extents: np.ndarray, fewest: int) -> list[tuple[tuple[int, int], list[int]]]:
    """Cut the intervals into runs that begin where partitions do, and list the partitions that each run needs."""
    span, numbers = layout.intervals.span, np.flatnonzero(np.isfinite(extents[:, 0]))
    first = np.searchsorted(np.maximum.accumulate(span[:, 1]), extents[numbers, 0])
    stop = np.searchsorted(span[:, 0], extents[numbers, 1], side="right")
    edges = np.unique([0, *first, len(span)])
    if len(edges) <= fewest:  # the rows are not in time order, or each set is one partition
        edges = np.unique(np.linspace(0, len(span), fewest + 1).astype(int))
    # The last runs are cut up, so that no worker waits long for another to end.
    last = edges[-1 - fewest // 2 :]
    edges = np.union1d(edges, np.linspace(last[:-1], last[1:], 4).astype(int))
    runs = zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
    return [((low, high), numbers[(first < high) & (stop > low)].tolist()) for low, high in runs]


def _held_sums(chunks: Any, task: Callable[[Any], Sums]) -> Held:
    sums = task(chunks)
    return Held(sums, sums.terms.nbytes)


def _piece(
    limits: tuple[int, int, bool],
    interval: np.ndarray,
    baselines: np.ndarray | None,
    regroup: Callable[[Sums], Sums] | None,
    sums: Sums,
) -> Held:
    """Take a run of intervals from the sums of one partition. Its tally goes with the last piece."""
    low, high, last = limits
    tally, own = sums.tally * last, interval[sums.intervals]
    if not (wanted := (own >= low) & (own < high)).any():
        return Held((None, tally), 0)
    piece = sums if wanted.all() else sums[wanted]
    piece = piece if baselines is None else piece.reweighted(baselines)
    piece = regroup(piece) if regroup else piece
    return Held((piece, tally), piece.terms.nbytes)


def _finish(_: None, function: Callable[[Sums], Result], *pieces: Any) -> tuple[list[Result], Any]:
    parts = [sums for sums, _ in pieces if sums is not None]
    return [function(join(parts))] if parts else [], sum(tally for _, tally in pieces)
