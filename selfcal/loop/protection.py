"""Giving back to the data what gains must not take from the user's science, and telling what they may have taken."""

from __future__ import annotations

from selfcal.gains.chain import ChainSolution
from selfcal.loop.options import LoopOptions
from selfcal.loop.position import offsets, remark_on_position
from selfcal.loop.remarks import Remarks
from selfcal.loop.start import POINT, Start
from selfcal.loop.summed import SummedData
from selfcal.loop.variability import preserve_variability
from selfcal.synthesis import Image


def protect(
    solution: ChainSolution, data: SummedData, start: Start, image: Image, antennas: int, options: LoopOptions
) -> tuple[ChainSolution, Remarks]:
    """Keep the source's own changes out of a solution of some data, and measure how far it moves the sky."""
    remarks = Remarks()
    if options.normalise:
        solution, remarks = preserve_variability(solution, options.variability)
    if start.name != POINT:
        remarks += remark_on_position(offsets(data, solution), antennas, image.beam.minor, placed=not start.given)
    return solution, remarks
