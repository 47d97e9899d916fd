"""The closure residuals of data against model, which no phase can remove, beside the noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from selfcal.gains.chain import ChainSolution
from selfcal.gains.estimate import scatter
from selfcal.gains.terms import Term
from selfcal.loop.policy import POLICY
from selfcal.loop.summed import SummedData


@dataclass(frozen=True)
class Closure:
    """Weighted sums of squares, with their degrees of freedom: of the closure residuals, and of the noise.

    The noise is the scatter between the channels of one integration, window and hand.
    """

    squares: float = 0.0
    loops: float = 0.0
    scatter: float = 0.0
    degrees: float = 0.0

    @property
    def noise(self) -> float:
        """The variance per real component at unit weight."""
        return self.scatter / max(self.degrees, 1)

    @property
    def ratio(self) -> float:
        """The rms of the closure residuals over that of the noise; NaN if either cannot be measured."""
        if not (self.loops > 0 and self.degrees > 0 and self.scatter > 0):
            return math.nan
        return math.sqrt(self.squares / self.loops / self.noise)

    @property
    def at_noise(self) -> bool:
        spread = math.sqrt(2 / max(self.loops, 1) + 2 / max(self.degrees, 1))
        return self.ratio**2 < 1 + POLICY.closure_tolerance + POLICY.closure_sigma * spread


def closure_of(data: SummedData, solution: ChainSolution) -> Closure:
    """Sum the part of the residuals at right angles to the model in each interval of the phases."""
    if solution.phases is None:
        return Closure()
    cells, track = data.cells, solution.evaluate(data.sums.intervals)
    sums, windows = (
        data.sums.regroup(cells.layout, layout, (track.gain, track.group))
        for layout in (solution.phases.layout, cells.layout_of(Term()))
    )
    used = sums.count > 0
    antennas = cells.graph.total(used.reshape(-1, used.shape[-1])) > 0
    loops = used.sum() - antennas.sum() + antennas.any(axis=1).sum()
    squares = np.sum(sums.coherence.imag[used] ** 2 / sums.model_power[used])
    return Closure(float(squares), float(loops), *(float(values.sum()) for values in scatter(windows)))
