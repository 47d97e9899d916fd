"""The gains of a joint fit, as a last term after the chain that it started from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from selfcal.gains.chain import ChainSolution
from selfcal.gains.intervals import Bands, Intervals, Layout, Solint
from selfcal.gains.solution import Track
from selfcal.gains.terms import Cells, Term
from selfcal.joint.terms import Axes, Terms, logarithm, nearest_terms

CELLS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class JointSolution:
    """The fitted `terms` over those that the fit started from. `row` gives each cell's place in their time axis."""

    term: Term
    axes: Axes
    row: np.ndarray
    start: Terms
    terms: Terms
    primary: int
    varies_in_window: bool

    def evaluate(self, cells: np.ndarray, bands: Bands) -> Track:
        rows, place = np.unique(self.row[cells], return_inverse=True)
        axes = replace(self.axes, time=self.axes.time[rows])

        def part(terms: Terms) -> np.ndarray:
            own = tuple(each if each.is_steady else replace(each, values=each.values[rows]) for each in terms)
            return logarithm(own, axes, bands.centre)

        change = part(self.terms) - part(self.start)
        gain = np.exp(change - 1j * change.imag[..., self.primary, None]).astype(np.complex64)[place, :, None]
        return Track(gain, np.zeros(gain.shape, np.int16))


@dataclass(frozen=True, eq=False)
class Remainder:
    """What turns the gains of one solution, `given`, into those of another."""

    given: ChainSolution
    wanted: ChainSolution

    @property
    def term(self) -> Term:
        return replace(self.wanted.solutions[-1].term, kind="joint" if self.wanted.chain.mode == "phase" else "both")

    @property
    def primary(self) -> int:
        return self.given.solutions[0].primary

    @property
    def varies_in_window(self) -> bool:
        return any(each.varies_in_window for each in (*self.given.solutions, *self.wanted.solutions))

    def evaluate(self, cells: np.ndarray, bands: Bands) -> Track:
        given, wanted = self.given.evaluate(cells, bands), self.wanted.evaluate(cells, bands)
        ratio = wanted.gain / given.gain
        ratio *= np.exp(-1j * np.angle(ratio[:, :, :1, self.primary, None]))  # the reference antenna stays at zero
        return Track(ratio, np.broadcast_to(np.minimum(wanted.group, 0), ratio.shape))


class Refinement:
    """Leads from the solution of a chain to the joint fit's terms on some axes, and back.

    Attributes
    ----------
    start : Terms
        The part of the chain's gains that the terms can express. The rest, such as a difference of the hands, is held.
    """

    def __init__(self, base: ChainSolution, intervals: Intervals, axes: Axes, reference: int) -> None:
        self._base, self._intervals, self._axes, cells = base, intervals, axes, base.cells
        self._primary = base.solutions[0].primary if base.solutions else reference
        order = np.argsort(np.argsort(intervals.span.mean(axis=1), kind="stable"))
        self._row = order[cells.interval_of(Layout(cells.timeline, intervals, cells.layout.bands, "T"))]
        rising = np.argsort(centre := cells.layout.bands.centre)
        shape = len(axes.time), len(centre), axes.antennas
        phasor, size, count = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape)
        for own in np.array_split(np.arange(len(cells.time)), 1 + len(cells.time) // CELLS_AT_ONCE):
            track = base.evaluate(own)
            gain = np.where(track.group >= 0, track.gain, track.gain[:, :, ::-1])  # a lone hand stands for both
            mean, solved = gain[:, :, 0] * np.sqrt(gain[:, :, -1] / gain[:, :, 0]), (track.group >= 0).any(axis=2)
            for total, values in (phasor, np.sign(mean)), (size, np.log(np.abs(mean))), (count, 1):
                np.add.at(total, self._row[own], np.where(solved, values, 0))
        gain = np.exp(size / np.maximum(count, 1) + 1j * np.angle(phasor))
        self.start = nearest_terms(gain[:, rising], count[:, rising] > 0, centre[rising], axes)

    def solution(self, start: Terms, terms: Terms) -> ChainSolution:
        """Give the whole gains for terms that were fitted from a form of `start`."""
        cells, length = self._base.cells, self._intervals.length
        kind = "both" if any(each.prior and not each.is_phase for each in terms) else "joint"
        term = Term(kind, Solint(length if isinstance(length, str) else float(f"{length:.3g}")), "T")
        last = JointSolution(term, self._axes, self._row, start, terms, self._primary, _splits(cells, self._axes))
        return replace(self._base, solutions=(*self._base.solutions, last))


def _splits(cells: Cells, axes: Axes) -> bool:
    """Whether any window holds several of the fit's bands."""
    ranges = (cells.windows[index].frequency for index in cells.timeline.windows)
    return any(np.count_nonzero((axes.frequency >= each.min()) & (axes.frequency <= each.max())) > 1 for each in ranges)
