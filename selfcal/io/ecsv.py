"""The table of sources that a run and a model fit both write, as ECSV."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from selfcal.io import outputs
from selfcal.visibilities import Field

if TYPE_CHECKING:
    from astropy.table import Table

SOURCES = "sources.ecsv"
_ARCSEC, _DEGREE = (math.degrees(3600), "arcsec"), (math.degrees(1), "deg")
_COLUMNS = {  # the factor from the package's own unit, the unit in the file, and the description
    "east": (*_ARCSEC, "Offset from the phase centre"),
    "north": (*_ARCSEC, "Offset from the phase centre"),
    "flux": (1.0, "Jy", "Integrated flux density"),
    "spectral_index": (1.0, None, "The flux goes as the frequency to this power"),
    "major": (*_ARCSEC, "Deconvolved full width at half maximum, or the diameter of a disk or ring"),
    "minor": (*_ARCSEC, "The same across the major axis"),
    "angle": (*_DEGREE, "Of the major axis, east of north"),
}


@dataclass(frozen=True)
class Measured:
    """One source. Each number is a (value, error) in radians or Jy, with NaN for what is unknown.

    `east` and `north` are direction cosines. `size_limit` bounds the major axis of an unresolved source.
    """

    east: tuple[float, float]
    north: tuple[float, float]
    flux: tuple[float, float]
    spectral_index: tuple[float, float] = (math.nan, math.nan)
    major: tuple[float, float] = (math.nan, math.nan)
    minor: tuple[float, float] = (math.nan, math.nan)
    angle: tuple[float, float] = (math.nan, math.nan)
    size_limit: float = math.nan
    shape: str = "point"


def source_table(sources: Sequence[Measured], centre: Field, frequency: float, meta: dict[str, Any]) -> Table:
    """Give the table, with units. `meta` should say what the errors include and leave out."""
    from astropy.table import Column, Table

    pairs = {name: np.reshape([getattr(each, name) for each in sources], (-1, 2)).T for name in _COLUMNS}
    (east, east_error), (north, north_error) = pairs["east"], pairs["north"]
    depth, sine, cosine = np.sqrt(1 - east**2 - north**2), math.sin(centre.dec), math.cos(centre.dec)
    ra = np.degrees(centre.ra + np.arctan2(east, depth * cosine - north * sine)) % 360
    dec = np.degrees(np.arctan2(north * cosine + depth * sine, np.hypot(east, depth * cosine - north * sine)))
    columns = [
        Column(np.array([each.shape for each in sources], "U16"), "shape"),
        Column(ra, "ra", unit="deg"),
        Column(np.degrees(east_error), "ra_error", unit="deg", description="As an angle on the sky"),
        Column(dec, "dec", unit="deg"),
        Column(np.degrees(north_error), "dec_error", unit="deg"),
    ]
    for name, (factor, unit, description) in _COLUMNS.items():
        columns.append(Column(factor * pairs[name][0], name, unit=unit, description=description))
        columns.append(Column(factor * pairs[name][1], f"{name}_error", unit=unit))
    limits = _ARCSEC[0] * np.array([each.size_limit for each in sources])
    columns.append(Column(limits, "size_limit", unit="arcsec", description="On the major axis, at 3 sigma"))
    columns.append(Column(np.full(len(sources), float(frequency)), "frequency", unit="Hz", description="Of the flux"))
    return Table(columns, meta={"origin": outputs.MADE_BY, "field": centre.name, "frame": centre.frame} | meta)


def write_source_table(table: Table, path: Path, *, overwrite: bool) -> None:
    with outputs.writing(path, outputs.SOURCES, overwrite=overwrite) as partial:
        table.write(partial, format="ascii.ecsv", overwrite=True)
