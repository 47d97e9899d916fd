"""What a term is fitted to, and what comes of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Protocol, TypeVar

import numpy as np

from imaging.jit.threads import overlapped
from selfcal.gains.amplitudes import Incidence
from selfcal.gains.assemble import solutions_of
from selfcal.gains.estimate import Estimate
from selfcal.gains.interpolation import sample
from selfcal.gains.intervals import Bands, Layout
from selfcal.gains.options import SolveOptions
from selfcal.gains.stored import StoredSums
from selfcal.gains.sums import Sums, completed
from selfcal.gains.table import ANY_WINDOW, Solutions
from selfcal.gains.terms import Cells, Term

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Track:
    """Gains at each (cell in time, band or 1, hand or 1, antenna). `group`, of that shape, is -1 for none."""

    gain: np.ndarray
    group: np.ndarray

    def __mul__(self, other: Track) -> Track:
        missing = (self.group < 0) | (other.group < 0)
        return Track(self.gain * other.gain, np.where(missing, np.int16(-1), np.maximum(self.group, other.group)))

    def products(self, graph: Incidence, baselines: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Give ``g_i conj(g_j)`` on each baseline, and 0 unless both antennas were solved in one group."""
        first, second = (np.take(self.group, ends[baselines], axis=-1) for ends in (graph.antenna1, graph.antenna2))
        return graph.product(self.gain, baselines) * ((first == second) & (first >= 0))


class Solution(Protocol):
    """A fitted term."""

    @property
    def term(self) -> Term: ...

    @property
    def primary(self) -> int:
        """The reference antenna, which later terms keep."""

    @property
    def varies_in_window(self) -> bool:
        """Whether the channels of one window can have different gains."""

    def evaluate(self, cells: np.ndarray, bands: Bands) -> Track:
        """Give the gains at the times of some cells, and at the centres of bands that are no wider than the cells'."""


def evaluate(solutions: Iterable[Solution], cells: np.ndarray, bands: Bands, antennas: int) -> Track:
    """Multiply the gains of some terms. None at all give gains of 1."""
    tracks, shape = (each.evaluate(cells, bands) for each in solutions), (len(cells), 1, 1, antennas)
    first = next(tracks, None) or Track(np.ones(shape, np.complex64), np.zeros(shape, np.int16))
    return reduce(Track.__mul__, tracks, first)


class Spread(ABC):
    """The sums of cells, held by several processes."""

    @abstractmethod
    def each(
        self, layout: Layout, regroup: Callable[[Sums], Sums] | None, function: Callable[[Sums], Result]
    ) -> Iterator[Result]:
        """Yield `function` of runs of whole intervals of a layout, into which `regroup` adds the cells."""


def unchanged(sums: Sums) -> Sums:
    return sums


def _regrouped(
    own: Layout, layout: Layout, earlier: tuple[Solution, ...], baselines: np.ndarray | None, threads: int, part: Sums
) -> Sums:
    track = evaluate(earlier, part.intervals, own.bands, own.timeline.antennas)
    return part.regroup(own, layout, (track.gain, track.group), baselines, threads)


@dataclass(frozen=True, eq=False)
class Problem:
    """Data summed against a model, with all that decides how a term is fitted to them.

    Attributes
    ----------
    parts : callable
        Yields the sums of the cells, whole cells at a time. They are never changed.
    preferred : tuple of int
        Reference antennas, best first.
    earlier : tuple of Solution
        The terms already fitted, which are divided out.
    baselines : (baseline,) bool, optional
        Those that take part, if not all.
    rivals : bool
        Whether the solver looks for rivals of its phases, and so gives verdicts.
    amend : callable, optional
        Changes each term's solution before it joins the chain.
    storing : frozenset of int, optional
        If given, solutions keep the sums of their least safe phases, and of these intervals.
    """

    cells: Cells
    parts: Callable[[], Iterable[Sums]]
    options: SolveOptions
    preferred: tuple[int, ...] = ()
    threads: int = 1
    earlier: tuple[Solution, ...] = ()
    baselines: np.ndarray | None = None
    rivals: bool = True
    amend: Callable[[Solution], Solution] | None = None
    storing: frozenset[int] | None = None

    @property
    def task_threads(self) -> int:
        """The threads of a function that is given to `each`. A cluster has its own."""
        return 1 if isinstance(self.parts, Spread) else self.threads

    def sums(self, layout: Layout) -> Iterator[Sums]:
        """Yield whole intervals of a layout, with the earlier terms divided out."""
        return self.each(layout, unchanged)

    def each(self, layout: Layout, function: Callable[[Sums], Result]) -> Iterator[Result]:
        """Yield `function` of each part of `sums`. On a cluster it is pickled, and runs where the sums are."""
        own = self.cells.layout
        plain = layout.same_as(own) and not self.earlier and self.baselines is None
        regroup = None if plain else partial(_regrouped, own, layout, self.earlier, self.baselines, self.task_threads)
        if isinstance(self.parts, Spread):
            return self.parts.each(layout, regroup, function)
        parts: Iterable[Sums] = (part for part in self.parts() if len(part.intervals))
        parts = completed(map(regroup, parts), layout) if regroup else parts
        parts = (part for part in parts if len(part.intervals))
        return overlapped(function, parts, 1 if function is unchanged else self.threads)

    def after(self, solution: Solution) -> Problem:
        """Give what is left for the next term."""
        solution = self.amend(solution) if self.amend else solution
        preferred = tuple(dict.fromkeys((*self.preferred, solution.primary)))
        return replace(self, earlier=(*self.earlier, solution), preferred=preferred)


@dataclass(frozen=True, eq=False)
class GainSolution:
    """A term with a complex gain for each interval, band, hand and antenna.

    Attributes
    ----------
    estimate : Estimate
        Referenced, and normalised if that was asked for.
    optional : bool
        Whether data that the term could not solve pass with a gain of 1, as when it only refines earlier terms.
    samples_lost : float
        Those that it cannot calibrate.
    stepwise : bool
        Whether each gain holds throughout its interval, and is not interpolated.
    """

    term: Term
    cells: Cells
    estimate: Estimate
    optional: bool = False
    samples_lost: float = 0.0
    stepwise: bool = False
    stored: StoredSums | None = None

    @property
    def layout(self) -> Layout:
        return self.cells.layout_of(self.term)

    @property
    def primary(self) -> int:
        used = self.estimate.reference
        return int(np.bincount(used[used >= 0], minlength=1).argmax())

    @property
    def varies_in_window(self) -> bool:
        return any(len(bands) > 1 for bands in self.layout.bands.of_window.values())

    def evaluate(self, cells: np.ndarray, bands: Bands) -> Track:
        layout = self.layout
        if not len(self._solutions.time):
            shape = len(cells), 1, 1, layout.timeline.antennas
            return Track(np.ones(shape, np.complex64), np.full(shape, 0 if self.optional else -1, np.int16))
        field = layout.intervals.field[self.cells.interval_of(layout)[cells]]
        values = sample(self._solutions, self.cells.time[cells], field, "auto", stepwise=self.stepwise)
        own = bands.within(layout.bands) if len(layout.bands) > 1 else slice(None)
        return Track(values.gain.swapaxes(2, 3)[:, own], values.group.swapaxes(2, 3)[:, own])

    @cached_property
    def _solutions(self) -> Solutions:
        found = self.estimate
        if self.optional:
            found = replace(found, flag=found.flag & (found.group >= 0), group=np.zeros_like(found.group))
        return solutions_of(found, self.layout, ANY_WINDOW)
