"""FITS images with the world coordinates that CASA, CARTA and DS9 expect."""

import math
import os
import warnings
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from imaging.beam import Beam
from imaging.errors import ImagingError
from imaging.grid import Grid

MAX_TEXT = 68  # characters in one card
MJD_ZERO = datetime(1858, 11, 17)
FRAMES = {"J2000": ("FK5", 2000.0), "FK5": ("FK5", 2000.0), "B1950": ("FK4", 1950.0), "FK4": ("FK4", 1950.0)}


@dataclass(frozen=True, kw_only=True)
class Observation:
    """What an image's header says besides its pixels.

    Attributes
    ----------
    right_ascension, declination : float
        The phase centre, in radians.
    frequency, bandwidth : float
        In Hz.
    frame : str
        Of the phase centre: "J2000", "B1950" or "ICRS".
    spectral_frame : str
        A FITS SPECSYS, such as "TOPOCENT" or "LSRK".
    time : float, optional
        The start, in MJD seconds (UTC).
    position : tuple of float, optional
        Of the array, in ITRF metres.
    history : tuple of str
        How the image was made.
    """

    right_ascension: float
    declination: float
    frequency: float
    bandwidth: float = 1.0
    frame: str = "J2000"
    spectral_frame: str = "TOPOCENT"
    target: str = ""
    telescope: str = ""
    time: float | None = None
    position: tuple[float, float, float] | None = None
    history: tuple[str, ...] = ()


def write_fits(
    path: str | os.PathLike[str],
    image: np.ndarray,
    grid: Grid,
    observation: Observation,
    *,
    beam: Beam | None = None,
    unit: str = "Jy/beam",
) -> None:
    """Write Stokes I as (size, size), or I, Q, U and V as (4, size, size), with axes RA, Dec, frequency and Stokes.

    The file appears once complete. It replaces only an image that this function wrote.
    """
    from astropy.io import fits

    path = Path(os.path.expanduser(path))
    if path.exists() and (path.is_dir() or path.stat().st_size) and not was_written_here(path):
        raise ImagingError(f"{path} exists and is no image of this package's: choose another name, or remove it")
    if image.shape not in (grid.shape, (4, *grid.shape)):
        raise ImagingError(f"the image has shape {image.shape} but the grid {grid.shape}")
    unit_of_data = fits.PrimaryHDU(image.astype(np.float32).reshape(-1, 1, *grid.shape))
    describe(unit_of_data.header, grid, observation, beam, unit)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        unit_of_data.writeto(partial, overwrite=True)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def describe(header: Any, grid: Grid, observation: Observation, beam: Beam | None, unit: str) -> None:
    """Complete a header that has only the structure of its file."""
    cards = {"BUNIT": unit, "BTYPE": "Intensity", **world_cards(grid, observation), **_context_cards(observation)}
    if beam is not None:
        angles = map(math.degrees, (beam.major, beam.minor, beam.position_angle))
        cards |= dict(zip(("BMAJ", "BMIN", "BPA"), angles, strict=True))
    header.update({key: _text(value) if isinstance(value, str) else value for key, value in cards.items()})
    for line in observation.history:
        header.add_history(_printable(line))


def was_written_here(path: Path) -> bool:
    """Tell the files of `write_fits` by the three cards that follow the structure, in an order no other imager has."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        names = [file.read(80)[:8].strip() for _ in range(11)]
    return b"NAXIS4 BUNIT BTYPE CTYPE1" in b" ".join(name for name in names if name != b"EXTEND")


def read_mask(path: str | os.PathLike[str], grid: Grid, observation: Observation) -> np.ndarray:
    """The pixels of `grid` that fall on non-zero pixels of a FITS image, on any of its planes: (size, size) bool.

    The file may have any pixels and projection. If it has no sky coordinates it must have the grid's shape.
    """
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning
    from astropy.wcs import WCS, utils

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)  # it reports each old-fashioned card that it repairs
            data, header = fits.getdata(path, header=True)
            theirs = WCS(header).celestial
            chosen = (np.abs(data) > 0).reshape(-1, *data.shape[-2:]).any(axis=0)
    except (OSError, ValueError, IndexError, TypeError) as error:
        reason = "no such file" if isinstance(error, FileNotFoundError) else "it is not a FITS image"
        raise ImagingError(f"cannot read the mask {path}: {reason}") from error
    if theirs.naxis != 2 or chosen.ndim != 2:
        if chosen.shape != grid.shape:
            raise ImagingError(f"the mask {path} has no sky coordinates, so it must be {grid.size} pixels square")
        return chosen
    ours = WCS(fits.Header(world_cards(grid, observation)), fix=False).celestial
    if {ours.wcs.radesys, theirs.wcs.radesys} <= {"FK5", "ICRS", ""} and not abs(theirs.wcs.equinox - 2000) > 0:
        # Radio software uses these labels for one frame, and the 20 mas between them is wider than a VLBI image.
        theirs.wcs.radesys, theirs.wcs.equinox = ours.wcs.radesys, ours.wcs.equinox
    x, y = np.rint(utils.pixel_to_pixel(ours, theirs, *np.indices(grid.shape)[::-1].astype(float)))
    inside = (x >= 0) & (x < chosen.shape[1]) & (y >= 0) & (y < chosen.shape[0])
    mask = np.zeros(grid.shape, bool)
    mask[inside] = chosen[y[inside].astype(int), x[inside].astype(int)]
    return mask


def world_cards(grid: Grid, observation: Observation) -> dict[str, Any]:
    """The header cards that place a grid on the sky."""
    pixel, centre = math.degrees(grid.pixel), grid.size // 2 + 1
    axes = (
        ("RA---SIN", centre, math.degrees(observation.right_ascension) % 360, -pixel, "deg"),
        ("DEC--SIN", centre, math.degrees(observation.declination), pixel, "deg"),
        ("FREQ", 1, observation.frequency, observation.bandwidth, "Hz"),
        ("STOKES", 1, 1, 1, ""),
    )
    cards: dict[str, Any] = {}
    for number, (name, reference, value, step, unit) in enumerate(axes, start=1):
        cards |= {f"CTYPE{number}": name, f"CRPIX{number}": float(reference), f"CRVAL{number}": float(value)}
        cards |= {f"CDELT{number}": float(step), f"CUNIT{number}": unit}
    cards["LONPOLE"] = 180.0  # the default would turn an image of the north pole upside down
    cards["RADESYS"], equinox = FRAMES.get(observation.frame.upper(), ("ICRS", None))
    if equinox is not None:
        cards["EQUINOX"] = equinox
    cards["SPECSYS"] = observation.spectral_frame
    return cards


def _context_cards(observation: Observation) -> dict[str, Any]:
    cards: dict[str, Any] = {"OBJECT": observation.target, "TELESCOP": observation.telescope}
    if observation.time is not None and 0 < observation.time < 1e11:
        start = MJD_ZERO + timedelta(seconds=float(observation.time))
        cards |= {"DATE-OBS": start.isoformat(timespec="milliseconds"), "MJD-OBS": observation.time / 86400}
        cards["TIMESYS"] = "UTC"
    if observation.position is not None and np.isfinite(observation.position).all():
        cards |= {f"OBSGEO-{axis}": float(value) for axis, value in zip("XYZ", observation.position, strict=True)}
    return cards


def _printable(value: str) -> str:
    """Give text that a header can hold."""
    return "".join(character if " " <= character <= "~" else "?" for character in value)


def _text(value: str) -> str:
    """Printable ASCII that fits in one card, where a quote takes two places."""
    text = _printable(value.strip()[:MAX_TEXT])
    while len(text) + text.count("'") > MAX_TEXT:
        text = text[:-1]
    return text
