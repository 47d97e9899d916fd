"""Sky models in FITS images: pixels in Jy, or the AIPS table of CLEAN components."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from selfcal._files import PathLike
from selfcal.errors import DataError
from selfcal.io.fits_files import axis_values, equatorial_frame, extensions, keyword, open_fits
from selfcal.io.model_tables import read_tables
from selfcal.sky.components import Components
from selfcal.sky.limits import MAX_COMPONENTS, check_count
from selfcal.sky.pixels import from_pixels
from selfcal.sky.placed import Cube, Placed
from selfcal.units import factor
from selfcal.visibilities import Field, SkyModel

REACH = 10.0
"""An image centred more than this many of its widths from the phase centre is taken for that of another field."""

_PER_PIXEL = re.compile(r"([mu]?jy)(?:/pix(?:el)?|[.*]?pix(?:el)?(?:\^|\*\*)?-1)|pix(?:el)?-1([mu]?jy)")
_TOTAL_INTENSITY = ((1,), (-1, -2), (-5, -6))  # I, or else the mean of the parallel hands that are there
_SLANTS = ("CROTA1", "CROTA2", "PC1_2", "PC2_1", "PC01_02", "PC02_01", "CD1_2", "CD2_1", "PV2_1", "PV2_2")
_NO_SLANT = 1e-12


def read_fits_model(path: PathLike) -> SkyModel:
    """Read the pixels of an image in Jy/pixel, or else its last table of CLEAN components."""
    with open_fits(path) as units:
        header = units[0].header
        if keyword(header, "GROUPS") or keyword(header, "NAXIS", 0) < 2:
            raise DataError(f"{path} is a FITS file without an image. Give a model image in Jy/pixel.")
        unit = str(keyword(header, "BUNIT", "no unit"))
        per_pixel = _PER_PIXEL.fullmatch(unit.lower().replace(" ", ""))
        tables = extensions(units, "AIPS CC")
        if not per_pixel and not tables:
            reason = " It is a restored image, blurred by the beam and with noise added." * ("beam" in unit.lower())
            raise DataError(
                f"{path} is in {unit} and has no table of CLEAN components.{reason} "
                "Give the imager's model image, in Jy/pixel."
            )
        step = _pixel_size(path, header)
        if per_pixel:
            jansky = factor(per_pixel[1] or per_pixel[2], "flux") or 1.0
            model = (jansky == 1 and read_tables(path, units, step)) or _pixels(path, units[0], step, jansky)
        else:
            model = _components(path, _intensity_table(path, header, tables).data)
        if keyword(header, "CRVAL1") is None:
            return model
        ra, dec = (math.radians(keyword(header, f"CRVAL{axis}", 0.0)) for axis in (1, 2))
        width = max(header["NAXIS1"] * abs(step[0]), header["NAXIS2"] * abs(step[1]))
        return Placed(model, Field(str(path), ra, dec, equatorial_frame(header)), REACH * width)


def _pixel_size(path: PathLike, header: Any) -> tuple[float, float]:
    """Check the projection, and give the signed steps of l and m in radians."""
    names = [str(keyword(header, f"CTYPE{axis}", "unnamed")).upper() for axis in (1, 2)]
    if [re.sub("-+", "-", name) for name in names] != ["RA-SIN", "DEC-SIN"]:
        raise DataError(f"{path} has the axes {' and '.join(names)}. Regrid it to RA---SIN and DEC--SIN.")
    if slant := next((name for name in _SLANTS if abs(keyword(header, name, 0.0)) > _NO_SLANT), None):
        raise DataError(f"{path} is rotated or slanted ({slant} is not 0). Regrid it to plain SIN with north up.")
    steps = []
    for axis in (1, 2):
        scaled = keyword(header, f"CDELT{axis}", 0.0) * keyword(header, f"PC{axis}_{axis}", 1.0)
        steps.append(math.radians(keyword(header, f"CD{axis}_{axis}", scaled)))
        if not steps[-1] or not str(keyword(header, f"CUNIT{axis}", "deg")).lower().startswith("deg"):
            raise DataError(f"{path} gives no pixel size in degrees. Set CDELT{axis} and CUNIT{axis} in its header.")
    return steps[0], steps[1]


def _pixels(path: PathLike, unit: Any, step: tuple[float, float], jansky: float) -> SkyModel:
    header, data = unit.header, unit.data
    frequency = np.zeros(1)
    for axis in range(3, header["NAXIS"] + 1):
        name, place = str(keyword(header, f"CTYPE{axis}", "unnamed")).upper(), header["NAXIS"] - axis
        if data.shape[place] > 1 and name.startswith("FREQ"):
            frequency = axis_values(header, axis) * (factor(keyword(header, f"CUNIT{axis}", "Hz"), "frequency") or 1.0)
        elif name == "STOKES":
            data = data.take(_intensity_planes(path, axis_values(header, axis)), place).mean(place, keepdims=True)
        elif data.shape[place] > 1:
            raise DataError(f"{path} is a cube along {name}. Give one plane, or a cube along FREQ.")
    sides = header["NAXIS1"], header["NAXIS2"]
    x, y = (keyword(header, f"CRPIX{axis}", side // 2 + 1) - 1 for axis, side in enumerate(sides, 1))
    planes = tuple(from_pixels(jansky * plane, (x, y), step) for plane in data.reshape(-1, *sides[::-1]))
    if all(isinstance(plane, Components) and not len(plane) for plane in planes):
        raise DataError(f"{path} is empty: every pixel is zero or blank. Give a model with flux, or use --model point.")
    return Cube(planes, frequency) if len(planes) > 1 else planes[0]


def _intensity_planes(path: PathLike, codes: np.ndarray) -> np.ndarray:
    for wanted in _TOTAL_INTENSITY:
        if len(planes := np.flatnonzero(np.isin(np.rint(codes), wanted))):
            return planes
    raise DataError(f"{path} has no plane of total intensity. Give the model of Stokes I.")


def _intensity_table(path: PathLike, header: Any, tables: list[Any]) -> Any:
    """Choose among the CC tables. Those of a cube are numbered by plane; otherwise the last is the newest."""
    chosen = tables[-1]
    for axis in range(3, header["NAXIS"] + 1):
        name, planes = str(keyword(header, f"CTYPE{axis}", "unnamed")).upper(), header[f"NAXIS{axis}"]
        if name == "STOKES":
            plane = _intensity_planes(path, axis_values(header, axis))[0]
            chosen = chosen if planes == 1 else next((table for table in tables if table.ver == plane + 1), None)
            if chosen is None:
                raise DataError(f"{path} has no CLEAN components of total intensity. Give the model of Stokes I.")
        elif planes > 1 and len(tables) > 1:
            raise DataError(f"{path} has CLEAN components for each plane along {name}. Give one plane.")
    return chosen


def _components(path: PathLike, rows: Any) -> Components:
    """Offsets in the table are degrees east and north of the image's reference position."""

    def columns(*names: str) -> np.ndarray:
        found = [rows[name] if name in rows.columns.names else np.zeros(len(rows)) for name in names]
        return np.column_stack(found).astype(float)

    flux, kind = columns("FLUX", "TYPE OBJ").T
    if not np.isin(kind, (0, 1)).all():
        raise DataError(f"{path} has CLEAN components other than points and Gaussians. Give a model image in Jy/pixel.")
    position = np.radians(columns("DELTAX", "DELTAY"))
    shape = np.radians(columns("MAJOR AX", "MINOR AX", "POSANGLE")) * kind[:, None]
    if not (flux.any() and all(np.isfinite(values).all() for values in (flux, position, shape))):
        raise DataError(f"{path} has CLEAN components without flux or with blank values. Give another model.")
    if len(flux) > MAX_COMPONENTS:  # CLEAN returns to the same pixels many times
        merged, which = np.unique(np.hstack([position, shape]), axis=0, return_inverse=True)
        flux, position, shape = np.bincount(which.ravel(), flux), merged[:, :2], merged[:, 2:]
        check_count(len(flux), path)
    return Components(flux, position, shape)
