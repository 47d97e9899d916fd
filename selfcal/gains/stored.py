"""The sums that phases were solved from, which a table keeps so that their minima can be listed without the data."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from selfcal.gains.estimate import Estimate, as_weighted
from selfcal.gains.intervals import Layout
from selfcal.gains.options import SolveOptions
from selfcal.gains.sums import Sums
from selfcal.gains.table import ANY_WINDOW
from selfcal.phase.verdict import Verdict

MOST_CLEAR, MOST_DOUBTFUL = 2**16, 2**19
"""Baselines of all the clear solutions that are kept, and of all the others. Each takes 56 bytes."""

CELL = np.dtype(
    [(name, np.int64) for name in ("interval", "band", "window", "hand", "verdict", "baselines")]
    + [(name, float) for name in ("margin", "start", "end", "lowest", "highest")]
)
"""A solution, with its first and last time, and the edges of its band. A `hand` of -1 serves both."""


@dataclass(frozen=True, eq=False)
class StoredSums:
    """The sums of the least safe solutions, in that order.

    Attributes
    ----------
    cells : (solution,) CELL
    pairs, terms : (baseline, 2) int and (baseline, 6) float
        The baselines of each solution in turn. The terms are those of `Sums`, with the solver's weight last. In a
        table, its own phases have been taken out of the coherences.
    intervals, ambiguous : int
        How many intervals were solved, and how many solutions have a close rival, whether they were kept or not.
    """

    cells: np.ndarray
    pairs: np.ndarray
    terms: np.ndarray
    intervals: int
    ambiguous: int

    @classmethod
    def of(
        cls, found: Estimate, sums: Sums, layout: Layout, options: SolveOptions, wanted: Collection[int] = ()
    ) -> StoredSums:
        """Take the least safe solutions of some sums, and all those of the `wanted` intervals."""
        verdict, timeline = found.quality.verdict, layout.timeline
        row, band, hand = solved = np.nonzero(verdict != Verdict.NONE)
        cells, interval = np.zeros(len(row), CELL), sums.intervals[row]
        cells["interval"], cells["band"], cells["hand"] = interval, band, hand if layout.hands > 1 else -1
        cells["verdict"], cells["margin"] = verdict[solved], found.quality.margin[solved]
        cells["baselines"] = np.count_nonzero(sums.count, axis=-1)[solved]
        cells["start"], cells["end"] = layout.intervals.span[interval].T
        cells["window"], cells["lowest"], cells["highest"] = _places(layout)[band].T
        kept = _worth_keeping(cells, wanted)
        own = row[kept], band[kept], hand[kept]
        terms = as_weighted(replace(sums, terms=sums.terms[own]), found.gain[own], layout, options).terms
        present = sums.count[own] > 0
        pairs = np.column_stack([timeline.antenna1, timeline.antenna2])[np.nonzero(present)[1]]
        return cls(cells[kept], pairs, terms[present], len(layout.intervals), int(np.sum(verdict == Verdict.AMBIGUOUS)))

    @classmethod
    def joined(cls, parts: Sequence[StoredSums], wanted: Collection[int] = ()) -> StoredSums:
        """Keep the least safe of some parts of one solve."""
        cells, pairs, terms = (np.concatenate([vars(part)[name] for part in parts]) for name in _ARRAYS)
        whole = cls(cells, pairs, terms, max(part.intervals for part in parts), sum(part.ambiguous for part in parts))
        rows = whole.rows(kept := _worth_keeping(cells, wanted))
        return replace(whole, cells=cells[kept], pairs=pairs[rows], terms=terms[rows])

    def rows(self, solutions: np.ndarray | int) -> np.ndarray:
        """Index the baselines of some solutions."""
        counts = self.cells["baselines"]
        first, counts = np.atleast_1d((np.cumsum(counts) - counts)[solutions], counts[solutions])
        return np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())

    def without_phases(self, found: Estimate) -> StoredSums:
        """Take the phases of the whole estimate out of the coherences. As in a table, a flagged gain is 1."""
        cells = np.repeat(self.cells, self.cells["baselines"])
        place = np.searchsorted(found.intervals, cells["interval"]), cells["band"], np.maximum(cells["hand"], 0)
        first, second = (np.angle(found.gain[*place, end]) * ~found.flag[*place, end] for end in self.pairs.T)
        return self.turned(slice(None), first - second)

    def turned(self, rows: np.ndarray | slice, phase: np.ndarray) -> StoredSums:
        """Take a phase out of the coherence of some baselines."""
        terms = self.terms.copy()
        terms.view(complex)[rows, 0] *= np.exp(-1j * phase)
        return replace(self, terms=terms)

    def after(self, intervals: int) -> StoredSums:
        """Number the intervals on from so many earlier ones."""
        cells = self.cells.copy()
        cells["interval"] += intervals
        return replace(self, cells=cells, intervals=self.intervals + intervals)

    def pack(self) -> dict[str, np.ndarray]:
        """Give arrays of types that both casacore and HDF5 store."""
        cells = np.column_stack([self.cells[name] for name in CELL.names or ()])
        counts = np.array([self.intervals, self.ambiguous], np.int32)
        return {"cells": cells, "pairs": self.pairs.astype(np.int32), "terms": self.terms, "counts": counts}

    @classmethod
    def unpack(cls, arrays: Mapping[str, np.ndarray]) -> StoredSums:
        cells = np.rec.fromarrays(arrays["cells"].T, CELL).view(CELL, np.ndarray)
        terms = np.ascontiguousarray(arrays["terms"])
        return cls(cells, arrays["pairs"].astype(np.int64), terms, *arrays["counts"].tolist())


_ARRAYS = ("cells", "pairs", "terms")


def _worth_keeping(cells: np.ndarray, wanted: Collection[int]) -> np.ndarray:
    """Index those that fit, by falling verdict and rising margin. Close rivals get their room before unproven ones."""
    verdict, size = cells["verdict"], cells["baselines"]
    clear = verdict == Verdict.CLEAR
    order = np.lexsort((cells["hand"], cells["band"], cells["interval"], cells["margin"], -verdict))
    claims = order[np.argsort(verdict[order] == Verdict.UNPROVEN, kind="stable")]
    kept = np.isin(cells["interval"], list(wanted))
    for kind, room in ((clear, MOST_CLEAR), (~clear, MOST_DOUBTFUL)):
        own = claims[kind[claims]]
        kept[own[np.cumsum(size[own]) - size[own] < room]] = True
    return order[kept[order]]


def _places(layout: Layout) -> np.ndarray:
    """Give the window of each band, and the frequencies within which it is the nearest of that window's."""
    bands, places = layout.bands, np.zeros((len(layout.bands), 3))
    shared = len(bands) < len(bands.of_window)
    for window, own in bands.of_window.items():
        order = np.argsort(centres := bands.frequency[window])
        edges = np.r_[0, centres[order][:-1] + np.diff(centres[order]) / 2, np.inf]
        places[own[order]] = np.column_stack(
            [np.full(len(own), ANY_WINDOW if shared else window), edges[:-1], edges[1:]]
        )
    return places
