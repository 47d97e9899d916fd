"""Gain terms, chains of them, and the finest cells from which every term of a chain is fitted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from selfcal.gains.amplitudes import Incidence
from selfcal.gains.intervals import Bands, Intervals, Layout, Solint
from selfcal.gains.timeline import Timeline
from selfcal.visibilities import Window


@dataclass(frozen=True)
class Term:
    """One kind of gain at one resolution in time, frequency and polarisation. `chain.FITS` lists the kinds.

    `even` cuts each scan into equal intervals, which an interval that the user gave is not.
    """

    kind: str = "phase"
    solint: Solint = Solint("int")  # noqa: RUF009, it is frozen
    gaintype: str = "G"
    combine: frozenset[str] = frozenset()
    even: bool = True

    def lasting(self, other: Term) -> Term:
        """Give the same term with the interval in time of another."""
        solint, combine = replace(self.solint, time=other.solint.time), self.combine & {"spw"} | other.combine - {"spw"}
        return replace(self, solint=solint, combine=combine, even=other.even)

    def __str__(self) -> str:
        combined = f", {' and '.join(sorted(self.combine))} combined" if self.combine else ""
        return f"{self.solint}, {self.gaintype}{combined}"


@dataclass(frozen=True)
class Chain:
    """Terms whose gains are multiplied. Each is fitted with those before it divided out."""

    terms: tuple[Term, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.terms)

    def then(self, term: Term) -> Chain:
        return Chain((*self.terms, term))

    def find(self, kind: str) -> Term | None:
        """Give the last term of a kind."""
        return next((term for term in reversed(self.terms) if term.kind == kind), None)

    def without(self, *kinds: str) -> Chain:
        return Chain(tuple(term for term in self.terms if term.kind not in kinds))

    @property
    def mode(self) -> str:
        if not (self.find("amplitude") or self.find("both")):
            return "phase"
        return "both" if self.without("amplitude") else "amplitude"

    def plain(self) -> list[dict[str, Any]]:
        return [asdict(term) | {"combine": sorted(term.combine)} for term in self.terms]

    @classmethod
    def from_plain(cls, terms: list[dict[str, Any]]) -> Chain:
        def term(solint: dict[str, Any], combine: list[str], **rest: Any) -> Term:
            return Term(solint=Solint(**solint), combine=frozenset(combine), **rest)

        return cls(tuple(term(**each) for each in terms))


class Cells:
    """The cells into which the data are summed, and the coarser layouts of the terms that are fitted from them.

    Parameters
    ----------
    channels : dict
        The selected channels of each window.
    finest : Term
        Its resolution is that of the cells. Every other term's intervals and bands must be made of whole cells.
    average : int
        How many channels the data have had averaged.

    Attributes
    ----------
    layout : Layout
    graph : Incidence
        The baselines.
    time, epoch : (interval,)
        The middle of each cell in MJD seconds, and the number of its observation, from 0.
    """

    def __init__(
        self,
        timeline: Timeline,
        windows: Sequence[Window],
        channels: dict[int, np.ndarray],
        finest: Term,
        average: int = 1,
    ) -> None:
        self.timeline, self.windows, self.finest = timeline, windows, finest
        self._channels, self._average = channels, average
        self._intervals: dict[tuple[Any, ...], Intervals] = {}
        self._bands: dict[tuple[Any, ...], Bands] = {}
        self.layout = self.layout_of(finest)
        self.graph = Incidence(timeline.antenna1, timeline.antenna2, timeline.antennas)
        self.time = self.layout.intervals.span.mean(axis=1)
        self._stamp = np.unique(self.layout.intervals.of_stamp, return_index=True)[1]
        observation = np.column_stack([timeline.epoch, timeline.observation])[self._stamp]
        self.epoch = np.unique(observation, axis=0, return_inverse=True)[1].ravel()

    @property
    def shape(self) -> tuple[int, int, int]:
        """Intervals, bands and hands."""
        return len(self.time), len(self.layout.bands), self.layout.hands

    def layout_of(self, term: Term) -> Layout:
        in_time = term.solint.time, term.combine - {"spw"}, term.even
        if in_time not in self._intervals:
            self._intervals[in_time] = Intervals(self.timeline, term.solint.time, term.combine, even=term.even)
        width, joined = replace(term.solint, time="int"), "spw" in term.combine
        if (width, joined) not in self._bands:
            bands = Bands(self.windows, self._channels, width, combine=joined, average=self._average)
            self._bands[width, joined] = bands
        return Layout(self.timeline, self._intervals[in_time], self._bands[width, joined], term.gaintype)

    def channel_bands(self) -> Bands:
        """Give a band for each channel of the data as they are stored."""
        return Bands(self.windows, self._channels, Solint("int", channels=1))

    def interval_of(self, layout: Layout) -> np.ndarray:
        """Give the interval of a coarser layout in which each cell lies."""
        return layout.intervals.of_stamp[self._stamp]
