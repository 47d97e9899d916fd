"""Words, numbers and units, shared by the command line, the figures and the page. It imports no matplotlib."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import timedelta
from typing import TYPE_CHECKING

import numpy as np

from selfcal.phase.trees import offending
from selfcal.units import MJD_ZERO

if TYPE_CHECKING:
    from selfcal.phase.minima import Minima
    from selfcal.phase.solver import PhaseSolution

HANDS = ("R or X", "L or Y")
_LONGEST_NAME = 14
_TIME_UNITS = ((3 * 86_400, 86_400, "days"), (3 * 3600, 3600, "h"), (300, 60, "min"), (-1, 1, "s"))
_ANGLES = {"°": 1.0, "arcmin": 60.0, "arcsec": 3600.0, "mas": 3.6e6, "µas": 3.6e9}  # in a degree
_WAVELENGTHS = ((1e9, "Gλ"), (1e6, "Mλ"), (1e3, "kλ"))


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


def rms_degrees(cost: float | np.ndarray) -> np.ndarray:
    """A cost as people read it."""
    return np.degrees(np.sqrt(cost))


def offenders(minima: Minima) -> np.ndarray:
    """Indices into the closure baselines of those that offend, by falling weight times closure phase."""
    bad = np.flatnonzero(offending(minima.closure_phases))
    harm = minima.weights[minima.closure_baselines[bad]] * np.abs(minima.closure_phases[bad])
    return bad[np.argsort(-harm, kind="stable")]


def number(value: float, digits: int = 3) -> str:
    """A number with a true minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("-", "\N{MINUS SIGN}")


def printable(text: object) -> str:
    """Text without the characters that no font has."""
    return "".join(filter(str.isprintable, str(text))).strip()


def short_names(names: Sequence[str] | None, antennas: int) -> list[str]:
    """A printable label of bounded length for each antenna: its index, if it has no name."""
    given = [*(() if names is None else names), *[""] * antennas][:antennas]
    plain = [printable(name) or str(index) for index, name in enumerate(given)]
    half = _LONGEST_NAME // 2
    return [name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}" for name in plain]


def time_unit(span: float) -> tuple[float, str]:
    """The unit for a span of seconds: its length, and its label."""
    return next((size, label) for least, size, label in _TIME_UNITS if span > least)


def angle_unit(extent: float) -> tuple[float, str]:
    """The largest unit that fits twice into `extent`, in radians, and its label."""
    sizes = [(math.radians(1 / count), label) for label, count in _ANGLES.items()]
    return next((size for size in sizes if extent >= 2 * size[0]), sizes[-1])


def uv_unit(longest: float) -> tuple[float, str]:
    """The unit for baselines of up to so many wavelengths, and its label."""
    return next((unit for unit in _WAVELENGTHS if longest >= unit[0]), (1.0, "λ"))
