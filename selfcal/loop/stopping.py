"""When the phases are done: the closure phases of data against model are down to the noise, or progress has ceased."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from selfcal.gains.amplitudes import Incidence
from selfcal.gains.estimate import Estimate
from selfcal.gains.sums import Sums
from selfcal.loop.acceptance import Ruling
from selfcal.loop.factors import grouped_products
from selfcal.loop.options import LoopOptions

CLOSURE_TOLERANCE = 0.02
"""Closure residuals are at the noise when their power exceeds it by less than this share, plus their own scatter."""
CLOSURE_SIGMA = 2.0
LEAST_PROGRESS = 0.01
"""A stage ends when a round at full depth lowers the held-back misfit by less than this share."""
ANTENNAS_FOR_AMPLITUDES = 12
"""On a smaller array, amplitudes can trade against extended structure with no baseline left to object..."""
COMPACT = 0.7
"""...so they are tried unasked only if the peak holds this share of the flux."""


@dataclass(frozen=True)
class Closure:
    """Weighted sums of squares, with their degrees of freedom: of the closure residuals, and of the noise.

    The noise is the scatter between the channels of one integration, window and hand, which no gain can inflate.
    """

    squares: float
    loops: float
    scatter: float
    degrees: float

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


def stage_end(ruling: Ruling, closure: Closure | None, *, full_depth: bool) -> str:
    """Give the reason to end a stage after a round, or nothing. `full_depth` is of the model that it was judged on."""
    if closure and closure.at_noise:
        return "the closure residuals are down to the noise"
    if full_depth and (not ruling.accepted or ruling.progress < LEAST_PROGRESS):
        return "nothing improves any further"
    return ""


def against_amplitudes(options: LoopOptions, antennas: int, compactness: float) -> str:
    """Give the reason not to try amplitudes after the phases, or nothing."""
    if options.mode == "phase":
        return "as asked"
    if not options.asks_for_amplitudes and antennas < ANTENNAS_FOR_AMPLITUDES and compactness < COMPACT:
        return f"with {antennas} antennas they could absorb the source's extended structure; --mode both tries them"
    return ""


def closure_squares(graph: Incidence, sums: Sums, found: Estimate) -> np.ndarray:
    """Sum the part of the residuals at right angles to the model, which no phase can remove, and count the loops."""
    product = grouped_products(graph, found.gain, found.group)
    used = (product != 0) & (sums.count > 0)
    across = (sums.coherence * product.conj()).imag[used]
    loops = used.sum() - (found.group >= 0).sum() + (found.group.max(axis=-1) + 1).sum()
    return np.array([np.sum(across**2 / sums.model_power[used]), loops])
