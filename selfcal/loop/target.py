"""What the loop is given and gives back: the user's plan, one target, and its outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from selfcal.gains.chain import ChainSolution
from selfcal.gains.table import Gains
from selfcal.loop.external import UserImager
from selfcal.loop.memory import Budget, budget
from selfcal.loop.options import LoopOptions
from selfcal.loop.peeling.direction import Direction
from selfcal.loop.remarks import Remarks
from selfcal.loop.rounds import State
from selfcal.loop.start import Start
from selfcal.loop.summed import SummedData
from selfcal.polarisation.options import StokesOptions
from selfcal.quality.assessment import UNASSESSED, Assessment
from selfcal.synthesis import Image
from selfcal.synthesis.imager import Imager
from selfcal.synthesis.options import ImagingOptions
from selfcal.synthesis.primary import BeamOptions
from selfcal.workspace.census import Census

if TYPE_CHECKING:
    from selfcal.joint.errors import Uncertainty
    from selfcal.loop.sparse.findings import Findings


@dataclass(frozen=True, eq=False)
class Plan:
    """What the user asked for. `start` None leaves the first model to the loop."""

    loop: LoopOptions
    imaging: ImagingOptions
    start: Start | None
    external: UserImager | None
    beams: BeamOptions = BeamOptions()  # noqa: RUF009, it is frozen
    stokes: StokesOptions = StokesOptions()  # noqa: RUF009
    parang: bool | None = None
    history: tuple[str, ...] = ()

    def budget(self, size: int | None = None) -> Budget:
        """Share out the memory for images of some size, by default the user's."""
        return budget(self.loop.memory_bytes, size or self.imaging.size, self.imaging.least_terms)


@dataclass(frozen=True, eq=False)
class Target:
    """Data that share a sky model, and have passed every check. `average` counts the channels averaged."""

    imager: Imager
    census: Census
    average: int
    in_memory: bool
    budget: Budget
    checksum: int

    @property
    def cells(self) -> int:
        """The most cells of sums that decisions may rest on."""
        return self.budget.cells(self.imager.workspace)

    @property
    def antennas(self) -> int:
        """How many have usable data."""
        return len(np.union1d(self.census.antenna1, self.census.antenna2))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The result for one target. If no round was kept, `solution` has no terms and `after` is `before`.

    `data` is what the solution was solved from, or else the first round's. `findings` are those of a
    sparse array's search, and a sky that was fitted with its gains has an `uncertainty`.
    """

    target: Target
    start: Start
    state: State
    before: Image
    after: Image
    solution: ChainSolution
    gains: Gains
    data: SummedData
    remarks: Remarks = Remarks()  # noqa: RUF009, it is frozen
    assessment: Assessment = UNASSESSED
    findings: Findings | None = None
    peeled: tuple[Direction, ...] = ()
    uncertainty: Uncertainty | None = None

    @property
    def improved(self) -> bool:
        return bool(self.solution.solutions)
