"""What a round solves for, and how the integrations fall into its solution intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from selfcal.gains.intervals import Layout, Solint
from selfcal.gains.sums import add_by
from selfcal.workspace.coherence import lay_out
from selfcal.workspace.workspace import Workspace


@dataclass(frozen=True)
class Term:
    """One factor of the gains: its interval, and which data share a solution.

    With `offsets`, each window and hand also has a constant phase of its own, so that they can share the rest.
    `even` cuts each scan into equal intervals, which an interval that the user gave is not.
    """

    length: str | float
    gaintype: str = "G"
    combine: frozenset[str] = frozenset()
    offsets: bool = False
    even: bool = True

    @property
    def solint(self) -> str:
        return str(Solint(self.length))

    def __str__(self) -> str:
        combined = f", {' and '.join(sorted(self.combine))} combined" if self.combine else ""
        return f"{self.solint}, {self.gaintype}{combined}" + (", with constant offsets" if self.offsets else "")

    def plain(self) -> dict[str, Any]:
        return vars(self) | {"combine": sorted(self.combine)}

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> Term:
        return replace(cls(**values), combine=frozenset(values["combine"]))


@dataclass(frozen=True)
class Recipe:
    """Phases, and perhaps amplitudes on top of them."""

    phase: Term
    amplitude: Term | None = None

    @property
    def last(self) -> Term:
        return self.amplitude or self.phase

    @property
    def mode(self) -> str:
        return "both" if self.amplitude else "phase"

    def plain(self) -> list[dict[str, Any]]:
        return [term.plain() for term in (self.phase, self.amplitude) if term]

    @classmethod
    def from_plain(cls, terms: list[dict[str, Any]]) -> Recipe:
        return cls(*map(Term.from_plain, terms))


class Cells:
    """The finest cells of one field's data, one for each integration, band and hand, and the coarser layouts.

    Attributes
    ----------
    layout : Layout
    time, epoch : (integration,)
        MJD seconds, and the number of the observation, from 0.
    """

    def __init__(self, workspace: Workspace, width: Solint) -> None:
        self._workspace, self._width = workspace, width
        self._layouts: dict[tuple[Any, ...], Layout] = {}
        self.timeline = timeline = workspace.timeline
        self.layout = self.coarser(Term("int"))
        self.time = self.layout.intervals.span.mean(axis=1)
        self._stamp = np.unique(self.layout.intervals.of_stamp, return_index=True)[1]
        observation = np.column_stack([timeline.epoch, timeline.observation])[self._stamp]
        self.epoch = np.unique(observation, axis=0, return_inverse=True)[1].ravel()

    @property
    def shape(self) -> tuple[int, int, int]:
        """Integrations, bands and hands."""
        return len(self.time), len(self.layout.bands), self.layout.hands

    @property
    def can_combine_windows(self) -> bool:
        return len(self.timeline.windows) > 1 and self._width == Solint("int")

    def coarser(self, term: Term) -> Layout:
        key = term.length, term.gaintype, term.combine, term.even
        if key not in self._layouts:
            solint = Solint(term.length, self._width.channels, self._width.hertz)
            self._layouts[key] = lay_out(self._workspace, solint, term.gaintype, term.combine, even=term.even)
        return self._layouts[key]

    def interval_of(self, layout: Layout) -> np.ndarray:
        """Give the interval of a coarser layout in which each integration lies."""
        return layout.intervals.of_stamp[self._stamp]


class Grouping:
    """Adds arrays of (integration, band, hand, ...) up into a term's cells, and interpolates solutions back.

    `integrations` are those present along the first axis, and `samples` how much data each has.
    """

    def __init__(self, cells: Cells, term: Term, integrations: np.ndarray, samples: np.ndarray) -> None:
        self._layout = layout = cells.coarser(term)
        self.intervals, self._own = np.unique(cells.interval_of(layout)[integrations], return_inverse=True)
        time, weight = cells.time[integrations] - cells.time[0], samples + 1e-9
        centre = np.bincount(self._own, weight * time) / np.bincount(self._own, weight)
        offset = time - centre[self._own]
        other = np.clip(self._own + np.sign(offset.round(3)).astype(int), 0, len(centre) - 1)
        near, far = self.intervals[self._own], self.intervals[other]
        joined = (np.abs(far - near) == 1) & (centre[other] != centre[self._own])
        for labels in (layout.intervals.scan, layout.intervals.observation):
            joined &= labels[near] == labels[far]
        self._other = np.where(joined, other, self._own)
        self._share = np.divide(offset, centre[other] - centre[self._own], out=np.zeros(len(time)), where=joined)

    def reduce(self, values: np.ndarray) -> np.ndarray:
        values = add_by(values, self._own, 0)
        if values.shape[1] > len(self._layout.bands):
            values = values.sum(axis=1, keepdims=True)
        return values.sum(axis=2, keepdims=True) if values.shape[2] > self._layout.hands else values

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Interpolate linearly within scans, as applying does. Zero marks a missing value, and is never leant on."""
        own = values[self._own]
        if not self._share.any():
            return own
        other = values[self._other]
        return own + self._share[:, None, None, None] * ((own != 0) & (other != 0)) * (other - own)
