"""When the phases are done: the closure phases of data against model are down to the noise, or progress has ceased."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from selfcal.gains.amplitudes import Incidence
from selfcal.gains.estimate import Estimate, scatter
from selfcal.gains.sums import Sums
from selfcal.loop.factors import grouped_products

CLOSURE_TOLERANCE = 0.02
"""Closure residuals are at the noise when their power exceeds it by less than this share, plus their own scatter."""
CLOSURE_SIGMA = 2.0
LEAST_PROGRESS = 0.01
"""A stage ends when a round at full depth lowers the held-back misfit by less than this share."""


@dataclass(frozen=True)
class Closure:
    """Weighted sums of squares, with their degrees of freedom: of the closure residuals, and of the noise in cells."""

    squares: float = 0.0
    loops: float = 0.0
    scatter: float = 0.0
    degrees: float = 0.0

    def __add__(self, other: Closure) -> Closure:
        return Closure(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def with_scatter(self, finest: Sums) -> Closure:
        """Prefer the noise within single integrations, which changing gains cannot inflate."""
        squares, degrees = (float(values.sum()) for values in scatter(finest))
        return replace(self, scatter=squares, degrees=degrees) if degrees else self

    @property
    def ratio(self) -> float:
        """The rms of the closure residuals over that of the noise; NaN if either cannot be measured."""
        if not (self.loops > 0 and self.degrees > 0 and self.scatter > 0):
            return math.nan
        return math.sqrt(self.squares / self.loops / (self.scatter / self.degrees))

    @property
    def at_noise(self) -> bool:
        spread = math.sqrt(2 / max(self.loops, 1) + 2 / max(self.degrees, 1))
        return self.ratio**2 < 1 + CLOSURE_TOLERANCE + CLOSURE_SIGMA * spread


def measure_closure(graph: Incidence, sums: Sums, found: Estimate) -> Closure:
    """Sum the part of the residuals that is at right angles to the model, which no antenna phase can remove."""
    product = grouped_products(graph, found.gain, found.group)
    used = (product != 0) & (sums.count > 0)
    across = (sums.coherence * product.conj()).imag[used]
    loops = used.sum() - (found.group >= 0).sum() + (found.group.max(axis=-1) + 1).sum()
    squares, degrees = scatter(sums)
    return Closure(*map(float, (np.sum(across**2 / sums.model_power[used]), loops, squares.sum(), degrees.sum())))
