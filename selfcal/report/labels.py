"""Words for solutions and their verdicts, shared by the command line, the figures and the page."""

from __future__ import annotations

import math
from datetime import timedelta
from typing import TYPE_CHECKING

from selfcal.units import MJD_ZERO

if TYPE_CHECKING:
    from selfcal.phase.solver import PhaseSolution

HANDS = ("R or X", "L or Y")


def utc(seconds: float) -> str:
    """MJD seconds as a date and time."""
    try:
        return f"{MJD_ZERO + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, ValueError):  # some tables hold times that are no dates
        return f"{seconds:.0f} s"


def evidence(solution: PhaseSolution) -> str:
    """The figures behind a verdict, in one or two sentences."""

    def rms(cost: float) -> str:
        return f"{math.degrees(math.sqrt(max(cost, 0))):.2f}°"

    text = f"The rms residual is {rms(solution.cost)} and the margin {solution.margin:.3f}."
    if not solution.certified:
        text += f" No phases can leave less than {rms(solution.cost - solution.gap)}."
    if math.isfinite(solution.rival_cost):
        text += f" The best rival leaves {rms(solution.rival_cost)}: chi-square {solution.rival_chi_square:.3g} higher."
    return text
