"""The data summed against one model, in the finest cells. Every trial and every solve of a round starts from them."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from imaging import Grid
from selfcal.gains.borrowing import Borrowing
from selfcal.gains.chain import ChainSolution
from selfcal.gains.intervals import Solint
from selfcal.gains.options import SolveOptions
from selfcal.gains.solution import Problem
from selfcal.gains.sums import Sums, collect
from selfcal.gains.table import Gains
from selfcal.gains.terms import Cells, Term
from selfcal.io.spool import Spool, Spooled
from selfcal.loop.decorrelation import coherent_channels
from selfcal.loop.policy import POLICY
from selfcal.tasks.solve import reference_antennas
from selfcal.visibilities import Chunk, SkyModel
from selfcal.workspace.coherence import lay_out
from selfcal.workspace.summing import gathered
from selfcal.workspace.workspace import Workspace


class _Held:
    """Sums in memory, in a spool, or in both."""

    def __init__(self, sums: Sums) -> None:
        self._sums: Sums | None = sums
        self._spooled: Spooled[Sums] | None = None

    def parts(self) -> list[Sums]:
        if self._sums is None:
            assert self._spooled
            self._sums = self._spooled.load()
        return [self._sums]

    def move_to(self, spool: Spool) -> None:
        self._spooled = self._spooled or spool.put(self.parts()[0])
        if self._spooled:
            self._sums = None


class SummedData:
    """One pass over the data with a model, or with the model column if it is None. `before` changes the data first.

    Attributes
    ----------
    sums : Sums
        Of the integrations that decisions rest on: all of them, if they have at most `limit` cells.
    whole, sample : Problem
        All the data, and those of `sums`.
    """

    def __init__(
        self,
        workspace: Workspace,
        cells: Cells,
        model: SkyModel | None,
        options: SolveOptions,
        limit: int,
        before: Callable[[Chunk], Chunk] | None = None,
    ) -> None:
        self.workspace, self.cells, self.model, self.limit = workspace, cells, model, limit
        chosen = judged_integrations(cells, limit)
        self.complete, published = bool(chosen.all()), options.baseline_weights == "published"
        self._gather = gathered(
            workspace, cells.layout, model, before, amplitude_weight=published, label="Summing", keep=not self.complete
        )
        power = np.zeros(len(cells.time))

        def noted(part: Sums) -> Sums:
            power[part.intervals] = part.model_power.sum(axis=(1, 2, 3))
            return part

        mosaic = bool(np.ptp(cells.timeline.field))
        self._held = _Held(collect(map(noted, self._gather()) if mosaic else self._gather(), np.flatnonzero(chosen)))
        amend = Borrowing(power) if mosaic else None
        preferred = tuple(reference_antennas(workspace, options.refant))
        self.sample = Problem(cells, self._held.parts, options, preferred, workspace.threads, amend=amend)

    @property
    def sums(self) -> Sums:
        return self._held.parts()[0]

    def table(self, solution: ChainSolution) -> Gains:
        """Give the gain table of a solution, as fine in frequency as there is memory for."""
        return solution.table(self.workspace.metadata, largest=POLICY.gains_per_cell * self.limit)

    def set_aside(self) -> None:
        """Move the sums to disk until they are next needed, if the data are there too."""
        if self.workspace.is_spooled:
            self._held.move_to(Spool(self.workspace.folder))

    @property
    def whole(self) -> Problem:
        return self.sample if self.complete else replace(self.sample, parts=self._gather)

    def only(self, baselines: np.ndarray) -> SummedData:
        """Give the same without the baselines that are marked False."""
        part = copy.copy(self)
        part._gather, part._held = self._gather.only(baselines), _Held(self.sums.reweighted(baselines))
        part.sample = replace(self.sample, parts=part._held.parts)
        return part


def flux_ratio(data: SummedData, solution: ChainSolution) -> float:
    """Give the flux of the calibrated data over the model's, which normalising the gains has changed."""
    products = solution.evaluate(data.sums.intervals).products(data.cells.graph)
    power = float((np.abs(products) ** 2 * data.sums.model_power).sum())
    return float((data.sums.coherence * products.conj()).real.sum()) / power if power else 1.0


def finest_cells(workspace: Workspace, width: Solint, average: int, limit: int) -> Cells:
    """Lay out a cell for each integration and hand, by the user's width in frequency or the narrowest that fits."""
    if width != Solint("int"):
        return lay_out(workspace, Term(solint=width), average)
    most = max(len(workspace.metadata.windows[index].frequency) for index in workspace.timeline.windows)
    channels = average
    while channels < most:
        cells = lay_out(workspace, Term(solint=Solint("int", channels)), average)
        needed = len(cells.layout.bands) < 2 * POLICY.fewest_channels  # with fewer bands no slope would show
        each = math.prod(cells.shape[1:]) * len(cells.graph.antenna1)
        if each * len(cells.time) <= min(limit, POLICY.most_cells) or (
            needed and each * POLICY.long_time_range <= limit
        ):
            return cells
        channels *= 2
    return lay_out(workspace, Term(), average)


def judged_integrations(cells: Cells, limit: int) -> np.ndarray:
    """Mark the integrations whose sums are held: as many as `limit` cells allow, and at least one."""
    chosen, (count, length) = np.zeros(len(cells.time), bool), time_ranges(cells, limit)
    for number in range(count):
        start = int((number + 0.5) * (len(chosen) - count * length) / count) + number * length
        chosen[start : start + length] = True
    return chosen


def time_ranges(cells: Cells, limit: int) -> tuple[int, int]:
    """Give the number of unbroken time ranges that decisions rest on, and the integrations in each."""
    integrations, bands, hands = cells.shape
    each = bands * hands * len(cells.graph.antenna1)
    affordable = max(1, min(limit // each, max(POLICY.most_cells // each, POLICY.long_time_range)))
    if affordable >= integrations:
        return 1, integrations
    count = min(max(affordable // POLICY.long_time_range, 1), POLICY.time_ranges)
    return count, affordable // count


def harmless_average(workspace: Workspace, grid: Grid, longest: float) -> int:
    """Count the channels that can be averaged without smearing the image or a delay; `longest` is in wavelengths."""
    counts = []
    for index in workspace.timeline.windows:
        frequency = workspace.metadata.windows[index].frequency
        if len(frequency) < 2 * POLICY.fewest_channels:
            return 1
        turns = np.abs(np.diff(frequency)).max() / frequency.min() * longest * grid.width / 2
        unsmeared = math.floor(POLICY.smearing_turns / turns) if turns else 1
        counts.append(min(unsmeared, len(frequency) // POLICY.fewest_channels))
    return coherent_channels(workspace, min(counts))
